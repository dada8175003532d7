"""The kernel against direct computation, and what it must be invariant to."""

import tracemalloc

import numpy as np
import pytest
from exact_fits import Tiled, quiet_ij, regression
from hypothesis import given
from hypothesis import strategies as st

from bayes_ij import InputError
from bayes_ij.core import kernel, passes, reduction, sensitivity, units
from bayes_ij.core.design import make_design
from bayes_ij.core.kernel import Projection
from bayes_ij.core.monte_carlo import (
    debiased_and_left_out,
    jackknife_error,
    make_blocks,
    resampling_weights,
)
from bayes_ij.core.total import information_weights
from bayes_ij.core.variance import Term, Variance

seeds = st.integers(0, 10_000)
EXACT = ["mean", "sd", "ij_se", "ij_se_debiased"]


def problem(seed, lengths=(103, 90), n=37, p=3):
    rng = np.random.default_rng(seed)
    g = rng.normal(size=(sum(lengths), p))
    log_lik = g @ rng.normal(size=(p, n)) + rng.normal(size=(len(g), n))
    return g - g.mean(axis=0), log_lik, make_blocks(lengths, ess=120)


def run(g, log_lik, blocks, design, width=1000, threads=1):
    projection = Projection(g, blocks, lambda part: information_weights(part, g[:, :0], blocks))
    source, variance = Tiled(log_lik, width, threads), Variance((Term(design),))
    return passes.run_pass(source, variance, projection, 0).ij


@given(st.lists(st.integers(1, 400), min_size=1, max_size=100), st.floats(1, 1e5))
def test_blocks_drop_no_draw_and_never_straddle_part_of_a_chain(lengths, ess):
    blocks = make_blocks(lengths, ess)
    ends, chain_ends = set(np.cumsum(blocks.sizes)), set(np.cumsum(lengths))
    assert blocks.sizes.min() > 0
    assert max(ends) == sum(lengths)
    assert chain_ends <= ends or ends <= chain_ends


def test_slow_mixing_gets_longer_blocks():
    assert len(make_blocks([1000] * 4, ess=4000)) == 40
    assert len(make_blocks([1000] * 4, ess=120)) == 12


def test_every_matrix_equals_its_direct_computation():
    g, log_lik, blocks = problem(0)
    cluster, stratum = np.arange(37) % 12, np.arange(37) % 12 // 4
    result = run(g, log_lik, blocks, make_design(37, cluster, stratum), width=5)

    summed = np.column_stack([log_lik[:, cluster == j].sum(axis=1) for j in range(12)])
    each = g[:, :, None] * (summed - summed.mean(axis=0))[:, None, :] / (len(g) - 1)
    u = np.array([part.sum(axis=0) for part in np.split(each, np.cumsum(blocks.sizes)[:-1])])
    u = u.reshape(len(blocks), 3, 3, 4)
    u = ((u - u.mean(axis=3, keepdims=True)) * np.sqrt(4 / 3)).reshape(len(blocks), 3, 12)
    K = np.einsum("bpn,cqn->bcpq", u, u)

    def debiased(kept):
        pairs = np.outer(kept, kept) * (1 - np.eye(len(blocks)))
        return np.einsum("bc,bcpq->pq", pairs, K) / (blocks.shares @ pairs @ blocks.shares)

    weights = resampling_weights(blocks.shares, 0)[: sensitivity.N_RESAMPLES]
    left_out = np.array([debiased(row) for row in 1 - np.eye(len(blocks))])
    jackknife = np.sqrt(len(blocks) - 1) * left_out.std(axis=0)
    np.testing.assert_allclose(result.products, np.einsum("bcpp->pbc", K), atol=1e-12)
    np.testing.assert_allclose(result.covariance(), K.sum(axis=(0, 1)))
    np.testing.assert_allclose(result.debiased(), debiased(np.ones(len(blocks))))
    np.testing.assert_allclose(result.debiased_mcse(), jackknife)
    resampled = np.einsum("rb,rc,bcpq->rpq", weights, weights, K)
    np.testing.assert_allclose(result.covariance_mcse(), resampled.std(axis=0))
    diagonal = debiased_and_left_out(result.products, blocks.shares)
    np.testing.assert_allclose(jackknife_error(diagonal[1:]), np.diag(jackknife))


