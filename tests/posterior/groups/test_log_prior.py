import numpy as np
import pandas as pd
import pytest
import xarray as xr
from exact_fits import assert_within_mcse, flags_of, quiet_ij, random_intercepts
from group_fits import intercepts
from scipy import stats

import bayes_ij as bij

NAMES = np.array([f"site {j}" for j in range(40)])
DIMS = ("chain", "draw", "site")


@pytest.fixture(scope="module")
def fit():
    return random_intercepts()


@pytest.fixture(scope="module")
def expected(fit):
    return fit.ij(cluster_log_prior=fit.log_prior).se["mu"]


def labelled(fit, group="log_prior", name="effect"):
    grid = {"chain": np.arange(4), "draw": np.arange(fit.mu.shape[1])}
    sites = grid | {"site": NAMES}
    groups = {
        "posterior": xr.Dataset({"mu": (DIMS[:2], fit.mu), "effect": (DIMS, fit.effect)}, sites),
        "log_likelihood": xr.Dataset({"y": ((*DIMS[:2], "row"), fit.log_lik)}, grid),
        "constant_data": xr.Dataset(
            {"where": ("row", NAMES[fit.group]), "code": ("row", fit.group)}
        ),
    }
    groups[group] = groups.get(group, xr.Dataset(coords=sites)).assign(
        {name: (DIMS, fit.log_prior)}
    )
    return xr.DataTree.from_dict(groups)


def test_the_log_prior_gives_the_exact_marginal_ij(fit):
    same_groups, new_groups = fit.ij(), fit.ij(cluster_log_prior=fit.log_prior)
    assert_within_mcse(new_groups, 40 * fit.marginal_scores.var(ddof=1))
    assert same_groups.se["mu"] < 0.5 * new_groups.se["mu"]
    assert "conditional" in flags_of(same_groups)
    assert "conditional" not in flags_of(new_groups)
    assert "same groups" in repr(same_groups).replace("\n", " ")
    assert "new groups" in repr(new_groups).replace("\n", " ")


def test_a_term_that_all_clusters_share_drops_out(fit, expected):
    """Such as the Jacobian that separates a non-centred form from a centred one."""
    plain = fit.ij(cluster_log_prior=fit.log_prior)
    shifted = fit.ij(cluster_log_prior=fit.log_prior + 3 * fit.mu[..., None])
    assert shifted.se["mu"] == pytest.approx(expected)
    np.testing.assert_allclose(shifted.most_influential("mu"), plain.most_influential("mu"))


def test_clusters_and_draws_are_matched_by_label(fit, expected):
    tree = labelled(fit)
    shuffled = {"site": np.random.default_rng(0).permutation(40), "chain": [2, 0, 3, 1]}
    tree["log_prior"] = tree["log_prior"].to_dataset().isel(shuffled).transpose(*DIMS[::-1])
    for spec in ("effect", "log_prior/effect", tree["log_prior"]["effect"]):
        result = quiet_ij(tree, "mu", cluster="where", cluster_log_prior=spec)
        assert result.se["mu"] == pytest.approx(expected)


def test_integer_codes_index_a_labelled_dimension_and_a_note_says_so(fit, expected):
    result = quiet_ij(labelled(fit), "mu", cluster="code", cluster_log_prior="effect")
    assert result.se["mu"] == pytest.approx(expected)
    assert "0 with site 0" in result.notes[0]


def test_without_labels_clusters_come_in_sorted_order(fit, expected):
    for cluster in (fit.group + 1, fit.group * 10):
        result = fit.ij(cluster=cluster, cluster_log_prior=fit.log_prior)
        assert result.se["mu"] == pytest.approx(expected)


def test_several_effects_are_summed(fit, expected):
    noise = np.random.default_rng(0).normal(size=fit.log_prior.shape)
    parts = np.stack([fit.log_prior - noise, noise], axis=-1)
    assert fit.ij(cluster_log_prior=parts).se["mu"] == pytest.approx(expected)
    listed = [parts[..., 0], parts[..., 1]]
    assert fit.ij(cluster_log_prior=listed).se["mu"] == pytest.approx(expected)
    tree = labelled(fit)
    tree["log_prior"] = (
        tree["log_prior"].to_dataset().assign(a=(DIMS, parts[..., 0]), b=(DIMS, parts[..., 1]))
    )
    result = quiet_ij(tree, "mu", cluster="where", cluster_log_prior=["a", "b"])
    assert result.se["mu"] == pytest.approx(expected)


