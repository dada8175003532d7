"""Private. The experiments behind `bayes-ij reproduce`.

The study `a-b` is the module `a_b`, or `a_b.experiment` if it takes several files. It has
`run(study: Study) -> Report`.
"""

STUDIES = {
    "coverage": "Intervals for a regression slope, with few clusters or unequal variances",
    "priors": "The total error where the prior matters",
    "new-groups": "Errors under new groups in hierarchical models",
    "dependent": "Panels, time series and joint tests",
    "averages": "Average effects, whose rows are a sample too",
    "places": "Rows on a map, with spatial correlation",
    "poisson": "Poisson random effects, against simulated truth",
    "arm": "The 56 textbook models of Gelman and Hill",
    "pilots": "Crossed random effects with few levels",
    "bats": "Survival of bats from capture histories",
    "election": "A forecast of the 2016 US presidential election",
    "singular": "A degenerate mode, where the sandwich fails",
    "quantile": "Bayesian quantile regression",
    "fdp": "The finite Dirichlet process posterior against HC0",
    "remainder": "Sandwich, jackknife and bootstrap for a cross-fitted estimator",
    "bagging": "Variance estimates for bagged ensembles",
}
