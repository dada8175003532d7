import pandas as pd

from bayes_ij.studies.harness.display import as_text, wide


def test_a_wide_table_keeps_its_order_and_gives_each_estimate_its_own_error():
    rows = [("z", "total", 0.95, 0.012), ("z", "ij", 0.5, 0.025), ("a", "ij", 0.75, 0.031)]
    table = pd.DataFrame(rows, columns=["design", "estimator", "rate", "rate_mcse"])
    shown = wide(table, ["design"], "rate")
    assert (list(shown.index), list(shown)) == (["z", "a"], ["total", "ij"])
    assert shown.to_numpy().tolist() == [["0.950 ± 0.012", "0.500 ± 0.025"], ["", "0.750 ± 0.031"]]


def test_a_missing_estimate_is_shown_without_an_error():
    missing = pd.DataFrame({"se": [1.0, float("nan")], "se_mcse": [0.25, float("nan")]})
    assert as_text(missing)["se"].tolist() == ["1.00 ± 0.25", "nan"]
