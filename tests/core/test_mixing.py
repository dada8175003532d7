import numpy as np
import pytest
from arviz_stats.base import array_stats
from exact_fits import normal_chains

from bayes_ij.posterior.mixing import of_equal_chains


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("n_chains", [1, 2, 5])
@pytest.mark.parametrize("n_draws", [4, 5, 9, 12, 51, 1000])
def test_ess_and_r_hat_equal_arviz(n_chains, n_draws):
    rng = np.random.default_rng(0)
    shape = (n_chains, n_draws)
    smooth = [normal_chains(rng, shape, rho) for rho in (0, 0, 0, -0.7, 0.5, 0.9, 0.999)]
    tied = [np.round(smooth[4]), smooth[0] > 0.5]
    apart = [
        smooth[0] + np.arange(n_chains)[:, None],
        smooth[1] * np.arange(1, n_chains + 1)[:, None],
    ]
    chains = np.array([*smooth, *tied, *apart, np.exp(5 * smooth[2])])
    ess, r_hat = of_equal_chains(chains)
    np.testing.assert_allclose(ess, array_stats.ess(chains, method="bulk"), rtol=1e-9)
    np.testing.assert_allclose(r_hat, array_stats.rhat(chains), rtol=1e-9)
