"""Finding a template by its name."""

from dataclasses import fields
from typing import Any

from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.models.base import Template
from bayes_ij.models.templates.cjs import Cjs
from bayes_ij.models.templates.election import Election
from bayes_ij.models.templates.glmm import Glmm
from bayes_ij.models.templates.pilots import Pilots
from bayes_ij.models.templates.poisson_re import PoissonRe
from bayes_ij.models.templates.quantile import Quantile

CLASSES = {kind.name: kind for kind in (PoissonRe, Cjs, Pilots, Quantile, Glmm, Election)}


def template(name: str, **options: Any) -> Template:
    """A ready model, written both in Stan and in PyMC.

    Parameters
    ----------
    name
        "glmm", "quantile", "poisson_re", "cjs", "pilots" or "election".
    **options
        They settle which model is meant: `formula` and `family` for "glmm"; `formula`, `tau` and
        `sigma` for "quantile".

    Returns
    -------
    Template

    See Also
    --------
    Template : What every template can do.

    Examples
    --------
    >>> import bayes_ij as bij
    >>> model = bij.models.template("quantile", formula="y ~ x", tau=0.9)
    >>> model.stan_file.name, model.quantities
    ('quantile.stan', {'beta': 'beta'})
    """
    if name not in CLASSES:
        raise unknown_name("template", name, CLASSES)
    known = [field.name for field in fields(CLASSES[name])]
    foreign = [option for option in options if option not in known]
    if foreign:
        takes = f"Its options are {listing(known)}." if known else "It takes no options."
        raise InputError(f"The template {name} has no option {listing(foreign)}. {takes}")
    return CLASSES[name](**options)
