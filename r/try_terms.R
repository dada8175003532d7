# Runs write_for_ij on every kind of term, for the table in docs/from-r.md:
#   Rscript r/try_terms.R OUT [PATTERN]
# Each model that is written gets a folder in OUT. Compiling the brms models takes some minutes.
suppressMessages({library(rstanarm); library(brms)})
source("r/write_for_ij.R")
arguments <- c(commandArgs(trailingOnly = TRUE), "")
if (dir.exists("/usr/include/boost")) rstan::rstan_options(boost_lib = "/usr/include")

set.seed(1)
d <- data.frame(g = sample(rep(1:25, 4)), x = rnorm(100), z = runif(100), w = runif(100, 0.3, 3))
d <- transform(d, t = ave(g, g, FUN = seq_along), y = x + rnorm(25)[g] + rnorm(100), h = g %% 5 + 1,
               k = rpois(100, 3), rank = sample(1:4, 100, TRUE), cut = rbinom(100, 1, 0.2))
d <- transform(d, y2 = y + rnorm(100), case = as.integer(t == 1), n = k + 4L)
gaps <- transform(d, x = replace(x, 1:5, NA))
ring <- function(n) 1 * (abs(outer(1:n, 1:n, "-")) %in% c(1, n - 1)) + matrix(0, n, n, dimnames = list(1:n, 1:n))
known <- list(A = diag(25) + 0.3 * ring(25), W = ring(25), M = ring(100) / 2, V = diag(100))

# A model that will be refused need not be sampled.
b <- function(formula, ..., data = d) brm(formula, data, data2 = known, chains = 2, iter = 500, seed = 1, refresh = 0, ...)
a <- function(f, ...) f(..., data = d, chains = 2, iter = 1000, seed = 1, refresh = 0)
models <- alist(
  brms_cosy = b(y ~ x + cosy(t, g)),
  brms_ar_cov = b(y ~ x + ar(t, g, cov = TRUE)),
  brms_arma_cov = b(y ~ x + arma(t, g, cov = TRUE), prior = prior(normal(0, 0.5), class = "ma")),
  brms_ar = b(y ~ x + ar(t, g)),
  brms_cosy_poisson = b(k ~ x + cosy(t, g), family = poisson(), empty = TRUE),
  brms_sar = b(y ~ x + sar(M), empty = TRUE),
  brms_fcor = b(y ~ x + fcor(V), empty = TRUE),
  brms_mi = b(bf(y ~ mi(x)) + bf(x | mi() ~ 1) + set_rescor(FALSE), data = gaps, empty = TRUE),
  brms_me = b(y ~ me(x, z), empty = TRUE),
  brms_car = b(y ~ x + car(W, gr = g, type = "icar")),
  brms_gr_cov = b(y ~ x + (1 | gr(g, cov = A))),
  brms_smooth_gp_mo = b(y ~ s(x, k = 5) + gp(z, k = 5, c = 1.25) + mo(rank)),
  brms_weights_cens_trunc = b(bf(y | weights(w) + cens(cut) + trunc(lb = -8) ~ x, sigma ~ z)),
  brms_se_mm = b(y | se(w, sigma = TRUE) ~ x + (1 | mm(g, h))),
  brms_cs = b(rank ~ cs(x), family = acat()),
  brms_nonlinear = b(bf(y ~ a * exp(c * z) + x, a + c ~ 1, nl = TRUE),
                     prior = prior(normal(0, 1), nlpar = "a") + prior(normal(0, 1), nlpar = "c")),
  brms_multivariate = b(bf(k | trials(n) ~ x, family = binomial()) + bf(n | rate(w) ~ x, family = poisson())),
  brms_rescor = b(bf(mvbind(y, y2) ~ x) + set_rescor(TRUE)),
  brms_mixture = b(y ~ x, family = mixture(gaussian, gaussian), prior = prior(normal(0, 2), class = "b", dpar = "mu1")),
  stan_glm = a(stan_glm, y ~ x),
  stan_glm_weights = stan_glm(y ~ x, weights = w, data = d, chains = 2, refresh = 0),
  stan_glm_weights_offset = stan_glm(y ~ x, weights = w, offset = z, data = d, chains = 2, refresh = 0),
  stan_lmer_weights = stan_lmer(y ~ x + (1 | g), weights = w, data = d, chains = 2, refresh = 0),
  stan_glm_poisson_weights = stan_glm(k ~ x, poisson, weights = w, data = d, chains = 2, refresh = 0),
  stan_glm.nb = stan_glm.nb(k ~ x + offset(z), data = d, chains = 2, refresh = 0),
  stan_lm = stan_lm(y ~ x + z, prior = R2(0.5, "mean"), data = d, chains = 2, refresh = 0),
  stan_lmer = stan_lmer(y ~ x + (1 | h / g / cut), data = d, chains = 2, refresh = 0),
  stan_gamm4 = stan_gamm4(y ~ s(x, k = 5), data = d, chains = 2, refresh = 0),
  stan_gamm4_random = stan_gamm4(y ~ s(x, k = 5), random = ~ (1 | g), data = d, chains = 1, iter = 200, refresh = 0),
  stan_polr = stan_polr(factor(rank) ~ x + z, prior = R2(0.2, "mean"), data = d, chains = 2, refresh = 0),
  stan_clogit = stan_clogit(case ~ x, strata = g, data = d[order(d$g), ], chains = 2, refresh = 0),
  stan_mvmer = stan_mvmer(list(y ~ x + (1 | g), y2 ~ x + (1 | g)), data = d, chains = 1, iter = 100, refresh = 0)
)
for (name in grep(arguments[2], names(models), value = TRUE)) {
  folder <- file.path(arguments[1], name)
  dir.create(folder, recursive = TRUE, showWarnings = FALSE)
  outcome <- tryCatch({
    capture.output(fit <- suppressMessages(suppressWarnings(eval(models[[name]]))))
    saveRDS(fit, file.path(folder, "fit.rds"))
    suppressMessages(write_for_ij(fit, d, folder = folder))
    "written"
  }, error = conditionMessage)
  cat(name, ": ", outcome, "\n", sep = "")
}
