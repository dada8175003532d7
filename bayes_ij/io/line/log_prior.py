"""A line that gives the log density of effects, such as normal_lpdf(alpha | mu, tau)."""

import numpy as np
import xarray as xr

from bayes_ij.errors import InputError
from bayes_ij.io.fit import Fit
from bayes_ij.io.line.checks import check_finite, spread_over
from bayes_ij.io.line.scope import Scope
from bayes_ij.io.storage.lazy import check_in_memory
from bayes_ij.language.axes import describe
from bayes_ij.language.compiler import Compiler, density_named
from bayes_ij.language.evaluation import evaluated
from bayes_ij.language.nodes import Parameter
from bayes_ij.language.syntax import Call, Tree, parse


def log_densities(fit: Fit, text: str) -> list[xr.DataArray]:
    """Each density in a sum, element by element, as (chain, draw, ...) on the posterior's grid.

    They are kept apart because their effects may lie along different dimensions. Each has the
    attributes `effects`, the posterior variables before its bar, and `notes`.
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
    chain, draw = (int(i) for i in np.argwhere(fit.kept)[0])
    check_finite(text, line, compiler.statements, (slice(chain, chain + 1), slice(draw, draw + 1)))
    check_in_memory(text, (*fit.kept.shape, *line.shape))
    coords = {dim: fit.posterior[dim] for dim in ("chain", "draw") if dim in fit.posterior.coords}
    outcomes = [node for each in statements for node in each.outcome.walk()]
    attrs = {
        "effects": tuple({node.name: 0 for node in outcomes if isinstance(node, Parameter)}),
        "notes": tuple(dict.fromkeys(compiler.scope.notes)),
    }
    return evaluated(line, fit.kept.shape).rename(text).assign_coords(coords).assign_attrs(attrs)
