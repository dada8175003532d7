"""Finding a template by its name."""

from dataclasses import fields
from importlib import import_module
from typing import Any

from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.models.base import Template

# The class of each template, in the module of the template's name.
CLASSES = {
    "poisson_re": "PoissonRe",
    "cjs": "Cjs",
    "pilots": "Pilots",
    "quantile": "Quantile",
    "glmm": "Glmm",
    "election": "Election",
}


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
    kind = getattr(import_module(f"bayes_ij.models.templates.{name}"), CLASSES[name])
    known = [field.name for field in fields(kind)]
    foreign = [option for option in options if option not in known]
    if foreign:
        takes = f"Its options are {listing(known)}." if known else "It takes no options."
        raise InputError(f"The template {name} has no option {listing(foreign)}. {takes}")
    return kind(**options)
