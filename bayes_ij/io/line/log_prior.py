"""A line that gives the log density of effects, such as normal_lpdf(alpha | mu, tau)."""

import numpy as np
import xarray as xr

from bayes_ij.errors import InputError
from bayes_ij.io.fit import Fit
from bayes_ij.io.line.log_lik import check_finite, first_draw, spread_over
from bayes_ij.io.line.scope import Scope
from bayes_ij.io.storage.lazy import check_in_memory
from bayes_ij.language.axes import describe
from bayes_ij.language.compiler import Compiler, Statement, density_named
from bayes_ij.language.nodes import Parameter, evaluated
from bayes_ij.language.syntax import Call, Tree, parse
from bayes_ij.remarks import fault

# The effects' sd may differ from their prior's by this factor, and by so many of its errors.
_MAX_SPREAD, _ERRORS = 1.4, 4
_DRAWS_TRIED = 100


def log_densities(fit: Fit, text: str) -> list[xr.DataArray]:
    """Each density in a sum, element by element, as (chain, draw, ...) on the posterior's grid.

    They are kept apart because their effects may lie along different dimensions. Each has the
    attribute `effects`: the posterior variables before its bar.
    """
    tree = parse(text, map(str, fit.posterior.data_vars))
    terms = tree.arguments if isinstance(tree, Call) and tree.name == "+" else (tree,)
    separate = all(map(_holds_density, terms))
    return [_evaluated(fit, term, text) for term in (terms if separate else [tree])]


def _holds_density(tree: Tree) -> bool:
    if not isinstance(tree, Call):
        return False
    density = density_named(tree.name)
    return not density.is_tail if density else any(map(_holds_density, tree.arguments))


def _check_spread(statement: Statement, fit: Fit, text: str) -> None:
    """Effects that were fitted with a normal prior lie about one of its sds from its mean."""
    if statement.density.name not in ("normal_lpdf", "std_normal_lpdf"):
        return
    chain = int(fit.kept.sum(axis=1).argmax())
    draws = (slice(chain, chain + 1), slice(0, min(_DRAWS_TRIED, fit.kept.shape[1])))
    effects, *parameters = statement.node.arguments(draws, statement.node.whole)(slice(None))
    mean, sd = parameters or (0.0, 1.0)
    spread = float(np.sqrt(np.nanmean(np.square((effects - mean) / sd))))
    most = max(_MAX_SPREAD, np.exp(_ERRORS / np.sqrt(2 * effects[0].size)))
    # A fixed sd may be as vague as one likes.
    is_learnt = bool(parameters) and statement.node.operands[2].varies
    if spread > most or (is_learnt and spread < 1 / most):
        fault(
            f"The draws contradict {text}: the effects lie {spread:.2g} of its sds from its mean, "
            "where about 1 is expected. Copy the prior from the model, with its mean and its sd."
        )


def _evaluated(fit: Fit, tree: Tree, text: str) -> xr.DataArray:
    compiler = Compiler(Scope(fit.posterior, fit.groups, fit.table))
    line = compiler.node(tree)
    statements = [each for each in compiler.statements if not each.density.is_tail]
    if not line.varies or not all(each.outcome.varies for each in statements):
        raise InputError(
            f"{text!r} is no density of effects. Write their name before the bar, as in "
            "normal_lpdf(alpha | mu, tau)."
        )
    for each in statements:
        if spread_over(line, each.outcome_axes) is None:
            raise InputError(
                f"{text!r} lies along {describe(line.axes)}, but the effects in "
                f"{each.density.name} only along {describe(each.outcome_axes)}, so they would "
                "count several times. Index the parameters, as in mu[region], and write each "
                "density as a term of its own."
            )
    check_finite(text, line, compiler.statements, first_draw(fit.kept))
    check_in_memory(text, (*fit.kept.shape, *line.shape))
    coords = {dim: fit.posterior[dim] for dim in ("chain", "draw") if dim in fit.posterior.coords}
    outcomes = [node for each in statements for node in each.outcome.walk()]
    effects = tuple({node.name: 0 for node in outcomes if isinstance(node, Parameter)})
    for each in statements:
        _check_spread(each, fit, text)
    values = evaluated(line, fit.kept.shape).rename(text)
    return values.assign_coords(coords).assign_attrs(effects=effects)