def test_a_generated_quantity_is_used_and_not_reported(fit, expected):
    tree = labelled(fit, "posterior", "site_lp")
    result = quiet_ij(tree, cluster="where", cluster_log_prior="site_lp")
    assert result.se["mu"] == pytest.approx(expected)
    assert list(result.se.index) == ["mu"]
    assert "no error under new groups: effect." in result.notes[0]


@pytest.mark.parametrize("name", ["alpha", "log_rate", "logit_p", "1|site"])
def test_an_effect_does_not_pass_for_its_density(fit, expected, name):
    tree = labelled(fit, "posterior", name)
    with pytest.raises(bij.InputError, match="the effect itself"):
        quiet_ij(tree, "mu", cluster="where", cluster_log_prior=name)
    result = quiet_ij(tree, "mu", cluster="where", cluster_log_prior=f"posterior/{name}")
    assert result.se["mu"] == pytest.approx(expected)


def test_stacked_draws_pair_with_the_log_prior_as_with_the_log_likelihood(fit):
    tree = labelled(fit)
    some = np.random.default_rng(0).permutation(fit.mu.size)[:1500]
    posterior, log_lik, prior = (
        tree[group].to_dataset().stack(sample=DIMS[:2]).isel(sample=some).transpose("sample", ...)
        for group in ("posterior", "log_likelihood", "log_prior")
    )
    rows = log_lik.y.values
    units = rows @ np.eye(40)[fit.group] + prior.effect.values
    scores = np.cov(posterior.mu, units.T)[0, 1:]
    for spec in (prior.effect, prior.effect.values, "site_lp"):
        data = posterior.assign(site_lp=prior.effect.variable)
        result = quiet_ij(data, "mu", log_lik=rows, cluster=fit.group, cluster_log_prior=spec)
        assert result.se["mu"] == pytest.approx(np.sqrt(40 * scores.var(ddof=1)))


def test_numbers_as_text_are_matched_by_label_and_never_by_their_sorted_order(fit, expected):
    texts = (fit.group + 1).astype(str)
    prior = labelled(fit)["log_prior"]["effect"].assign_coords(site=np.arange(1, 41))
    assert fit.ij(cluster=texts, cluster_log_prior=prior).se["mu"] == pytest.approx(expected)
    with pytest.raises(bij.InputError, match="numbers written as text"):
        fit.ij(cluster=texts, cluster_log_prior=fit.log_prior)


def test_integer_codes_against_integer_labels(fit, expected):
    prior, shuffled = labelled(fit)["log_prior"]["effect"], np.arange(40)[::-1]
    ids = fit.ij(cluster_log_prior=prior.assign_coords(site=shuffled + 100))
    assert ids.se["mu"] == pytest.approx(expected)
    assert "0 with 139" in ids.notes[0]
    labels = fit.ij(cluster=39 - fit.group, cluster_log_prior=prior.assign_coords(site=shuffled))
    assert labels.se["mu"] == pytest.approx(expected)
    assert "not to its positions" in labels.notes[0]
    with pytest.raises(bij.InputError, match="no dimension that matches"):
        fit.ij(cluster_log_prior=prior.assign_coords(site=shuffled + 1))


