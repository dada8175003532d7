"""Thirty Bambi formulas and thirty PyMC models, of the kinds in those libraries' manuals.

    python tests/bridges/documented_models.py [PATTERN]

Each is sampled briefly. With `model=` it must give the numbers of its stored log-likelihood, or a
refusal; so must `groups="all"`. It takes some minutes, so it is not among the tests.
"""

import logging
import re
import sys
import warnings

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

import bayes_ij as bij

RNG, N = np.random.default_rng(0), 48
G, H, X, Z = np.arange(N) % 6, np.arange(N) // 12, RNG.normal(size=N), RNG.uniform(size=N)
Y, COUNT, HIT = X + RNG.normal(size=N), RNG.poisson(3, N), RNG.integers(0, 2, N)
RANK, DESIGN = RNG.integers(0, 3, N), np.column_stack([X, Z])
DATA = pd.DataFrame(
    {"y": Y, "x": X, "z": Z, "k": COUNT, "n": COUNT + 4, "hit": HIT, "t": np.exp(Y / 2)}
).assign(
    g=np.array(list("abcdef"))[G],
    h=H,
    arm=np.where(X + Z > 0.5, "drug", "placebo"),
    dose=pd.Categorical(np.array(["low", "mid", "high"])[RANK], ["low", "mid", "high"], True),
    status=np.where(HIT, "right", "none"),
    p=1 / (1 + np.exp(-Y)),
    yes=np.where(HIT, "yes", "no"),
)
FORMULAS = [
    *[(each, "gaussian") for each in ("y ~ x", "y ~ arm + x", "y ~ 0 + g", "y ~ x * arm")],
    *[(each, "gaussian") for each in ("y ~ C(h) + I(x ** 2)", "y ~ poly(x, 2)", "y ~ arm:dose")],
    *[(each, "gaussian") for each in ("np.log(t) ~ scale(x) + center(z)", "y ~ bs(x, df=4)")],
    *[(each, "gaussian") for each in ("y ~ arm + (1 | g)", "y ~ x + (x | g)", "y ~ (0 + arm | g)")],
    *[(each, "gaussian") for each in ("y ~ (1 | g) + (1 | h)", "y ~ x + (1 | g:h)")],
    ("y ~ hsgp(x, m=4, c=2)", "gaussian"),
    (bmb.Formula("y ~ x", "sigma ~ arm"), "gaussian"),
    ("y ~ x + arm", "t"),
    ("yes['yes'] ~ x + arm", "bernoulli"),
    ("p(k, n) ~ x + (1 | g)", "binomial"),
    ("k ~ x + offset(z)", "poisson"),
    ("k ~ arm", "negativebinomial"),
    ("k ~ x", "zero_inflated_poisson"),
    ("p ~ x", "beta"),
    ("t ~ x", "wald"),
    ("dose ~ x + arm", "categorical"),
    ("dose ~ x", "cumulative"),
    ("dose ~ arm", "sratio"),
    ("censored(t, status) ~ x", "weibull"),
    ("weighted(y, n) ~ x", "gaussian"),
    ("c(k, n, hit) ~ x", "multinomial"),
]


def normal(name="a", *shape):
    return pm.Normal(name, shape=shape or None)


def scale(name="s"):
    return pm.HalfNormal(name)


def line():
    return normal() + normal("b") * X


def correlated():
    factor = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0]
    effects = pm.Deterministic("u", pt.dot(factor, normal("z", 2, 6)).T)
    return pm.Normal("y", effects[G, 0] + effects[G, 1] * X, 1, observed=Y)


def labelled():
    pm.modelcontext(None).add_coords({"county": list("abcdef"), "row": range(N)})
    effects = pm.Normal("u", normal(), scale(), dims="county")
    return pm.Normal("y", effects[pm.Data("g", G, dims="row")], 1, observed=Y, dims="row")


def hilbert():
    gp = pm.gp.HSGP([5], c=2, cov_func=pm.gp.cov.ExpQuad(1, ls=pm.LogNormal("ls")))
    return pm.Normal("y", gp.prior("f", X[:, None]), 1, observed=Y)


