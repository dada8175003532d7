# Saves a brms or rstanarm fit for bayes-ij: draws.csv, with the draws and their log-likelihood,
# and table.csv, with the rows that were fitted. docs/from-r.md lists what it does with each term.
#
# data:   the data frame that the model was given
# counts: the name of a column of weights that count identical rows
write_for_ij <- function(fit, data, counts = NULL, folder = ".") {
  is_brms <- inherits(fit, "brmsfit")
  if (is_brms) refuse_brms_terms(fit) else refuse_rstanarm_models(fit)
  data <- as.data.frame(data)[rownames(model.frame(fit)), , drop = FALSE]
  # A conditional logit has one term for each stratum, in the order of their levels.
  if (inherits(fit, "clogit")) data <- data.frame(stratum = seq_len(ncol(rstantools::log_lik(fit))))
  draws <- as.data.frame(posterior::as_draws_df(as.array(fit)))
  ll <- if (is_brms) brms_log_lik(fit) else rstantools::log_lik(fit)
  if (ncol(ll) != nrow(data) || anyNA(ll)) {
    refuse("log_lik() does not give one value for each row of this model")
  }
  if (is_brms) {
    # The draws alone do not show that these groups are correlated.
    for (group in unique(fit$ranef$group[nzchar(fit$ranef$cov)])) {
      draws[[paste0("correlated_", group)]] <- 1
    }
  } else {
    draws$lp__ <- c(as.array(fit$stanfit, pars = "log-posterior"))
    ll <- as_weighted_in_fit(fit, ll, draws)
  }
  if (!is.null(counts)) ll <- sweep(ll, 2, data[[counts]], "/")
  colnames(ll) <- sprintf("log_lik[%d]", seq_len(ncol(ll)))
  write.csv(cbind(draws, ll), file.path(folder, "draws.csv"), row.names = FALSE)
  write.csv(data, file.path(folder, "table.csv"), row.names = FALSE)
}

refuse <- function(...) stop("Not written: ", ..., ".", call. = FALSE)

# The calls of any of these functions in a brms model's formulas.
brms_calls <- function(fit, names) {
  found <- function(x) {
    if (is.call(x) && deparse(x[[1]])[1] %in% names) return(list(x))
    if (is.call(x) || is.list(x)) do.call(c, lapply(unname(as.list(x)), found))
  }
  forms <- if (is.null(fit$formula$forms)) list(fit$formula) else fit$formula$forms
  found(lapply(forms, function(f) list(f$formula, f$pforms, attr(f$formula, "autocor"))))
}

has_joint_residuals <- function(fit) {
  arma <- brms_calls(fit, c("ar", "ma", "arma"))
  length(brms_calls(fit, c("cosy", "unstr"))) > 0 ||
    any(vapply(arma, function(call) isTRUE(eval(call)$cov), TRUE))
}

refuse_brms_terms <- function(fit) {
  if (length(brms_calls(fit, c("sar", "fcor")))) {
    refuse("with sar() or fcor() all rows have one joint density, so there are no independent ",
           "units. Fit the model without that term, and tell bayes-ij how the rows depend")
  }
  if (length(brms_calls(fit, c("mi", "me")))) {
    refuse("with mi() or me(), log_lik() lacks a part of each row's likelihood. Impute first, ",
           "or write the whole log-likelihood yourself")
  }
  is_plain <- identical(fit$family$family, "gaussian") && !length(brms_calls(fit, "se")) &&
    !length(fit$formula$pforms$sigma)
  if (has_joint_residuals(fit) && !is_plain) {
    refuse("correlated residuals are handled only in a Gaussian model with one sigma. Fit the ",
           "model without that term, and give its groups as --cluster")
  }
}

# With correlated residuals, log_lik() gives each row given all of the others, and those terms add
# up to no likelihood. Each row given the earlier ones of its group does.
brms_log_lik <- function(fit) {
  if (!has_joint_residuals(fit)) return(rstantools::log_lik(fit))
  message("The residuals are correlated: give their groups as --cluster, or else --time.")
  prep <- brms::prepare_predictions(fit)
  residuals <- -sweep(brms::get_dpar(prep, "mu"), 2, prep$data$Y)
  ll <- residuals
  for (draw in seq_len(nrow(ll))) {
    for (group in seq_along(prep$ac$begin_tg)) {
      rows <- prep$ac$begin_tg[group]:prep$ac$end_tg[group]
      factor <- prep$dpars$sigma[draw] * t(chol(residual_correlation(prep, draw, length(rows))))
      z <- forwardsolve(factor, residuals[draw, rows])
      ll[draw, rows] <- dnorm(z, log = TRUE) - log(diag(factor))
    }
  }
  if (length(prep$old_order)) ll[, prep$old_order] else ll
}

# In units of sigma^2, as brms defines each structure.
residual_correlation <- function(prep, draw, size) {
  ac <- prep$ac
  if (!is.null(ac$cortime)) refuse("unstr() is not handled. Use cosy(), or leave the term out")
  if (!is.null(ac$cosy)) return(ac$cosy[draw] + diag(1 - ac$cosy[draw], size))
  ar <- if (is.null(ac$ar)) 0 else ac$ar[draw]
  ma <- if (is.null(ac$ma)) 0 else ac$ma[draw]
  lagged <- (1 + ar * ma) * (ar + ma) * ar^(seq_len(size - 1) - 1)
  toeplitz(c(1 + ma^2 + 2 * ar * ma, lagged) / (1 - ar^2))
}

refuse_rstanarm_models <- function(fit) {
  if (inherits(fit, "stanmvreg")) {
    refuse("log_lik() of stan_mvmer and stan_jm is not the whole likelihood of a row")
  }
  if (identical(fit$stan_function, "stan_gamm4") && !is.null(fit$call$random)) {
    refuse("log_lik() of stan_gamm4(random = ) is not the likelihood that was fitted. Fit the ",
           "model with brms")
  }
}

# In rstanarm 2.21 a Gaussian stan_glm ignores its weights, and other Gaussian models with weights
# count only half of log(sigma). log_lik() knows of neither. The sampler's own log density shows
# which likelihood was fitted.
as_weighted_in_fit <- function(fit, ll, draws) {
  weights <- fit$weights
  is_gaussian <- is.list(fit$family) && identical(fit$family$family, "gaussian")
  if (!is_gaussian || length(weights) != ncol(ll) || all(weights == 1)) return(ll)
  misfit <- function(terms) var(draws$lp__ - rowSums(terms))
  halved <- ll + outer(log(draws$sigma), weights) / 2
  if (misfit(halved) < misfit(ll)) ll <- halved
  used <- weights > 0
  unweighted <- sweep(rstantools::log_lik(fit)[, used, drop = FALSE], 2, weights[used], "/")
  if (is.null(fit$glmod$reTrms$Zt) && misfit(unweighted) < misfit(ll)) {
    refuse("this fit ignored its weights, although log_lik() applies them. Fit it with brms")
  }
  if (identical(ll, halved)) {
    warning("rstanarm fitted these weights with half of log(sigma), so its sigma is about 1.4 ",
            "times too large. The errors are those of that fit.", call. = FALSE)
  }
  ll
}