def test_labels_that_no_cluster_has_are_pointed_out(fit):
    prior = labelled(fit)["log_prior"]["effect"].assign_coords(site=np.arange(1, 41))
    regions = fit.ij(cluster=fit.group // 4 + 1, cluster_log_prior=prior)
    assert "not among the clusters: 11, 12" in regions.warnings[0]


def test_an_effect_that_was_left_out_is_pointed_out(fit):
    tree = labelled(fit)
    tree["log_prior"]["slope"] = tree["log_prior"]["effect"] / 100
    for names, pointed_out in (("effect", True), (["effect", "slope"], False)):
        result = quiet_ij(tree, "mu", cluster="where", cluster_log_prior=names)
        assert any("log_prior/slope also seems" in text for text in result.warnings) == pointed_out


def test_the_table_says_that_the_groups_prior_decides_unless_the_groups_are_new(fit):
    assert "such as that of group effects" in " ".join(repr(fit.ij(cluster=None)).split())
    assert "prior: " not in repr(fit.ij(cluster_log_prior=fit.log_prior))


def test_inspect_offers_the_call_for_new_groups(fit, tmp_path, cli):
    labelled(fit).isel(draw=slice(50)).to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    assert "--cluster where --cluster-log-prior effect\n" in cli("inspect", tmp_path / "fit.nc").out


def test_log_priors_that_do_not_fit_are_refused(fit):
    tree = labelled(fit)
    prior = tree["log_prior"]["effect"]
    broken = fit.log_prior.copy()
    broken[0, 0, 5] = np.nan
    cases = [
        (prior.assign_coords(site=[f"other {j}" for j in range(40)]), "no dimension that matches"),
        (prior.isel(draw=slice(None, None, 2)), "has no values for"),
        (fit.log_prior[..., :39], "no dimension that matches"),
        (fit.log_prior[:, :10], "chain, draw, cluster"),
        (broken, "not finite"),
        (["effect", "log_prior/effect"], "more than once"),
        (pd.DataFrame(fit.log_prior.reshape(-1, 40))[::-1], "not in the order"),
        ("efect", "Did you mean 'effect'"),
    ]
    for spec, message in cases:
        with pytest.raises(bij.InputError, match=message):
            quiet_ij(tree, "mu", cluster="where", cluster_log_prior=spec)


def test_pairs_of_labels_name_clusters(fit):
    pairs = list(zip(fit.group // 10, fit.group % 10, strict=True))
    assert fit.ij(cluster=pairs).se["mu"] == pytest.approx(fit.ij().se["mu"])


def under_new_groups(posterior, fit, log_prior, **options):
    given = {"log_lik": fit.log_lik, "cluster": fit.group, **options}
    return quiet_ij(posterior, "mu", cluster_log_prior=log_prior, **given)


def warned(result, text):
    return any(text in warning for warning in result.warnings)


def test_an_expression_gives_the_density_and_covers_every_form_of_the_effects():
    fit = intercepts()
    z = (fit.alpha - fit.mu[..., None]) / fit.tau[..., None]
    by_hand = under_new_groups(fit.posterior, fit, fit.log_prior)
    for text in ("normal_lpdf(alpha | mu, tau)", "std_normal_lpdf(z)"):
        result = under_new_groups(fit.posterior | {"z": z}, fit, text)
        assert result.se["mu"] == pytest.approx(by_hand.se["mu"])
        assert result.warnings == by_hand.warnings


def test_effects_that_an_expression_leaves_out_are_pointed_out():
    fit, slopes = intercepts(), intercepts(seed=1)
    posterior = fit.posterior | {"beta": slopes.alpha, "m": slopes.mu, "s": slopes.tau}
    both = ["normal_lpdf(alpha | mu, tau)", "normal_lpdf(beta | m, s)"]
    assert warned(under_new_groups(posterior, fit, both[0]), "beta also seems to hold an effect")
    by_hand = under_new_groups(posterior, fit, fit.log_prior + slopes.log_prior)
    for spec in (both, " + ".join(both)):
        result = under_new_groups(posterior, fit, spec)
        assert result.se["mu"] == pytest.approx(by_hand.se["mu"])
        assert not warned(result, "also seems")


def test_nested_effects_in_an_expression_are_summed_through_the_data_s_index():
    fit = intercepts()
    school_of = np.random.default_rng(0).permutation(30) % 8
    data = {"room": fit.group + 1, "school": school_of[fit.group] + 1}
    summed = stats.norm.logpdf(fit.alpha, 3, fit.tau[..., None]) @ np.eye(8)[school_of]
    written, by_hand = (
        under_new_groups(fit.posterior, fit, spec, cluster="school", table=data)
        for spec in ("normal_lpdf(alpha | 3, tau)", summed)
    )
    assert written.se["mu"] == pytest.approx(by_hand.se["mu"])
    assert any("through the index room" in note for note in written.notes)


def test_what_is_not_shaped_like_a_density_is_warned_of():
    fit = intercepts()
    for wrong in ("posterior/alpha", fit.alpha, -fit.log_prior):
        result = under_new_groups(fit.posterior, fit, wrong)
        assert warned(result, "does not look like a log density")
        assert warned(result, "normal_lpdf(alpha | mu, tau)")
    stored = fit.posterior | {"own": fit.log_prior}
    for right in ("posterior/own", fit.log_prior):
        assert not warned(under_new_groups(stored, fit, right), "log density")


def test_priors_of_the_wrong_clusters_are_warned_of():
    fit = intercepts()
    wrong = "paired with the wrong groups"
    assert not warned(under_new_groups(fit.posterior, fit, fit.log_prior), wrong)
    assert warned(under_new_groups(fit.posterior, fit, fit.log_prior[..., ::-1]), wrong)
