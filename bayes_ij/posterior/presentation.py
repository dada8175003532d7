"""An analysis as a table: unrounded for programs, and with a title and a reading for people.

People see labels that are floats rounded; summary(), CSV and JSON keep every digit.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import fdtr

from bayes_ij.core.design import Floats
from bayes_ij.core.monte_carlo import root
from bayes_ij.errors import counted, listing
from bayes_ij.language.names import Name, Variable, label_texts
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.estimates import available, estimate, leading_method
from bayes_ij.posterior.flags.catalogue import MEANINGS, VOIDING
from bayes_ij.posterior.flags.evidence import worst_first
from bayes_ij.results.tables import display_table
from bayes_ij.support.text import label_text

ERROR_NAMES = {
    "ij": "the plain IJ error",
    "debiased": "the debiased IJ error",
    "jackknife": "the jackknife error",
    "robust": "the robust error",
    "total": "the total error",
}
ERROR_COLUMNS = {method: f"{method}_se" for method in ERROR_NAMES} | {"debiased": "ij_se_debiased"}

# The chance of accusing any quantity of a right model.
_LEVEL = 0.05
# An sd within this factor of the error is right for practical purposes.
_CLOSE = 1.1
# An error that is this far from the sd, and yet within chance, is too noisy to agree with it.
_FAR = 1.5
# A bound on this part of the total variance can leave the total error 10% too large.
_BOUNDED_PART = 0.2

_MIN_DIGITS, _EXACT_DIGITS = 4, 17
# A label that is exact in so many digits was probably typed, as 0.03125 is.
_TYPED_DIGITS = 6


def summary(analysis: Analysis, ci_prob: float, method: str) -> pd.DataFrame:
    table = analysis.table
    lower, upper = estimate(analysis, method).interval(ci_prob)
    ij, sd = estimate(analysis, "ij"), np.sqrt(analysis.numbers["posterior_variance"])
    with np.errstate(invalid="ignore", divide="ignore"):
        columns = {
            "mean": ij.mean,
            "sd": sd,
            "ij_se": ij.se,
            "ij_se_mcse": ij.se_mcse,
            "ij_se_debiased": estimate(analysis, "debiased").se,
            "ratio": ij.se / sd,
            "ci_lower": lower,
            "ci_upper": upper,
            **{name: table[name].to_numpy() for name in ("ess_bulk", "r_hat", "flags")},
        }
        if analysis.left_out is not None:
            se = estimate(analysis, "jackknife").se
            columns["jackknife_se"], columns["jackknife_ratio"] = se, (se / ij.se) ** 2
            columns["pareto_k"] = table["pareto_k"].to_numpy()
    for name, cause in (("robust", "leverage"), ("total", "prior_share")):
        if name in available(analysis):
            own = estimate(analysis, name)
            columns |= {f"{name}_se": own.se, f"{name}_se_mcse": own.se_mcse, f"{name}_df": own.df}
            columns[f"{name}_lower"], columns[f"{name}_upper"] = own.interval(ci_prob)
            columns[cause] = table[cause].to_numpy()
    return pd.DataFrame(columns, ij.names)


def title(analysis: Analysis) -> str:
    draws = analysis.draws
    return (
        f"Infinitesimal jackknife: {analysis.about.heading}, "
        f"{counted(len(draws.values), 'draw')} in {counted(len(draws.chain_lengths), 'chain')}, "
        f"log-likelihood {analysis.about.log_lik}"
    )


def shown_method(analysis: Analysis, method: str | None) -> str:
    """People get the total interval unless they ask for another."""
    return method or leading_method(analysis)


def shared_names(analysis: Analysis) -> pd.Index:
    """The quantities that people see first: all but the groups' own effects."""
    return analysis.draws.names.drop(list(analysis.about.folded))


