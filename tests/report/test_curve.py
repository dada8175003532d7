import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from report_fits import grouped, normal_means, quietly, with_curve

import bayes_ij as bij
from bayes_ij.posterior.result import analysis_of
from bayes_ij.report.curve import curves_in

DOSES = np.array([0.5, 0.1, 1 / 3, 2.0, 1.0])
DRAWS, LOG_LIK, _ = normal_means(["a", "b"], n_draws=2000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def two_way():
    return with_curve(sex=["f", "m"], dose=DOSES)


def band(ax, label):
    """The lower and upper edge, by x."""
    area = next(each for each in ax.collections if each.get_label() == label)
    points = pd.DataFrame(area.get_paths()[0].vertices, columns=["x", "y"])
    return points.groupby("x")["y"].agg(["min", "max"])


def test_the_bands_are_each_points_intervals_in_the_order_of_x(two_way):
    ax = bij.plot_curve(two_way, "f", coords={"sex": "m"}, ci_prob=0.8, methods=["total", "ij"])
    order = np.argsort(DOSES)
    values = DRAWS["a"][:, None] + DRAWS["b"][:, None] * (5 + order) / 4
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [DOSES[order], values.mean(axis=0)])
    np.testing.assert_allclose(band(ax, "Posterior").T, np.quantile(values, [0.1, 0.9], axis=0))
    rows = two_way.summary(0.8).loc[[f"f[m, {dose}]" for dose in DOSES[order]]]
    np.testing.assert_allclose(band(ax, "Total"), rows[["total_lower", "total_upper"]])
    plain = next(line for line in ax.lines if line.get_label() == "Plain IJ")
    np.testing.assert_allclose(plain.get_ydata(), rows["ci_lower"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("dose (pointwise 80% bands)", "f, m")


def test_x_stands_in_for_positions_and_bounds_are_marked():
    centred = LOG_LIK - LOG_LIK.mean(axis=0)
    noise = np.random.default_rng(1).normal(size=2000)
    noise -= centred @ np.linalg.lstsq(centred, noise)[0]
    result = quietly(
        bij.ij, {"f": np.column_stack([DRAWS["a"], noise, DRAWS["b"]])}, log_lik=LOG_LIK
    )
    days = pd.date_range("1970-01-11", periods=3, name="day")
    ax = bij.plot_curve(result, "f", x=days, methods="robust")
    assert list(ax.lines[0].get_xdata()) == [10, 11, 12] and ax.get_xlabel().startswith("day")
    marks = next(line for line in ax.lines if line.get_label() == "Upper bound")
    assert marks.get_xydata().tolist() == [[11, result.summary().at["f[1]", "robust_upper"]]]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ({"dose": DOSES}, ["f"]),
        ({"age": range(20, 70, 10), "sex": ["f", "m"]}, ["f, f", "f, m"]),
        ({"day": pd.date_range("2020", periods=5)}, ["f"]),
        ({"term": range(6)}, []),
        ({"subject": [308.0, 309.0, 310.0, 330.0, 331.0]}, []),
    ],
)
def test_the_report_takes_only_scales_for_curves(labels, expected):
    assert [curve.title for curve in curves_in(analysis_of(with_curve(**labels)))] == expected


def test_group_effects_are_no_curve():
    assert not list(curves_in(analysis_of(grouped())))


@pytest.mark.parametrize(
    ("variable", "options", "message"),
    [
        ("ff", {}, "Did you mean 'f'"),
        ("a", {}, "single number"),
        ("f", {}, "dimensions sex, dose"),
        ("f", {"coords": {"sx": "f"}}, "Did you mean 'sex'"),
        ("f", {"coords": {"sex": "x"}}, "no label of sex"),
        ("f", {"coords": {"sex": ["f", "m"]}}, "one label"),
        ("f", {"coords": {"dose": 0.5}}, "labels of sex are not"),
        ("f", {"coords": {"sex": "f"}, "x": [1, 2]}, "each of the 5"),
        ("f", {"coords": {"sex": "f"}, "x": [1, 2, 3, 4, np.inf]}, "not all finite"),
    ],
)
def test_bad_input_is_refused_before_a_figure_opens(two_way, variable, options, message):
    with pytest.raises(bij.InputError, match=message):
        bij.plot_curve(two_way, variable, **options)
    assert not plt.get_fignums()
