import io
from xml.etree import ElementTree

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len

from bayes_ij.report import canvas, drawing
from bayes_ij.report.drawing import _LOOKS, look, looks

TABLE = pd.DataFrame(
    {
        "estimator": ["ij", "ij", "bootstrap", "bootstrap"],
        "name": ["b", "a", "b", "a"],
        "size": [100, 10, 100, 10],
        "value": [1.0, 2.0, 3.0, np.inf],
        "error": [0.1, 0.2, 0.3, 0.4],
    }
)


def test_no_estimator_depends_on_colour_alone():
    chosen = looks([*_LOOKS, "ij: z", "ij: t", "one", "two"]).values()
    assert len({(item.marker, item.fillstyle) for item in chosen}) == len(chosen)
    assert looks(["bootstrap", "ij"])["ij"] == look("ij")
    assert look("ij: z").color == look("ij").color


def test_grouped_estimates_draws_two_errors_on_each_side():
    _, (ax,) = canvas.new_figure()
    heights = drawing.grouped_estimates(ax, TABLE, "name", "value", "error")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "a"]
    assert list(heights.round()) == [0, 1, 0, 1]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [0.8, 1.2, np.nan, 1.6, 2.4, np.nan])
    np.testing.assert_allclose(ax.lines[3].get_xdata(), [3, np.nan])


def test_lines_run_in_order_of_size_inside_their_band():
    _, (ax,) = canvas.new_figure()
    drawing.lines_with_bands(ax, TABLE, "size", "value", "error")
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[10, 2], [100, 1]])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((0.8, 2.4))


def test_a_series_keeps_its_place_when_sizes_differ():
    _, (ax,) = canvas.new_figure()
    table = TABLE.assign(estimator=["one", "one", "two", "two"], size=[5, 6, 1, 2])
    drawing.lines_with_bands(ax, table, "size", "value", "error")
    assert ax.get_legend_handles_labels()[1] == ["one", "two"]


def test_agreement_has_equal_axes_and_the_identity_line():
    _, (ax,) = canvas.new_figure()
    drawing.agreement(ax, TABLE, "size", "value")
    assert ax.get_xlim() == ax.get_ylim()
    assert ax.get_xlim()[0] < 1 < 100 < ax.get_xlim()[1]
    np.testing.assert_array_equal(*ax.lines[-1].get_data())


def test_saving_leaves_one_file_and_no_pyplot_figure(tmp_path):
    before = plt.get_fignums()
    figure, panels = canvas.new_figure(1, 2)
    for ax in panels:
        drawing.grouped_estimates(ax, TABLE, "name", "value", "error")
    canvas.add_legend(figure)
    canvas.save_figure(figure, tmp_path / "a.png")
    assert [text.get_text() for text in figure.legends[0].texts] == ["Plain IJ", "Bootstrap"]
    assert [path.read_bytes()[:4] for path in tmp_path.iterdir()] == [b"\x89PNG"]
    assert plt.get_fignums() == before


@pytest.mark.parametrize("parse_math", [True, False])
@given(text=st.text("$\\{}_^x<&", min_size=1, max_size=12))
def test_a_plain_label_is_drawn_as_written(parse_math, text):
    with mpl.rc_context({"svg.fonttype": "none", "text.parse_math": parse_math}):
        figure = mpl.figure.Figure()
        figure.text(0, 0, canvas.plain(text))
        figure.savefig(svg := io.BytesIO(), format="svg")
    assert ElementTree.fromstring(svg.getvalue()).find(".//{*}text").text == text


@given(st.text("ab収 ", max_size=50), st.integers(8, 30))
def test_shortened_text_fits(text, width):
    assert cell_len(canvas.shortened(text, width)) <= width


def test_labels_that_differ_only_in_the_middle_stay_distinct():
    texts = ["x" * 90 + middle + "y" * 90 for middle in "ab"]
    assert len(set(canvas.distinct_labels(texts, 20))) == 2