MODELS = {
    "linear": lambda: pm.Normal("y", line(), scale(), observed=Y),
    "matrix": lambda: pm.Normal("y", pm.Data("X", DESIGN) @ normal("b", 2), scale(), observed=Y),
    "student": lambda: pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), mu=line(), observed=Y),
    "logistic": lambda: pm.Bernoulli("y", logit_p=line(), observed=HIT),
    "binomial": lambda: pm.Binomial("y", COUNT + 4, pm.math.invlogit(line()), observed=COUNT),
    "poisson": lambda: pm.Poisson("y", pt.exp(line()), observed=COUNT),
    "negative": lambda: pm.NegativeBinomial("y", mu=pt.exp(line()), alpha=scale(), observed=COUNT),
    "zeros": lambda: pm.ZeroInflatedPoisson("y", pm.Beta("p", 2, 2), scale(), observed=COUNT),
    "gamma": lambda: pm.Gamma("y", scale(), pt.exp(line()), observed=np.exp(Y)),
    "weibull": lambda: pm.Weibull("y", scale(), pt.exp(line()), observed=np.exp(Y)),
    "quantile": lambda: pm.AsymmetricLaplace("y", q=0.3, mu=line(), b=scale(), observed=Y),
    "centred": lambda: pm.Normal("y", pm.Normal("u", 0, scale(), shape=6)[G], 1, observed=Y),
    "non-centred": lambda: pm.Normal("y", (scale() * normal("z", 6))[G], 1, observed=Y),
    "zero-sum": lambda: pm.Normal("y", pm.ZeroSumNormal("u", scale(), shape=6)[G], 1, observed=Y),
    "correlated": correlated,
    "labelled": labelled,
    "schools": lambda: pm.Normal("y", normal() + scale() * normal("z", 8), 2, observed=Y[:8]),
    "censored": lambda: pm.Censored(
        "y", pm.Normal.dist(line()), lower=None, upper=1, observed=Y.clip(max=1)
    ),
    "truncated": lambda: pm.TruncatedNormal("y", line(), lower=-9, observed=Y),
    "ordered": lambda: pm.OrderedLogistic(
        "y", normal() * X, pt.cumsum(pm.HalfNormal("c", shape=2)), observed=RANK
    ),
    "categorical": lambda: pm.Categorical("y", logit_p=DESIGN @ normal("b", 2, 3), observed=RANK),
    "multinomial": lambda: pm.Multinomial(
        "y", 5, pm.Dirichlet("p", np.ones(3)), observed=RNG.multinomial(5, [0.2, 0.3, 0.5], N)
    ),
    "mixture": lambda: pm.NormalMixture("y", pm.Dirichlet("w", [1, 1]), normal("m", 2), observed=Y),
    "multivariate": lambda: pm.MvNormal("y", normal("m", 2), scale() * np.eye(2), observed=DESIGN),
    "missing": lambda: pm.Normal("y", line(), 1, observed=np.where(Z > 0.9, np.nan, Y)),
    "change point": lambda: pm.Poisson(
        "y",
        pt.switch(pm.DiscreteUniform("at", 0, N) >= np.arange(N), scale(), scale("later")),
        observed=COUNT,
    ),
    "autoregression": lambda: pm.AR("y", normal("r", 1), init_dist=pm.Normal.dist(), observed=Y),
    "volatility": lambda: pm.Normal(
        "y", 0, pt.exp(pm.GaussianRandomWalk("v", sigma=0.1, shape=N)), observed=Y
    ),
    "hilbert": hilbert,
    "custom": lambda: pm.CustomDist("y", line(), logp=lambda y, mu: -abs(y - mu), observed=Y),
}
SHORT = {"draws": 20, "tune": 10, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
SHORT["compute_convergence_checks"] = False


def bambi_fits(formula, family):
    # Bambi cannot store these log-likelihoods itself, and PyMC can if nothing is centred.
    by_pymc, link = (
        str(formula).startswith(("censored", "weighted")),
        "log" if family == "wald" else None,
    )
    model = bmb.Model(formula, DATA, family=family, link=link, center_predictors=not by_pymc)
    fit = model.fit(**SHORT)
    if by_pymc:
        stored = pm.compute_log_likelihood(fit.copy(), model=model.backend.model, progressbar=False)
        return model, fit, stored
    return model, fit, model.compute_log_likelihood(fit, inplace=False)


def pymc_fits(build):
    with pm.Model() as model:
        build()
        fit = pm.sample(**SHORT)
        return model, fit, pm.compute_log_likelihood(fit.copy(), progressbar=False)


def outcome(call):
    try:
        return call().se
    except bij.InputError as error:
        return f"refused: {str(error)[:70]}"


def gradients(fit, model, groups):
    try:
        notes = bij.ij(
            fit, model=model, gradients=True, groups="all" if groups == "found" else None
        ).notes
    except bij.InputError:
        return "gradients: refused"
    doubts = [note for note in notes if "gradients" in note and "divide" not in note]
    return " ".join(doubts) or "gradients: used"


def main(pattern):
    cases = {f"{family}: {text}": (bambi_fits, text, family) for text, family in FORMULAS}
    cases |= {name: (pymc_fits, build) for name, build in MODELS.items()}
    for name in filter(re.compile(pattern).search, cases):
        make, *arguments = cases[name]
        model, fit, stored = make(*arguments)
        found = outcome(lambda: bij.ij(fit, model=model))  # noqa: B023
        if not isinstance(found, str):
            np.testing.assert_allclose(found, bij.ij(stored).se[found.index], rtol=1e-5, atol=1e-10)
        grouped = outcome(lambda: bij.ij(fit, model=model, groups="all"))  # noqa: B023
        texts = [each if isinstance(each, str) else "agrees" for each in (found, grouped)]
        groups = "none" if "no group effects" in texts[1] else texts[1].replace("agrees", "found")
        print(f"{name}: {texts[0]}; groups: {groups}; {gradients(fit, model, groups)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    with pytensor.config.change_flags(cxx=""):
        main(sys.argv[1] if len(sys.argv) > 1 else "")
