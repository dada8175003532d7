import re

import numpy as np
import pytest
from group_fits import intercepts

from bayes_ij.core.design import make_design
from bayes_ij.posterior.groups.pairing import check_pairing
from bayes_ij.remarks import gathering


class InTiles:
    def __init__(self, values, width=50):
        self.values, self.width, self.n_read = values.reshape(-1, values.shape[-1]), width, 0

    def tiles(self):
        size = self.values.shape[1]
        return [slice(at, min(at + self.width, size)) for at in range(0, size, self.width)]

    def map(self, tasks):
        self.n_read += len(tasks)
        return (task(self.values[:, tile]) for tile, task in tasks)


def warning_for(fit, group=None, log_prior=None, source=None):
    design = make_design(len(fit.group), fit.group if group is None else group)
    values = fit.log_prior if log_prior is None else log_prior
    with gathering() as remarks:
        check_pairing(source or InTiles(fit.log_lik), design, np.concatenate(values))
    return "".join(remarks.warnings)


@pytest.mark.parametrize(("n_groups", "size"), [(6, 2), (8, 100), (30, 1), (30, 4), (30, 50)])
def test_the_right_pairing_passes_however_weak_its_trace(n_groups, size):
    assert not any(warning_for(intercepts(seed, n_groups, size)) for seed in range(5))


def test_shifted_groups_are_named_with_their_true_partners():
    fit = intercepts()
    warning = warning_for(fit, log_prior=np.roll(fit.log_prior, 1, axis=-1))
    pairs = np.array(re.findall(r"(\d+) with (\d+)", warning), dtype=int)
    assert len(pairs) == 3
    assert ((pairs[:, 1] - pairs[:, 0]) % 30 == 1).all()


def test_rows_in_another_order_are_noticed():
    fit = intercepts()
    assert "order that was fitted" in warning_for(fit, group=np.sort(fit.group))


def test_only_some_of_many_clusters_are_read():
    fit = intercepts(n_groups=1000, size=2, draws=400)
    order = np.argsort(fit.group)
    source = InTiles(fit.log_lik[..., order])
    assert not warning_for(fit, fit.group[order], source=source)
    # A hundred clusters of two.
    assert source.n_read == 4
    assert warning_for(fit, 999 - fit.group[order], source=source)