@given(seeds, st.integers(1, 40), st.integers(1, 4), st.sampled_from([None, 1, 5]))
def test_tile_size_and_thread_count_do_not_matter(seed, width, threads, run_length):
    g, log_lik, blocks = problem(seed)
    design = make_design(37, None if run_length is None else np.arange(37) // run_length % 7)
    whole, tiled = run(g, log_lik, blocks, design), run(g, log_lik, blocks, design, width, threads)
    np.testing.assert_allclose(tiled.scores, whole.scores, atol=1e-12)
    np.testing.assert_allclose(tiled.products, whole.products, atol=1e-12)
    np.testing.assert_array_equal(tiled.products, run(g, log_lik, blocks, design, width).products)


def test_small_memory_budgets_give_the_same_numbers(monkeypatch):
    g, log_lik, blocks = problem(0, p=7)
    design = make_design(37, np.r_[np.arange(30) % 9, 9:16], np.r_[np.arange(30) % 9, 9:16] % 2)
    roomy = run(g, log_lik, blocks, design)
    expected = roomy.covariance_mcse(), roomy.debiased(), roomy.debiased_mcse()
    monkeypatch.setattr(units, "OPEN_CLUSTER_BYTES", 8 * len(g) * 2)
    monkeypatch.setattr(reduction, "KEEP_BYTES", 0)
    monkeypatch.setattr(kernel, "_UNITS_PER_PRODUCT", 2)
    monkeypatch.setattr(kernel, "_QUANTITIES_PER_PRODUCT", 3)
    monkeypatch.setattr(passes, "REPLAY_KEEP_BYTES", 0)
    monkeypatch.setattr(sensitivity, "WORKSPACE_BYTES", 8 * 49 * 70)
    tight = run(g, log_lik, blocks, design, width=6)
    np.testing.assert_allclose(tight.products, roomy.products, atol=1e-12)
    found = tight.covariance_mcse(), tight.debiased(), tight.debiased_mcse()
    np.testing.assert_allclose(found, expected)


def test_a_second_pass_notices_a_changed_log_likelihood(monkeypatch):
    monkeypatch.setattr(reduction, "KEEP_BYTES", 0)
    fit = regression(n=50, draws=100)
    result = fit.ij()
    fit.log_lik[..., 7] *= 2
    with pytest.raises(InputError, match="has changed"):
        result.cov_mcse()


@given(seeds, st.booleans())
def test_the_order_of_units_and_chains_does_not_matter(seed, clustered):
    fit = regression(seed, n=30, draws=53)
    rng = np.random.default_rng(seed)
    order, chains = rng.permutation(30), rng.permutation(4)
    cluster = np.arange(30) // 3 if clustered else np.arange(30)
    before = fit.ij(cluster=cluster if clustered else None).summary()
    after = fit.ij(log_lik=fit.log_lik[..., order], cluster=cluster[order] if clustered else None)
    columns = [*EXACT, "ij_se_mcse"]
    np.testing.assert_allclose(after.summary()[columns], before[columns], rtol=1e-9)
    posterior = {name: values[chains] for name, values in fit.posterior.items()}
    after = quiet_ij(posterior, log_lik=fit.log_lik[chains], cluster=cluster)
    np.testing.assert_allclose(after.summary()[EXACT], before[EXACT], rtol=1e-9)


@given(seeds, st.sampled_from([1.0, 9e3, 1e6, 1e8]), st.booleans())
def test_constants_in_the_log_likelihood_do_not_matter(seed, size, clustered):
    fit = regression(seed, n=30, draws=100)
    offsets = np.random.default_rng(seed).uniform(-size, size, 30)
    options = {"cluster": np.arange(30) // 3 if clustered else None}
    before, after = fit.ij(**options), fit.ij(log_lik=fit.log_lik + offsets, **options)
    # Adding the constant itself rounds values whose spread is about 0.1.
    rounding = 1e-12 + 10 * np.spacing(size)
    columns = [*EXACT, "ij_se_mcse"]
    np.testing.assert_allclose(after.summary()[columns], before.summary()[columns], rtol=rounding)


def test_float32_is_accumulated_in_float64():
    fit = regression()
    single = fit.log_lik.astype(np.float32)
    np.testing.assert_allclose(
        fit.ij(log_lik=single).se, fit.ij(log_lik=single.astype(float)).se, rtol=1e-11
    )


def test_the_seed_fixes_the_output_and_moves_only_the_monte_carlo_errors():
    fit = regression()
    first, again, other = (fit.ij(seed=seed).summary() for seed in (1, 1, 2))
    assert first.equals(again)
    assert first[EXACT].equals(other[EXACT])
    assert (first["ij_se_mcse"] != other["ij_se_mcse"]).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_log_likelihood_is_neither_copied_whole_nor_changed(dtype, monkeypatch):
    monkeypatch.setenv("BAYES_IJ_THREADS", "2")
    rng = np.random.default_rng(0)
    g, log_lik = rng.normal(size=(2, 500, 2)), rng.random((2, 500, 30_000), dtype=dtype)
    log_lik.flags.writeable = False
    quiet_ij(g, log_lik=log_lik[..., :10])
    tracemalloc.start()
    quiet_ij(g, log_lik=log_lik)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * log_lik.nbytes


@pytest.mark.parametrize("options", [{}, {"cluster": np.arange(300) // 3}, {"jackknife": True}])
@pytest.mark.parametrize("offset", [0.0, 1e6])
def test_single_precision_errs_far_less_than_the_draws_do(options, offset, monkeypatch):
    rng = np.random.default_rng(0)
    beta, x = rng.normal(size=(2, 200, 3)) / 300**0.5, rng.normal(size=(3, 300))
    g = 1e4 + beta @ rng.normal(size=(3, 130)) * np.logspace(-6, 6, 130)
    log_lik = offset - 0.5 * (rng.normal(size=300) - beta @ x) ** 2
    double = quiet_ij(g, log_lik=log_lik, **options)
    monkeypatch.setattr(kernel, "SINGLE_FROM_WORK", 0)
    monkeypatch.setattr(reduction, "KEEP_BYTES", 0)
    single = quiet_ij(g, log_lik=log_lik, **options)
    assert single._analysis.ij.scores.dtype == np.float32
    assert single.influence.dtype == np.float64
    assert (single.most_influential("x[0]").dtypes == np.float64).all()
    ours, theirs = single.summary(), double.summary()
    for column in ("ij_se", "ij_se_debiased", "robust_se", "total_se"):
        assert (np.abs(ours[column] - theirs[column]) < 1e-4 * theirs.ij_se_mcse).all()
    assert ours["flags"].equals(theirs["flags"])
    gap = np.abs(single.cov("debiased") - double.cov("debiased"))
    assert (gap < 1e-4 * double.cov_mcse()).all(axis=None)
    # Values outside its range keep double precision.
    tiny = quiet_ij(1e-40 * g, log_lik=log_lik, **options)
    np.testing.assert_allclose(1e40 * tiny.se, double.se, rtol=1e-5)
