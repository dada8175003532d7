"""The methods paragraph of a report, and the works that it cites."""

import re
from collections.abc import Iterator

import numpy as np

from bayes_ij.core.places import Neighbours
from bayes_ij.errors import counted
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.estimates import estimate
from bayes_ij.posterior.presentation import ERROR_NAMES, is_upper_bound, shared_names
from bayes_ij.posterior.result import IJResult, analysis_of

# Keyed by the way in which the paragraph cites them.
_WORKS = {
    "Bell and McCaffrey 2002": "Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in "
    "standard errors for linear regression with multi-stage samples. Survey Methodology 28(2), "
    "169-181.",
    "Cameron, Gelbach and Miller 2011": "Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2011). "
    "Robust inference with multiway clustering. Journal of Business & Economic Statistics 29(2), "
    "238-249. doi:10.1198/jbes.2010.07136.",
    "Conley 1999": "Conley, T. G. (1999). GMM estimation with cross sectional dependence. Journal "
    "of Econometrics 92(1), 1-45.",
    "Driscoll and Kraay 1998": "Driscoll, J. C. and Kraay, A. C. (1998). Consistent covariance "
    "matrix estimation with spatially dependent panel data. Review of Economics and Statistics "
    "80(4), 549-560. doi:10.1162/003465398557825.",
    "Giordano and Broderick 2023": "Giordano, R. and Broderick, T. (2023). The Bayesian "
    "infinitesimal jackknife for variance. arXiv:2305.06466.",
    "Lazarus et al. 2018": "Lazarus, E., Lewis, D. J., Stock, J. H. and Watson, M. W. (2018). HAR "
    "inference: recommendations for practice. Journal of Business & Economic Statistics 36(4), "
    "541-559. doi:10.1080/07350015.2018.1506926.",
    "Marra and Wood 2012": "Marra, G. and Wood, S. N. (2012). Coverage properties of confidence "
    "intervals for generalized additive model components. Scandinavian Journal of Statistics "
    "39(1), 53-74.",
    "Müller and Watson 2022": "Müller, U. K. and Watson, M. W. (2022). Spatial correlation robust "
    "inference. Econometrica 90(6), 2901-2935.",
    "Newey and West 1987": "Newey, W. K. and West, K. D. (1987). A simple, positive semi-definite, "
    "heteroskedasticity and autocorrelation consistent covariance matrix. Econometrica 55(3), "
    "703-708. doi:10.2307/1913610.",
    "Peng, Mentch and Stefanski 2022": "Peng, W., Mentch, L. and Stefanski, L. (2022). Bias, "
    "consistency, and alternative perspectives of the infinitesimal jackknife. Statistica Sinica "
    "preprint SS-2022-0131. doi:10.5705/ss.202022.0131.",
    "Pustejovsky and Tipton 2018": "Pustejovsky, J. E. and Tipton, E. (2018). Small-sample methods "
    "for cluster-robust variance estimation and hypothesis testing in fixed effects models. "
    "Journal of Business & Economic Statistics 36(4), 672-683. doi:10.1080/07350015.2016.1247004.",
    "Thompson 2011": "Thompson, S. B. (2011). Simple formulas for standard errors that cluster by "
    "both firm and time. Journal of Financial Economics 99(1), 1-10.",
    "Vehtari et al. 2021": "Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. "
    "(2021). Rank-normalization, folding, and localization: an improved R-hat for assessing "
    "convergence of MCMC (with discussion). Bayesian Analysis 16(2), 667-718. "
    "doi:10.1214/20-BA1221.",
    "Vehtari et al. 2024": "Vehtari, A., Simpson, D., Gelman, A., Yao, Y. and Gabry, J. (2024). "
    "Pareto smoothed importance sampling. Journal of Machine Learning Research 25(72), 1-58. "
    "arXiv:1507.02646.",
}
_DESIGN_SENTENCES = {
    "unit_dim": "Observations were summed into units along {}.",
    "cluster": "Observations were grouped into clusters by {}.",
    "strata": "Units were treated as sampled within the strata given by {}.",
    "fpc": "Each stratum's variance was corrected for its finite population ({}).",
    "lonely_psu": "Strata with one unit were treated as by the option {} of R's survey package.",
    "base_weights": "The log-likelihood carried the survey weights ({}).",
    "replicate_weights": "The variance came from replicate weights ({}), with each replicate's "
    "estimate approximated to first order.",
    "subpopulation": "The model was fitted to a subpopulation ({}), and all units of the design "
    "were counted.",
    "freq_weights": "Each observation stands for as many identical ones as {} gives.",
    "cluster_log_prior": "To approximate the error under new groups, each cluster's log prior "
    "density ({}) was added to its log-likelihood; this is an extension made by bayes-ij.",
    "groups": "To approximate the error under new groups, each outermost group was one unit, and "
    "the log prior density of any effects inside it was added to its log-likelihood; this is an "
    "extension made by bayes-ij.",
}
# A density or arithmetic, which the name of a stored variable does not hold.
_LINE = re.compile(r"_l(u?p[dm]f|c?cdf)\s*\(|[*^]")


