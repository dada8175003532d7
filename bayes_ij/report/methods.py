"""The methods paragraph of a report, and the works that it cites."""

from bayes_ij.errors import counted
from bayes_ij.posterior.result import IJResult, analysis_of
from bayes_ij.report.formats import ERROR_NAMES

# Keyed by the way in which the paragraph cites them.
_WORKS = {
    "Giordano and Broderick 2023": "Giordano, R. and Broderick, T. (2023). The Bayesian "
    "infinitesimal jackknife for variance. arXiv:2305.06466.",
    "Peng, Mentch and Stefanski 2022": "Peng, W., Mentch, L. and Stefanski, L. (2022). Bias, "
    "consistency, and alternative perspectives of the infinitesimal jackknife. Statistica Sinica "
    "preprint SS-2022-0131. doi:10.5705/ss.202022.0131.",
    "Vehtari et al. 2021": "Vehtari, A. et al. (2021). Rank-normalization, folding, and "
    "localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16(2). "
    "doi:10.1214/20-BA1221.",
    "Vehtari et al. 2024": "Vehtari, A. et al. (2024). Pareto smoothed importance sampling. "
    "Journal of Machine Learning Research 25(72). arXiv:1507.02646.",
}
_DESIGN_SENTENCES = {
    "unit_dim": "Observations were summed into units along {}.",
    "cluster": "Observations were grouped into clusters by {}, and each cluster is one unit.",
    "strata": "Units were treated as sampled within the strata given by {}.",
    "freq_weights": "Each observation stands for as many identical ones as {} gives.",
    "cluster_log_prior": "To approximate the error under new groups, each cluster's log prior "
    "density ({}) was added to its log-likelihood; this is an extension made by bayes-ij.",
}


def methods_paragraph(result: IJResult, ci_prob: float, method: str) -> str:
    """What was done to this result, in words that can go into a paper."""
    analysis = analysis_of(result)
    about = analysis.about
    sentences = [
        "Frequentist standard errors of the posterior means were estimated with the Bayesian "
        "infinitesimal jackknife (IJ; Giordano and Broderick 2023, Algorithm 3), as implemented in "
        f"bayes-ij {about.version}, from {counted(result.n_draws, 'posterior draw')} in "
        f"{counted(result.n_chains, 'chain')} and the log-likelihood of each of "
        f"{counted(result.n_units, 'unit')}.",
        *(
            sentence.format(about.options[option])
            for option, sentence in _DESIGN_SENTENCES.items()
            if option in about.options
        ),
        about.question,
        "Monte Carlo errors come from a block bootstrap of the draws, in "
        f"{counted(len(analysis.ij.blocks), 'block')}.",
        "The debiased error leaves out the product of each block with itself, which removes the "
        "upward Monte Carlo bias of the IJ variance; it is an extension made by bayes-ij, and "
        "addresses a bias that is known from bagging (Peng, Mentch and Stefanski 2022).",
    ]
    if (left_out := analysis.left_out) is not None:
        sentences.append(
            "The leave-one-unit-out jackknife was approximated from the same draws by "
            "Pareto-smoothed importance sampling (Vehtari et al. 2024), with no refit."
        )
        if n_extrapolated := int(left_out.extrapolated.sum()):
            sentences.append(
                f"For {counted(n_extrapolated, 'unit')} beyond its reach, the shift was "
                "extrapolated with a normal approximation, an extension made by bayes-ij."
            )
    sentences += [
        f"Intervals are {100 * ci_prob:g}% t intervals from {ERROR_NAMES[method]}, with "
        f"{counted(int(analysis.ij.variance.df), 'degree')} of freedom.",
        "Convergence was checked with the bulk effective sample size"
        f"{' and the rank-normalised R-hat' if result.n_chains > 1 else ''} (Vehtari et al. 2021).",
    ]
    return " ".join(sentences)


def references(paragraph: str) -> list[str]:
    return [work for citation, work in _WORKS.items() if citation in paragraph]
