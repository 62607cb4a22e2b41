# Writes zero-cells.json. Run it in this folder.
library(metafor)
table <- data.frame(a = c(4, 0, 0, 12, 9, 7), n1 = c(40, 25, 30, 12, 9, 50),
                    c = c(11, 3, 0, 5, 14, 2), n2 = c(44, 27, 21, 15, 14, 48))
measures <- c(log_odds_ratio = "OR", log_risk_ratio = "RR", risk_difference = "RD",
              proportion = "PR", logit_proportion = "PLO")
choices <- list(list(0.5, "only0", FALSE), list(0.25, "all", FALSE), list(0.5, "if0all", TRUE),
                list(0.5, "none", FALSE), list(0, "only0", TRUE), list(0.5, "only0", TRUE))
cases <- list()
for (name in names(measures)) for (choice in choices) {
  counts <- if (grepl("proportion", name)) list(xi = table$a, ni = table$n1) else
    list(ai = table$a, n1i = table$n1, ci = table$c, n2i = table$n2)
  options <- setNames(choice, c("add", "to", "drop00"))
  sizes <- suppressWarnings(do.call(escalc, c(list(measure = measures[[name]]), counts, options)))
  cases[[length(cases) + 1]] <- c(list(measure = name), options, list(yi = c(sizes$yi), vi = sizes$vi))
}
old <- escalc("SMD", m1i = Me, m2i = Mc, sd1i = Se, sd2i = Sc, n1i = Ne, n2i = Nc, data = read.csv("../cases/old-se.csv"))
back <- function(measure, transf, ...) {
  fit <- rma(escalc(measure, ...))
  predict(fit, transf = transf)$pred
}
pooled <- list(
  log = back("OR", exp, ai = table$a, n1i = table$n1, ci = table$c, n2i = table$n2),
  logit = back("PLO", transf.ilogit, xi = table$a, ni = table$n1),
  fisher_z = back("ZCOR", transf.ztor, ri = table$c / 20, ni = table$n1)
)
jsonlite::write_json(list(table = as.list(table), cases = cases, old_se_reml = rma(old)$b[1], pooled = pooled),
                     "zero-cells.json", digits = 13, auto_unbox = TRUE, na = "null")