def _shown_methods(analysis: Analysis, method: str, all_errors: bool) -> list[str]:
    methods = [leading_method(analysis), method]
    if not analysis.has_robust:
        methods.append("debiased")
    elif all_errors:
        methods += ["robust", "ij"]
    if analysis.left_out is not None:
        methods.append("jackknife")
    return list(dict.fromkeys(methods))


def display(
    analysis: Analysis,
    ci_prob: float = 0.95,
    method: str | None = None,
    fold: bool = True,
    all_errors: bool = False,
) -> pd.DataFrame:
    """The columns that people need, as text that is rounded to its Monte Carlo error."""
    method, table = shown_method(analysis, method), analysis.table
    chosen, methods = estimate(analysis, method), _shown_methods(analysis, method, all_errors)
    records = {"sd": estimate(analysis, "posterior", or_posterior=True)}
    records |= {ERROR_COLUMNS[each]: estimate(analysis, each) for each in methods}
    values = {"mean": chosen.mean, **{name: record.se for name, record in records.items()}}
    errors = {"mean": chosen.mean_mcse, **{name: r.se_mcse for name, r in records.items()}}
    values["lower"], values["upper"] = chosen.interval(ci_prob)
    errors["lower"] = errors["upper"] = chosen.end_mcse(ci_prob)
    shown = display_table(pd.DataFrame(values, chosen.names), errors)
    for each in methods:
        cells = shown[ERROR_COLUMNS[each]]
        is_bound = is_upper_bound(analysis, each) & (cells != "nan")
        shown[ERROR_COLUMNS[each]] = cells.mask(is_bound, "<" + cells)
    shown.loc[is_void(analysis), shown.columns.drop(["mean", "sd"])] += "?"
    if all_errors:
        dfs = np.broadcast_to(chosen.df, len(shown))
        shown["df"] = [f"{df:.{int(df < 9.95)}f}" for df in dfs]
        if analysis.has_total:
            shown["prior_share"] = table["prior_share"].map("{:.2f}".format)
    # That flag concerns the plain IJ error alone.
    flags = table["flags"] if "ij" in methods else table["flags"].str.replace("mc_bias", "")
    shown["flags"] = flags.str.replace(",+", " ", regex=True).str.strip()
    shown = shown.loc[shared_names(analysis)] if fold else shown
    return shown.set_axis(shown_names(analysis, shown.index))


def folded_effects(analysis: Analysis) -> str:
    """As in "36 effects of single groups, in b"."""
    folded = analysis.about.folded
    variables = dict.fromkeys(Name.printed(name).variable for name in folded)
    return f"{counted(len(folded), 'effect')} of single groups, in {listing(variables)}"


def column_legend(analysis: Analysis, ci_prob: float, method: str | None) -> list[str]:
    """What the columns and the marks of `display` mean."""
    method, shared = shown_method(analysis, method), shared_names(analysis)
    interval = f"lower and upper: a {100 * ci_prob:g}% t interval from {ERROR_COLUMNS[method]}."
    if analysis.has_total:
        interval = (
            "total_se: the estimate's standard error, allowing for a wrong model and for "
            f"shrinkage by the prior. {interval}"
        )
    lines = [interval]
    if is_upper_bound(analysis, method)[shared].any():
        lines.append("< marks an upper bound, whose interval errs on the wide side.")
    if is_void(analysis)[shared].any():
        lines.append("? marks an error that its flag puts in doubt: do not report it as it is.")
    return lines


def legend(analysis: Analysis, ci_prob: float = 0.95, method: str | None = None) -> list[str]:
    """What `display` folds away, and what its columns mean."""
    lines = column_legend(analysis, ci_prob, method)
    if analysis.about.folded:
        where = "summary(), --var-names and --format csv have them."
        lines.insert(0, f"Not shown: {folded_effects(analysis)}. {where}")
    # No warning explains this flag.
    if has_flag(analysis.table, "prior")[shared_names(analysis)].any():
        lines.append(f"prior: {MEANINGS['prior']}")
    return lines


