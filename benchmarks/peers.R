# The R peers, each in its best form. Usage: Rscript peers.R TASK DATA.csv OUT.csv
# DATA has the columns y, se, study, and (for metafor) set. Seconds go to standard output.
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[2])
rho <- 0.5
seconds <- function(work) { began <- Sys.time(); force(work); as.numeric(Sys.time() - began, units = "secs") }

metafor_fit <- function(rows) {
  rows$id <- seq_len(nrow(rows))
  blocks <- lapply(split(rows$se, rows$study), function(s) rho * outer(s, s) + diag((1 - rho) * s^2, length(s)))
  large <- nrow(rows) > 1000
  fit <- NULL
  # Sparse matrices win on large data and lose on small, so take whichever is faster. Building V is not timed.
  times <- sapply(if (large) TRUE else c(TRUE, FALSE), function(sparse) {
    V <- if (sparse) Matrix::bdiag(blocks) else metafor::bldiag(blocks)
    run <- function() seconds(fit <<- metafor::rma.mv(y, V, random = ~ 1 | study / id, data = rows, sparse = sparse))
    median(replicate(if (large) 1 else if (length(unique(d$set)) > 1) 3 else 15, run()))
  })
  data.frame(seconds = min(times), estimate = fit$b[1], se = fit$se)
}

run_metafor <- function() {
  results <- do.call(rbind, lapply(split(d, d$set), metafor_fit))
  cat(mean(results$seconds))
  results
}

# DATA also has kind and dose. Its errors correlate by 0.6 within a kind, and by 0.3 between kinds.
known_covariance_fit <- function(slope) {
  d$id <- seq_len(nrow(d))
  V <- Matrix::bdiag(lapply(split(d, d$study), function(rows) {
    (0.3 + 0.3 * outer(rows$kind, rows$kind, "==") + diag(0.4, nrow(rows))) * outer(rows$se, rows$se)
  }))
  random <- if (slope) list(~ dose | study, ~ 1 | id) else ~ 1 | study / id
  cat(seconds(fit <- metafor::rma.mv(y, V, mods = ~dose, random = random, struct = "GEN", data = d, sparse = TRUE)))
  data.frame(estimate = fit$b[2], se = fit$se[2])
}
run_covariance <- function() known_covariance_fit(FALSE)
run_slope <- function() known_covariance_fit(TRUE)

run_selmodel <- function() {
  fit <- NULL
  run <- function() seconds(fit <<- metafor::selmodel(metafor::rma(y, sei = se, data = d, method = "ML"), type = "stepfun", steps = 0.025))
  cat(median(replicate(7, run())))
  data.frame(estimate = fit$b[1], se = fit$se)
}

# DATA has the estimates, the candidates, and then the iterations and the seed.
run_bms <- function() {
  set.seed(d$seed[1])
  cat(seconds(fit <- BMS::bms(d[, 1:(ncol(d) - 2)], burn = d$iterations[1] / 10, iter = d$iterations[1], g = "UIP",
                              mprior = "uniform", nmodel = 0, user.int = FALSE)))
  data.frame(probability = coef(fit, order.by.pip = FALSE)[, "PIP"])
}

run_jags <- function() {
  suppressMessages(library(rjags))
  load.module("glm", quiet = TRUE)
  code <- "model {
    for (j in 1:N) { y[j] ~ dnorm(Intercept + eta[study[j]] + slope[j] * u[study[j]], 1 / (sigma_mu^2 + own[j])) }
    for (i in 1:I) { eta[i] ~ dnorm(0, 1 / sigma_eta^2); u[i] ~ dnorm(0, 1) }
    Intercept ~ dnorm(0, 1 / 30^2)
    sigma_eta ~ dnorm(0, 1 / 5^2) T(0,)
    sigma_mu ~ dnorm(0, 1 / 5^2) T(0,)
  }"
  data <- list(y = d$y, study = d$study, slope = sqrt(rho) * d$se, own = (1 - rho) * d$se^2, N = nrow(d), I = max(d$study))
  seeds <- lapply(1:4, function(chain) list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = chain))
  model <- jags.model(textConnection(code), data, seeds, n.chains = 4, n.adapt = 0, quiet = TRUE)
  cat(seconds({
    adapt(model, 400, end.adaptation = TRUE, progress.bar = "none")
    draws <- coda.samples(model, c("Intercept", "sigma_eta", "sigma_mu"), 5000, progress.bar = "none")
  }))
  as.data.frame(as.matrix(draws))
}

run_brms <- function() {
  suppressMessages(library(brms))
  if (!dir.exists(file.path(system.file("include", package = "BH"), "boost"))) rstan::rstan_options(boost_lib = "/usr/include")
  d$own <- sqrt(1 - rho) * d$se
  d$slope <- sqrt(rho) * d$se
  priors <- prior(normal(0, 30), class = Intercept) + prior(normal(0, 5), class = sigma) +
    prior(normal(0, 5), class = sd, group = study, coef = Intercept) +
    prior(constant(1), class = sd, group = study, coef = slope)
  fit <- brm(y | se(own, sigma = TRUE) ~ 1 + (1 + slope || study), d, prior = priors, cores = 2, seed = 1, refresh = 0)
  data.frame(Intercept = as.data.frame(fit)$b_Intercept)
}

write.csv(get(paste0("run_", arguments[1]))(), arguments[3], row.names = FALSE)
