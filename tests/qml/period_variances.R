# The figures of test_likelihood_reference.py for period_variances=True, from lavaan 0.6-14.
# Run from the project's root as: Rscript tests/qml/period_variances.R
# Each likelihood is written as a structural equation model of one row per entity.
library(lavaan)

wide <- function(name, entity, columns) {
  data <- read.csv(file.path("dynpanel", "datasets", name))
  data$t <- data$year - min(data$year)
  data <- data[c(entity, "t", columns)]
  reshape(data, direction = "wide", idvar = entity, timevar = "t", sep = "")
}

report <- function(title, model, data, labels) {
  fit <- function(se) {
    lavaan(
      paste(model, collapse = "\n"), data, meanstructure = TRUE, fixed.x = TRUE, ceq.simple = TRUE,
      information = "observed", se = se
    )
  }
  robust <- fit("robust.huber.white")
  stopifnot(lavInspect(robust, "converged"))
  column <- function(fitted, name) {
    table <- parameterEstimates(fitted)
    table[[name]][match(labels, table$label)]
  }
  figures <- cbind(column(robust, "est"), column(robust, "se"), column(fit("standard"), "se"))
  cat(title, sprintf("llf %.15g", logLik(robust)), sep = "\n")
  cat(sprintf('"%s": (%.9g, %.9g, %.9g),\n', labels, figures[, 1], figures[, 2], figures[, 3]),
      sep = "")
}

# Fixed effects, with time effects: n ~ L.n + w + k in first differences. The differenced errors
# have the variances s_t + s_t-1, and the covariances -s_t-1.
firms <- wide("snmesp.csv", "firm", c("n", "w", "k"))
for (v in c("n", "w", "k")) {
  firms[paste0("d", v, 1:7)] <- 10 * (firms[paste0(v, 1:7)] - firms[paste0(v, 0:6)])
}
t <- 2:7
report("Fixed effects, data times 10", c(
  paste("dn1 ~ 1 +", paste0(rep(c("dw", "dk"), each = 7), 1:7, collapse = " + ")),
  sprintf("dn%d ~ 1 + lag * dn%d + w * dw%d + k * dk%d", t, t - 1, t, t),
  "dn1 ~~ initial * dn1",
  sprintf("u%d =~ 1 * dn%d + -1 * dn%d", 2:6, 2:6, 3:7),
  sprintf("u%d ~~ s%d * u%d", 2:6, 2:6, 2:6),
  "dn7 ~~ s7 * dn7",
  "u1 =~ 1 * dn1 + -1 * dn2",
  "u1 ~~ s1 * u1",
  "total := initial + s1"
), firms, c("lag", "w", "k", "total", paste0("s", 1:7)))

# Random effects, with time effects: lwage ~ L.lwage + uncorr(wks) | ed.
people <- wide("wages.csv", "id", c("lwage", "wks", "ed"))
people[paste0("y", 0:6)] <- 10 * (people[paste0("lwage", 0:6)] - 6)
people[paste0("x", 0:6)] <- (people[paste0("wks", 0:6)] - 47) / 10
people$f <- people$ed0 - 13
t <- 1:6
report("Random effects, lwage times 10 and wks over 10", c(
  paste("y0 ~ 1 + f +", paste0("x", 0:6, collapse = " + ")),
  sprintf("y%d ~ 1 + lag * y%d + wks * x%d + ed * f", t, t - 1, t),
  paste("effect =~", paste0("1 * y", t, collapse = " + ")),
  "effect ~~ alpha * effect + covariance * y0",
  "y0 ~~ initial * y0",
  sprintf("y%d ~~ s%d * y%d", t, t, t)
), people, c("lag", "wks", "ed", "alpha", "covariance", "initial", paste0("s", t)))