def has_flag(table: pd.DataFrame, *flags: str) -> pd.Series:
    """The rows that have any of the flags."""
    found = [not set(flags).isdisjoint(row.split(",")) for row in table["flags"].tolist()]
    return pd.Series(found, table.index, bool)


def is_void(analysis: Analysis) -> pd.Series:
    """The rows whose error we do not vouch for."""
    return has_flag(analysis.table, *VOIDING)


def is_upper_bound(analysis: Analysis, method: str) -> pd.Series:
    """Where an error only bounds the truth. With high leverage it may not even do that."""
    table = analysis.table
    bounded = has_flag(table, "mc_noise") & ~has_flag(table, "high_leverage")
    if method == "total":
        return bounded & (table["robust_variance"] > _BOUNDED_PART * table["total_variance"])
    return bounded & (method in ("robust", "ij"))


def _judging_method(analysis: Analysis) -> str:
    return leading_method(analysis) if analysis.has_robust else "debiased"


def verdicts(analysis: Analysis) -> pd.DataFrame:
    """For each quantity, a `verdict` on its posterior sd and the `ratio` that it rests on.

    The verdict is "too small", "too large", "agrees", "prior", "unknown", "other question" or
    "constant".
    """
    table, about, method = analysis.table, analysis.about, _judging_method(analysis)
    error = estimate(analysis, method)
    posterior = table["posterior_variance"].to_numpy()
    n_judged = max((posterior > 0).sum() - len(about.folded), 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        # The relative variance of a variance is 2 / df, or more where the scores have heavy tails.
        from_scores = analysis.numbers.get("robust_variance", error.variance) / error.variance
        sampling = np.maximum(2 / error.df, _concentration(analysis) * from_scores**2)
        if not analysis.has_robust:
            sampling += (error.variance_mcse / error.variance) ** 2
        own_df = posterior / (2 * table["posterior_se_mcse"].to_numpy() ** 2)
        below = fdtr(2 / sampling, own_df, error.variance / posterior)
        ratio = root(error.variance / posterior)
    limit = _LEVEL / (2 * n_judged)
    # Such an error can only be too small, which proves nothing against a larger sd.
    partial = about.same_groups or has_flag(table, "dependent").any()
    is_noise = (
        is_upper_bound(analysis, method) if analysis.has_total else has_flag(table, "mc_noise")
    )
    # The first that holds decides.
    cases = [
        ("constant", posterior == 0),
        ("unknown", is_noise | has_flag(table, "mismatch")),
        ("too small", (1 - below < limit) & (ratio > _CLOSE)),
        ("other question", np.full(len(table), partial)),
        ("unknown", has_flag(table, "high_leverage", "scores_cancel")),
        ("prior", has_flag(table, "prior")),
        ("too large", (below < limit) & (ratio < 1 / _CLOSE)),
        ("unknown", (ratio > _FAR) | (ratio < 1 / _FAR)),
    ]
    verdict = np.select([holds for _, holds in cases], [word for word, _ in cases], "agrees")
    columns = {"verdict": verdict, "ratio": ratio, "unconverged": has_flag(table, "unconverged")}
    return pd.DataFrame(columns, table.index)


def _concentration(analysis: Analysis) -> Floats:
    """The sum of the squares of the units' shares of the variance, less that of equal ones."""
    design = analysis.ij.variance.terms[0].design
    if "squared_shares" in analysis.table:
        return np.asarray(analysis.table["squared_shares"]) - 1 / design.n_units
    squares = design.centred(analysis.ij.scores) ** 2
    return design.weights @ squares**2 / (design.weights @ squares) ** 2 - 1 / design.n_units


def reading(analysis: Analysis) -> list[str]:
    """The question, and then the verdicts in plain words."""
    analysis = with_shown_names(analysis)
    about, judged = analysis.about, verdicts(analysis).drop(list(analysis.about.folded))
    error = ERROR_NAMES[_judging_method(analysis)]
    paragraphs = [about.question]
    for verdict in ("too small", "too large"):
        ratios = judged.ratio[judged.verdict == verdict]
        if len(ratios):
            sizes = worst_first(ratios, "{:.2f}", ascending=verdict == "too large")
            paragraphs.append(
                f"The posterior sd is {verdict}, beyond chance, for {sizes}. In brackets: "
                f"{error} over the sd."
            )
    if not analysis.has_total and (judged.verdict == "too large").any():
        paragraphs[-1] += " A strong prior does that too, and so does a multilevel model."
    cause = "take correlated rows for independent"
    if about.same_groups:
        cause = (
            "take the model's word for its groups" if analysis.has_total else "hold groups fixed"
        )
    sentences = {
        "agrees": f"The posterior sd and {error} agree, within chance or 10%, for {{}}.",
        "other question": f"These errors {cause}, so they cannot show that the posterior sd is "
        "right, or too large, for {}.",
        "unknown": "The error is too uncertain to judge the posterior sd of {}.",
    }
    for verdict, sentence in sentences.items():
        if names := list(judged.index[judged.verdict == verdict]):
            paragraphs.append(sentence.format(listing(names)))
    if doubtful := list(judged.index[judged.unconverged]):
        paragraphs.append(
            f"The sampler has not converged for {listing(doubtful)}, so read that with caution."
        )
    return paragraphs


def _rounded(label: object, digits: int) -> object:
    if isinstance(label, tuple):
        return tuple(_rounded(part, digits) for part in label)
    if not isinstance(label, float | np.floating) or not math.isfinite(label):
        return label
    if float(f"{label:.{_TYPED_DIGITS}g}") == label:
        return float(label)
    # Two decimals at least, so that years and large ids keep what tells them apart.
    return float(f"{label:.{max(digits, len(str(abs(int(label)))) + 2)}g}")


def short_labels(labels: pd.Index, among: pd.Index | None = None) -> list[str]:
    """With the fewest digits that tell the labels from each other, and from those `among`."""
    if labels.dtype.kind not in "fO":
        return label_texts(labels)
    rivals = set(labels)
    if among is not None and among.dtype.kind == "f":
        ordered = np.unique(among)
        at = np.searchsorted(ordered, labels)
        rivals |= set(ordered[np.clip(np.r_[at - 1, at + 1], 0, len(ordered) - 1)].tolist())
    for digits in range(_MIN_DIGITS, _EXACT_DIGITS + 1):
        if len({_rounded(label, digits) for label in rivals}) == len(rivals):
            break
    return [label_text(_rounded(label, digits)) for label in labels]


def shown_names(analysis: Analysis, names: Iterable[str]) -> list[str]:
    """The names of quantities, with their labels rounded."""
    shown: dict[str, str] = {}
    for variable in analysis.draws.variables:
        if any(index.dtype.kind in "fO" for index in variable.labels.values()):
            short = {dim: pd.Index(short_labels(index)) for dim, index in variable.labels.items()}
            rows = Variable(variable.name, short).row_names()
            shown |= dict(zip(variable.row_names(), rows, strict=True))
    # A rounded name may be that of a quantity in another variable.
    taken = set(analysis.draws.names)
    return [name if shown.get(name, name) in taken else shown[name] for name in names]


def with_shown_names(analysis: Analysis) -> Analysis:
    """For sentences: its table, folded rows and warnings have the rounded names."""
    table, about = analysis.table, analysis.about
    shown = dict(zip(table.index, shown_names(analysis, table.index), strict=True))
    changed = {name: short for name, short in shown.items() if name != short}

    def reworded(text: str) -> str:
        for name, short in changed.items():
            text = text.replace(name, short)
        return text

    folded = tuple(shown[name] for name in about.folded)
    about = replace(about, folded=folded, warnings=tuple(map(reworded, about.warnings)))
    return replace(analysis, table=table.rename(index=changed), about=about)