def methods_paragraph(result: IJResult, ci_prob: float, method: str, tested: bool = False) -> str:
    """What was done to this result, in words that can go into a paper."""
    analysis = analysis_of(result)
    about = analysis.about
    sentences = [
        "Frequentist standard errors of the posterior means were estimated with the Bayesian "
        "infinitesimal jackknife (IJ; Giordano and Broderick 2023, Algorithm 3), as implemented in "
        f"bayes-ij {about.version}, from {counted(result.n_draws, 'posterior draw')} in "
        f"{counted(result.n_chains, 'chain')} and the log-likelihood of {about.heading}."
    ]
    if _LINE.search(about.log_lik):
        sentences.append(f"The log-likelihood was computed from the draws as {about.log_lik}.")
    sentences += [
        sentence.format(about.options[option])
        for option, sentence in _DESIGN_SENTENCES.items()
        if option in about.options
    ]
    sentences += [*_dependence(analysis), about.question, *_corrections(analysis)]
    sentences += [*_jackknife(analysis), _intervals(analysis, ci_prob, method)]
    if tested:
        sentences.append(
            "Tests refer the Wald statistic to Hotelling's T-squared distribution with those "
            "degrees of freedom, combined over the restrictions, after the manner of the "
            "small-sample test for regression (Pustejovsky and Tipton 2018)."
        )
    sentences += [
        f"Monte Carlo errors come from resampling {counted(len(analysis.ij.blocks), 'block')} of "
        "consecutive draws.",
        "Convergence was checked with the bulk effective sample size"
        f"{' and the rank-normalised R-hat' if result.n_chains > 1 else ''} (Vehtari et al. 2021).",
    ]
    return " ".join(sentences)


def _dependence(analysis: Analysis) -> Iterator[str]:
    variance = analysis.ij.variance
    time = variance.time
    if isinstance(variance.coupling, Neighbours):
        yield (
            "Correlation between places was allowed for by Bartlett weights up to a distance of "
            f"{variance.coupling.cutoff:g} (Conley 1999)."
        )
    elif "location" in analysis.about.options:
        yield (
            "Correlation between places was allowed for by projecting the IJ scores on the leading "
            "eigenvectors of a spatial correlation matrix "
            "(after Müller and Watson 2022), with t critical values."
        )
    elif time is not None:
        how = (
            f"the equal-weighted cosine estimator, with {counted(time.n_cosines, 'cosine')} "
            "(Lazarus et al. 2018)"
            if time.lags is None
            else f"Bartlett weights over {counted(time.lags, 'lag')} (Newey and West 1987)"
        )
        yield (
            "The IJ scores of any observations that share a period were summed, as is done for "
            "panels (Driscoll and Kraay 1998), and correlation between periods was allowed for by "
            f"{how}."
        )
        if len(variance.ways) > 1:
            yield (
                "The variance by clusters was added, less that of each cluster's own nearby "
                "periods (Thompson 2011)."
            )
    elif len(variance.ways) > 1:
        kind = "two-way" if len(variance.ways) == 2 else "multiway"
        yield (
            f"The variance is {kind}: the sum of the variances by each kind of cluster, less what "
            "they count twice (Cameron, Gelbach and Miller 2011). The robust variance was kept at "
            "or above the largest one-way variance."
        )


def _corrections(analysis: Analysis) -> Iterator[str]:
    debiasing = (
        "leaves out the product of each block of draws with itself, which removes the upward Monte "
        "Carlo bias of the plain IJ variance, a bias that is known from bagging (Peng, Mentch and "
        "Stefanski 2022)."
    )
    if not analysis.has_robust:
        yield f"The debiased error, an extension made by bayes-ij, {debiasing}"
        return
    yield (
        f"The robust error is an extension made by bayes-ij. It {debiasing} It then corrects for "
        "the units' leverage, and has effective degrees of freedom. Both corrections are estimated "
        "from the draws, and for least squares they approximate the CR2 error and its "
        "Satterthwaite degrees of freedom (Bell and McCaffrey 2002)."
    )
    if analysis.has_total:
        yield (
            "The total error, another extension, adds to the robust variance the prior's share of "
            "the posterior variance, which is the mean squared bias from shrinkage if the truth is "
            "like a draw from the prior, as is done for additive models (Marra and Wood 2012)."
        )
    if is_upper_bound(analysis, "robust").any():
        yield "Where the draws could not tell a variance from zero, an upper bound is given (<)."


def _jackknife(analysis: Analysis) -> Iterator[str]:
    if analysis.left_out is None:
        return
    yield (
        "The leave-one-unit-out jackknife was approximated from the same draws by "
        "Pareto-smoothed importance sampling (Vehtari et al. 2024), with no refit."
    )
    if n_extrapolated := int(analysis.left_out.extrapolated.sum()):
        yield (
            f"For {counted(n_extrapolated, 'unit')} beyond its reach, the shift was "
            "extrapolated with a normal approximation, an extension made by bayes-ij."
        )


def _intervals(analysis: Analysis, ci_prob: float, method: str) -> str:
    names = analysis.draws.names
    shown = names.isin(shared_names(analysis)) & ~analysis.draws.is_constant
    dfs = np.broadcast_to(estimate(analysis, method).df, len(names))[shown if shown.any() else ...]
    ends = dict.fromkeys(f"{round(df, int(df < 10)):,.10g}" for df in (dfs.min(), dfs.max()))
    return (
        f"Intervals are {100 * ci_prob:g}% t intervals from {ERROR_NAMES[method]}, with "
        f"{' to '.join(ends)} degree{'s' * (list(ends) != ['1'])} of freedom."
    )


def references(paragraph: str) -> list[str]:
    return [work for citation, work in _WORKS.items() if citation in paragraph]
