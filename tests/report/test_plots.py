import io
from importlib.util import find_spec
from itertools import combinations
from pathlib import Path

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from report_fits import AWKWARD, FORMAT_1, grouped, normal_means, quietly, result_for, svg_texts
from scipy import stats

import bayes_ij as bij
from bayes_ij.report.canvas import new_figure
from bayes_ij.report.comparison import estimates

NAMES = ["wide", "right", "narrow"]
SPREADS = np.array([3.0, 1.0, 0.5])
SCALES = np.array([1e6, 1.0, 1e-5])
DRAWS, LOG_LIK, DATA = normal_means(NAMES, n_draws=4000, spreads=SPREADS, scales=SCALES)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    return quietly(bij.ij, DRAWS, log_lik=LOG_LIK)


@pytest.fixture(scope="module")
def troubled():
    """Awkward names and clusters, a constant, and a quantity with no debiased error."""
    draws, log_lik, _ = normal_means(AWKWARD, n_draws=200)
    # With no covariance with any unit, taking out the noise must leave a negative variance.
    noise, centred = np.random.default_rng(0).normal(size=200), log_lik - log_lik.mean(axis=0)
    noise -= centred @ np.linalg.lstsq(centred, noise)[0]
    draws |= {"fixed": np.full(200, 2.5), "noise": noise}
    found = quietly(bij.ij, draws, log_lik=log_lik, cluster=np.resize(AWKWARD, 60))
    assert np.isnan(found.summary().loc["noise", "ij_se_debiased"])
    return found


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def bars(ax, label):
    """The two ends of each bar that belongs to a series' markers."""
    before = ax.lines[list(ax.lines).index(line(ax, label)) - 1]
    return before.get_xdata().reshape(-1, 3)[:, :2]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def rows(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def assert_legible(ax, texts):
    """Inside the figure, and clear of each other."""
    ax.figure.draw_without_rendering()
    boxes = [mpl.text.Text.get_window_extent(text).padded(-1) for text in texts]
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_intervals_are_the_summarys_and_the_draws_quantiles(result):
    ax = bij.plot_comparison(result, ci_prob=0.9, relative=False, methods=["total", "robust", "ij"])
    np.testing.assert_allclose(
        bars(ax, "Total"), result.summary(0.9)[["total_lower", "total_upper"]]
    )
    assert rows(ax) == NAMES
    np.testing.assert_allclose(bars(ax, "Plain IJ"), result.summary(0.9)[["ci_lower", "ci_upper"]])
    robust = result.summary(0.9)[["robust_lower", "robust_upper"]]
    np.testing.assert_allclose(bars(ax, "Robust"), robust)
    expected = [np.quantile(values, [0.05, 0.95]) for values in DRAWS.values()]
    np.testing.assert_allclose(bars(ax, "Posterior"), expected)


def test_relative_errors_are_the_true_ratios_on_any_scale(result):
    ax = bij.plot_comparison(result, kind="se", methods=["ij", "debiased"])
    np.testing.assert_allclose(line(ax, "Posterior").get_xdata(), 1)
    mcse = np.diff(bars(ax, "Plain IJ")).ravel() / 4
    np.testing.assert_allclose(mcse, result.summary().eval("ij_se_mcse / sd"))
    assert (np.abs(line(ax, "IJ, debiased").get_xdata() - SPREADS) < 4 * mcse).all()


def test_monte_carlo_error_of_a_credible_end_is_that_of_a_normal_quantile():
    names = [f"q{i}" for i in range(30)]
    table = estimates(result_for(names, n_draws=2000), [], names, [], 0.95)
    exact = np.sqrt(0.025 * 0.975 / 2000) / stats.norm.pdf(1.96)
    found = (table.upper_to - table.upper_from) / 4 / table.se
    assert abs(found.mean() - exact) < 4 * found.sem()


def test_other_results_are_matched_by_name_or_position(result):
    def backwards(weights, seed):
        means = weights @ DATA / weights.sum() * SCALES
        return {"narrow": means[2], "wide": means[0]}

    bootstrap = bij.bootstrap(backwards, 60, 50)
    jackknife = bij.jackknife(lambda weights, seed: weights @ DATA / weights.sum() * SCALES, 60)
    sandwich = bij.sandwich(lambda mean: DATA - mean / SCALES, DATA.mean(axis=0) * SCALES)
    clustered = quietly(bij.ij, DRAWS, log_lik=LOG_LIK, cluster=np.arange(60) // 2)
    others = bootstrap, jackknife, sandwich, clustered, result
    ax = bij.plot_comparison(result, *others, kind="se", methods="ij", relative=False)
    assert legend(ax)[2:] == [
        "Bootstrap",
        "Jackknife",
        "Sandwich",
        "Plain IJ, 30 units",
        "Plain IJ, result 6",
    ]
    exact = SPREADS * SCALES / np.sqrt(60)
    np.testing.assert_allclose(line(ax, "Jackknife").get_xdata(), exact)
    np.testing.assert_allclose(line(ax, "Sandwich").get_xdata(), exact * np.sqrt(59 / 60), 1e-5)
    np.testing.assert_allclose(line(ax, "Bootstrap").get_xdata(), bootstrap.se[["wide", "narrow"]])
    assert list(line(ax, "Bootstrap").get_ydata().round()) == [0, 2]
    with pytest.raises(bij.InputError, match="none of the quantities"):
        bij.plot_comparison(result, bootstrap, var_names="right")


def caption(ax):
    return " ".join(ax.texts[-1].get_text().split())


def test_the_total_error_leads_and_the_jackknife_appears_if_computed(result):
    names = legend(bij.plot_comparison(result_for(["a"], jackknife=True)))
    assert names == ["Posterior", "Total", "Jackknife from one fit"]
    other = quietly(bij.ij, DRAWS, log_lik=LOG_LIK, cluster=np.arange(60) // 2)
    ax = bij.plot_comparison(result, other, kind="se", relative=False, methods=["total", "ij"])
    np.testing.assert_allclose(line(ax, "Total, 30 units").get_xdata(), other.summary().total_se)
    np.testing.assert_allclose(line(ax, "Plain IJ, 30 units").get_xdata(), other.se)


def test_an_upper_bound_is_marked_in_every_plot(troubled):
    options = {"var_names": [AWKWARD[0], "noise"], "methods": "robust", "relative": False}
    row = troubled.summary().loc["noise"]
    ax = bij.plot_comparison(troubled, **options)
    assert list(line(ax, "Upper bound").get_xdata()) == [row.robust_upper]
    assert sum(text.get_text().startswith("within ") for text in ax.texts) == 1
    ax = bij.plot_comparison(troubled, kind="se", **options)
    assert list(line(ax, "Upper bound").get_xdata()) == [row.robust_se]
    assert "Robust, upper bound" in legend(bij.plot_convergence(troubled, "noise"))


def test_own_effects_are_folded_and_the_question_is_in_the_picture():
    same = grouped()
    ax = bij.plot_comparison(same)
    assert rows(ax) == ["b_Intercept", "sd_site__Intercept"]
    assert "same groups of site. For new groups they can be larger" in caption(ax)
    assert "Not drawn: 12 effects of single groups, in r_site." in caption(ax)
    assert_legible(ax, [ax.xaxis.label, *ax.texts, *ax.get_legend().texts])
    assert bij.plot_influence(same).get_title() in rows(ax)
    assert len(rows(bij.plot_comparison(same, var_names="~b_Intercept"))) == 13
    assert rows(bij.plot_comparison(same, methods="ij")) == list(same.se.index)


def test_new_groups_are_called_by_their_names():
    new = grouped(groups="site")
    assert caption(bij.plot_comparison(new)).startswith("Errors over new groups of site")
    ax = bij.plot_influence(new)
    assert ax.get_xlabel() == "site"
    assert [label.get_text() for label in ax.get_xticklabels()] == list("ABCDEFGHIJKL")


def test_a_result_of_format_1_plots_and_says_what_it_lacks():
    old = bij.load(FORMAT_1)
    ax = bij.plot_comparison(old)
    assert legend(ax) == ["Posterior", "Plain IJ", "IJ, debiased"]
    assert "an earlier release saved" in caption(ax)
    with pytest.raises(bij.InputError, match="format 1"):
        bij.plot_comparison(old, methods="robust")


def test_influence_can_draw_the_jackknifes_shifts():
    found = result_for(["a"], jackknife=True)
    ax = bij.plot_influence(found, method="jackknife", k=2)
    expected = found.most_influential("a", 2, "jackknife")["shift"]
    assert [text.xy[1] for text in ax.texts] == list(expected)


@pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")
@pytest.mark.parametrize(
    ("var_names", "expected"),
    [("b", ["b[0]", "b[1]"]), (["b[1]", "a"], ["b[1]", "a"]), ("~b", ["a"])],
)
def test_var_names_choose_the_rows(var_names, expected):
    draws = {"a": DRAWS["wide"], "b": np.column_stack([DRAWS["right"], DRAWS["narrow"]])}
    ax = bij.plot_comparison(quietly(bij.ij, draws, log_lik=LOG_LIK), var_names=var_names)
    assert rows(ax) == expected


def test_rows_of_an_expression_can_be_named():
    draws = {"b": np.column_stack([DRAWS["right"], DRAWS["narrow"]])}
    gaps = quietly(bij.ij, draws, log_lik=LOG_LIK, quantities=["b - b[0]"])
    assert rows(bij.plot_comparison(gaps, var_names=gaps.se.index[1:])) == ["b - b[0][1]"]


def test_of_many_quantities_the_sixty_most_telling_are_legible():
    names = [f"a rather long name for the coefficient of something [{i}]" for i in range(64)]
    many = result_for(names, n_draws=2000, spreads=[1] * 4 + [4] * 60)
    with pytest.warns(bij.IJWarning, match="64 quantities"):
        ax = bij.plot_comparison(many)
    assert [row.rpartition("[")[2] for row in rows(ax)] == [f"{i}]" for i in range(4, 64)]
    assert_legible(ax, [*ax.get_yticklabels(), *ax.texts, *ax.get_legend().texts])


@pytest.mark.filterwarnings("ignore:Glyph", "error::RuntimeWarning")
@pytest.mark.parametrize("kind", ["interval", "se"])
def test_labels_stay_text_and_missing_lines_say_why(troubled, kind):
    with mpl.rc_context({"svg.fonttype": "none"}):
        ax = bij.plot_comparison(troubled, kind=kind, methods=["robust", "debiased"])
        ax.figure.savefig(svg := io.BytesIO(), format="svg")
    wanted = {*AWKWARD[:4], r"tab\tand\x1b[31m\x00", "收入 доход", "constant: 2.5", "variance < 0"}
    assert wanted <= svg_texts(svg.getvalue())


def test_influence_is_the_shift_from_dropping_a_unit(result):
    ax = bij.plot_influence(result, "right", covariate=DATA[:, 1], k=3)
    x, y = ax.lines[0].get_data()
    np.testing.assert_array_equal(x, DATA[:, 1])
    # The sd of a covariance of independent draws, at most.
    mcse = np.sqrt(2 * DRAWS["right"].var() * LOG_LIK.var(axis=0) / 4000)
    assert (np.abs(y + (x - x.mean()) / 60) < 4 * mcse).all()
    largest = result.most_influential("right", 3)
    assert [text.get_text() for text in ax.texts] == list(map(str, largest.index))
    assert [text.xy[1] for text in ax.texts] == list(largest["shift"])


@pytest.mark.parametrize("convert", [lambda series: series, xr.DataArray])
def test_a_labelled_covariate_is_matched_by_label(convert):
    clustered = result_for(["a"], cluster=np.resize(["c", "a", "b"], 60))
    covariate = pd.Series({"b": 2.0, "c": 3.0, "a": 1.0}, name="size")
    ax = bij.plot_influence(clustered, covariate=convert(covariate))
    assert list(ax.lines[0].get_xdata()) == [1, 2, 3]
    assert ax.get_xlabel() == "size"


def test_covariates_may_be_categories_dates_or_partly_missing(result):
    ax = bij.plot_influence(result, covariate=["south", "north"] * 30)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["north", "south"]
    assert list(ax.lines[0].get_xdata().round()) == [1, 0] * 30
    ax = bij.plot_influence(result, covariate=pd.date_range("1970-01-01", periods=60))
    assert list(ax.lines[0].get_xdata()) == list(range(60))
    with pytest.warns(bij.IJWarning, match="missing for 2 units.*0, 1"):
        ax = bij.plot_influence(result, covariate=[np.nan, np.inf, *range(58)])
    assert len(ax.lines[0].get_xdata()) == 58


def test_many_units_give_a_small_vector_file_and_clear_labels():
    draws, log_lik, _ = normal_means(["a"], n_units=50_000, n_draws=40)
    ax = bij.plot_influence(quietly(bij.ij, draws, log_lik=log_lik), k=10)
    ax.figure.savefig(svg := io.BytesIO(), format="svg")
    assert len(ax.lines[0].get_xdata()) == 50_000
    assert len(svg.getvalue()) < 500_000
    assert_legible(ax, ax.texts)


def test_convergence_ends_at_the_summary(result):
    ax = bij.plot_convergence(result)
    row = result.summary().loc["wide"]
    assert ax.get_title() == "wide"
    assert line(ax, "Plain IJ").get_xydata()[-1] == pytest.approx([4000, row.ij_se])
    assert line(ax, "IJ, debiased").get_ydata()[-1] == pytest.approx(row.ij_se_debiased)
    assert line(ax, "Robust, all draws").get_ydata()[0] == pytest.approx(row.robust_se)
    assert line(ax, "Posterior sd").get_ydata()[0] == pytest.approx(row.sd)


@pytest.mark.filterwarnings("error")
def test_constant_and_unresolved_quantities_plot_quietly(troubled):
    assert "IJ, debiased (gap: variance < 0)" in legend(bij.plot_convergence(troubled, "noise"))
    assert not line(bij.plot_convergence(troubled, "fixed"), "Plain IJ").get_ydata().any()
    assert not bij.plot_influence(troubled, "fixed").texts


@pytest.mark.parametrize("plot", ["plot_comparison", "plot_influence", "plot_convergence"])
def test_given_axes_are_used_and_no_global_state_changes(result, plot):
    settings = dict(mpl.rcParams)
    _, (left, right) = new_figure(1, 2)
    assert getattr(bij, plot)(result, ax=right) is right
    assert right.lines and not left.lines and not plt.get_fignums()
    assert dict(mpl.rcParams) == settings


def test_nothing_is_cut_off_in_a_figure_with_no_layout_engine(result):
    ax = bij.plot_comparison(result, ax=plt.subplots(layout="none")[1])
    assert_legible(ax, [ax.xaxis.label, *ax.texts, *ax.get_legend().texts])


def test_arviz_styles_set_the_fonts_and_background(result):
    packages = [Path(s.origin).parent for s in map(find_spec, ["arviz_plots", "arviz"]) if s]
    styles = (path for package in packages for path in package.rglob("arviz-darkgrid.mplstyle"))
    with plt.style.context(next(styles)):
        ax = bij.plot_comparison(result)
        assert ax.get_facecolor() == mpl.colors.to_rgba(mpl.rcParams["axes.facecolor"])
        assert ax.get_yticklabels()[0].get_size() == ax.get_xticklabels()[0].get_size() > 10
        assert_legible(ax, [*ax.get_yticklabels(), *ax.texts, *ax.get_legend().texts])


def test_a_grey_style_gets_grey_plots(result):
    with mpl.rc_context({"axes.prop_cycle": mpl.cycler(color=["#000000", "#4a4a4a", "#7e7f7f"])}):
        ax = bij.plot_comparison(result)
    assert all(np.ptp(mpl.colors.to_rgb(line.get_color())) == 0 for line in ax.lines)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: bij.plot_comparison(r.summary()), "starts from a result of ij"),
        (lambda r: bij.plot_comparison(r, ["wide"]), "given a list"),
        (lambda r: bij.plot_comparison(r, kind="intervals"), "Did you mean 'interval'"),
        (lambda r: bij.plot_comparison(r, var_names="wid"), "Did you mean 'wide'"),
        (lambda r: bij.plot_comparison(r, var_names=[]), "selects no quantity"),
        (lambda r: bij.plot_comparison(r, methods="jackknife"), "was not computed"),
        (lambda r: bij.plot_comparison(r, ci_prob=95), "between 0 and 1"),
        (lambda r: bij.plot_influence(r, covariate="income"), "Give the values"),
        (lambda r: bij.plot_influence(r, covariate=[1, 2]), "each of the 60 units"),
        (lambda r: bij.plot_influence(r, k=-1), "units to label"),
        (lambda r: bij.plot_convergence(r, "narow"), "Did you mean 'narrow'"),
        (lambda r: bij.plot_convergence(r, ax=np.array([])), "one matplotlib Axes"),
    ],
)
def test_bad_input_is_refused_before_a_figure_opens(result, call, message):
    with pytest.raises(bij.InputError, match=message):
        call(result)
    assert not plt.get_fignums()
