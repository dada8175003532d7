"""Recognising the output of optimisers and variational methods, whose IJ is no standard error."""

from collections.abc import Iterable

from bayes_ij.errors import InputError
from bayes_ij.io.stored_fit import Groups
from bayes_ij.remarks import doubt

_VARIATIONAL = "variational inference"
_APPROXIMATE = "variational inference, Pathfinder or a Laplace approximation"
# Columns of Stan and its interfaces that hold the density of an approximation.
_COLUMNS = {"log_g__": _VARIATIONAL, "log_q__": _APPROXIMATE, "lp_approx__": _APPROXIMATE}
# Groups of pymc-extras.
_GROUPS = {"pathfinder": "Pathfinder", "optimizer_result": "an optimiser"}
_FIT_VARIABLES = {"mean_vector": "a Laplace approximation", "elbo": _VARIATIONAL}


def not_mcmc(where: object, method: str) -> InputError:
    return InputError(
        f"{where} is from {method}, and the standard errors need draws from the exact posterior. "
        "Fit the model with MCMC, such as Stan's method sample or pm.sample()."
    )


def check_columns(where: object, names: Iterable[object]) -> None:
    for name in names:
        if name in _COLUMNS:
            raise not_mcmc(where, f"{_COLUMNS[str(name)]} (it holds {name})")


def check_groups(where: object, groups: Groups) -> None:
    """Refuse what is certainly an approximation, and doubt what probably is."""
    posterior = groups["posterior"]
    check_columns(where, posterior.data_vars)
    for name, method in _GROUPS.items():
        if name in groups:
            raise not_mcmc(where, f"{method} (it has the group {name})")
    for name, method in _FIT_VARIABLES.items():
        if "fit" in groups and name in groups["fit"].data_vars:
            raise not_mcmc(where, f"{method} (it holds fit/{name})")
    if "sample_stats" in groups and groups["sample_stats"].data_vars:
        # ArviZ takes the underscores off Stan's names.
        check_columns(where, (f"{str(n).rstrip('_')}__" for n in groups["sample_stats"].data_vars))
    elif (
        str(posterior.attrs.get("inference_library")).startswith("pymc")
        and posterior.sizes.get("chain") == 1
        and not {"sampling_time", "tuning_steps"} & set(posterior.attrs)
    ):
        doubt(
            "PyMC saved these draws as one chain with no sign of a sampler, as it does for "
            "variational inference (pm.fit) and other approximations. If they are not from MCMC, "
            "the results are not standard errors: fit the model with pm.sample()."
        )
