# Writes moderators.json and effect-sizes.json. Needs metafor, clubSandwich and jsonlite.
suppressMessages({library(metafor); library(clubSandwich)})
d <- read.csv("../../bayes2sre/data/examples/assink2016.csv")
d$row <- seq_len(nrow(d))
d$arm <- c("a", "b", "c")[d$row %% 3 + 1]
d$team <- d$row %% 7
d$region <- d$study %% 5
d$yi <- d$yi + 0.3 * sin(d$team) + 0.4 * cos(2 * d$region)
V <- vcalc(vi, cluster = study, obs = row, rho = 0.5, data = d)
fit <- function(random, mods, ...) rma.mv(yi, V, mods = mods, random = random, data = d, control = list(rel.tol = 1e-12, sing.tol = 1e-14), ...)

plain <- fit(~ 1 | study / row, ~ arm + year + pubstatus)
sets <- list(arm = 2:3, `year + pubstatus` = 4:5, all = 2:5)
pairs <- rbind(c(0, 1, 0, 0, 0), c(0, 0, 1, 0, 0), c(0, -1, 1, 0, 0))
means <- cbind(c(0, 1, 0), c(0, 0, 1), mean(d$year), mean(d$pubstatus))
robust <- linear_contrast(plain, vcov = "CR2", contrasts = pairs)
predicted <- function(p) list(estimate = p$pred, se = p$se, prediction_lower = p$pi.lb)
levels <- lapply(c(REML = "REML", ML = "ML"), function(method) {
  m <- fit(list(~ 1 | study / row, ~ 1 | team, ~ 1 | region), ~ year, method = method)
  list(beta = unname(coef(m)), se = m$se, sds = sqrt(m$sigma2), log_likelihood = as.numeric(logLik(m)),
       team = as.list(ranef(m)$team[1:2]), region = as.list(ranef(m)$region[1:2]),
       pooled = predicted(predict(m, mean(d$year))))
})
jsonlite::write_json(list(
  wald = lapply(sets, function(s) with(anova(plain, btt = s), list(statistic = QM, p = QMp))),
  htz = lapply(sets, function(s) with(Wald_test(plain, constrain_zero(s), "CR2", test = "HTZ"), list(statistic = Fstat, df_denominator = df_denom, p = p_val))),
  contrasts = with(anova(plain, X = pairs), list(estimate = c(Xb), se = se, p = pval)),
  robust_contrasts = list(se = robust$SE, lower = robust$CI_L),
  means = predicted(predict(plain, means)),
  scenario = predicted(predict(plain, c(mean(d$arm == "b"), mean(d$arm == "c"), max(d$year), 1))),
  levels = levels), "moderators.json", digits = 9, auto_unbox = TRUE)

e <- data.frame(a = c(4, 0, 12, 0, 9), c = c(11, 5, 7, 0, 20), n1 = c(123, 30, 12, 15, 400), n2 = c(139, 31, 14, 18, 380),
                m1 = c(5.1, 3, 0.4, 12, 7), m2 = c(4.2, 3.5, 0.9, 11, 7), s1 = c(1, 2, 0.3, 4, 2), s2 = c(1.5, 2.2, 0.5, 3, 1),
                r = c(0.3, -0.8, 0, 0.55, 0.02), t = c(2.1, -3, 0.2, 0, 8))
both <- function(x) list(yi = c(x$yi), vi = x$vi)
counts <- lapply(c(log_odds_ratio = "OR", log_risk_ratio = "RR", risk_difference = "RD"), function(m) both(escalc(m, ai = a, ci = c, n1i = n1, n2i = n2, data = e)))
means <- lapply(c(hedges_g = "SMD", mean_difference = "MD", log_response_ratio = "ROM"), function(m) both(escalc(m, m1i = m1, m2i = m2, sd1i = s1, sd2i = s2, n1i = n1, n2i = n2, data = e)))
others <- list(fisher_z = both(escalc("ZCOR", ri = r, ni = n1, data = e)), partial_correlation = both(escalc("PCOR", ti = t, ni = n1 + 4, mi = rep(3, 5), data = e)))
jsonlite::write_json(c(list(table = as.list(e)), counts, means, others), "effect-sizes.json", digits = 12)
