# Outside figures for FactorGMM's "fivu" and "qld", by R's gmm (Debian's r-cran-gmm).
#
# From this folder, `Rscript factor_gmm.R` writes factor_panel.csv and cases/factor_gmm.json.
# The moments follow sections 3.2 and 3.3.1 of Juodis and Sarafidis (2014), and the weights
# docs/factors.md. gmm() ends each search, and gives the covariances and Hansen's test.

library(gmm)

N <- 200
last <- 5 # the paper's T
truth <- c(0.4, 0.6)
factors <- cbind(c(1.5, -1, 0.5, 2, -0.5, 1), c(-1, 0.5, 1.5, 0.5, 1.5, -1)) # periods 0 to T

# x is strictly exogenous, and correlated with the loadings. y1 has one factor, and y2 both.
set.seed(1)
noise <- function() matrix(rnorm(N * (last + 1)), N)
loadings <- matrix(rnorm(2 * N), N)
x <- round(loadings %*% matrix(rnorm(2 * (last + 1)), 2) + noise(), 3)
response <- function(L) {
  y <- truth[2] * x + loadings[, 1:L, drop = FALSE] %*% t(factors[, 1:L]) + noise() / 2
  for (t in 1:last) y[, t + 1] <- y[, t + 1] + truth[1] * y[, t]
  round(y, 3)
}
responses <- list(response(1), response(2))
panel <- data.frame(
  id = rep(1:N, each = last + 1), year = 0:last,
  x = c(t(x)), y1 = c(t(responses[[1]])), y2 = c(t(responses[[2]]))
)
write.csv(panel, "factor_panel.csv", row.names = FALSE, quote = FALSE)

# One row for each entity: y_0 to y_T, then x_1 to x_T.
errors <- function(theta, data) {
  data[, 1 + 1:last] - theta[1] * data[, 1:last] - theta[2] * data[, last + 1 + 1:last]
}
instruments <- function(data) data[, -(last + 1)]

# BFGS alone crawls in the criterion's flat valleys, so Newton steps bring it near a minimum.
approach <- function(means, start, weight) {
  jacobian <- function(f, params) {
    sapply(seq_along(params), function(k) {
      step <- 1e-4 * (seq_along(params) == k)
      (f(params + step) - f(params - step)) / 2e-4
    })
  }
  criterion <- function(params) drop(means(params) %*% weight %*% means(params))
  gradient <- function(params) 2 * drop(means(params) %*% weight %*% jacobian(means, params))
  hessian <- function(params) 2 * crossprod(chol(weight) %*% jacobian(means, params))
  near <- nlminb(start, criterion, gradient, hessian)$par
  nlminb(near, criterion, gradient, function(params) jacobian(gradient, params))$par
}

# Two steps. `spread` is the covariance over periods that the first-step weight assumes.
# Each step keeps the lowest minimum that it reaches from `starts`.
two_steps <- function(moments, data, starts, pairs, spread) {
  z <- instruments(data)[, pairs$instrument]
  descend <- function(start, weight, vcov) {
    gmm(
      moments, data, approach(function(params) colMeans(moments(params, data)), start, weight),
      weightsMatrix = weight, vcov = vcov, centeredVcov = FALSE, method = "BFGS",
      control = list(reltol = 1e-16, maxit = 200, ndeps = rep(1e-5, length(start)))
    )
  }
  minimise <- function(weight, vcov) {
    fits <- lapply(starts, descend, weight, vcov)
    fit <- fits[[which.min(sapply(fits, function(fit) fit$objective))]]
    stopifnot(fit$algoInfo$convergence == 0)
    fit
  }
  first <- minimise(solve(crossprod(z) / N * spread[pairs$period, pairs$period]), "iid")
  list(first, minimise(solve(crossprod(moments(coef(first), data)) / N), "TrueFixed"))
}

# The searches start from the truth. With two factors and x taken as predetermined, the second step
# of FIVU has a lower minimum near this point, which FactorGMM found and these searches did not.
rival_theta <- c(-0.2, -0.5)
rival_factors <- cbind(c(0.1, -0.1, 1.2, 1.6, 0.9), c(2.2, 0.5, 0, -0.1, -0.06))

estimate <- function(L, strict) {
  data <- cbind(responses[[L]], x[, -1])
  # The first period in which each instrument is valid, and so the moments.
  valid_from <- c(1:last, if (strict) rep(1, last) else 1:last)
  pairs <- expand.grid(instrument = seq_along(valid_from), period = 1:last)
  pairs <- pairs[pairs$period >= valid_from[pairs$instrument], ]
  early <- 1:(last - L)
  late <- (last - L + 1):last

  free_factors <- function(params) matrix(params[2 + seq_len((last - L) * L)], ncol = L)
  true_factors <- factors[-1, 1:L, drop = FALSE]
  normalised <- function(f, rows) f %*% solve(f[rows, ])

  # FIVU: E[z u_t] = f_t' g. The identity stands in the last row of F, and with two factors in the
  # first too. An instrument of the last period alone then has no g for the first factor.
  fixed <- c(seq_len(L - 1), last)
  has_g <- outer(valid_from, late, "<=")
  all_factors <- function(params) {
    f <- matrix(0, last, L)
    f[fixed, ] <- diag(L)
    f[-fixed, ] <- free_factors(params)
    f
  }
  fivu <- function(params, data) {
    g <- matrix(0, length(valid_from), L)
    g[has_g] <- tail(params, sum(has_g))
    products <- instruments(data)[, pairs$instrument] * errors(params, data)[, pairs$period]
    products - rep((g %*% t(all_factors(params)))[as.matrix(pairs)], each = N)
  }
  start_fivu <- function(theta, f) {
    f <- normalised(f, fixed)
    products <- crossprod(instruments(data), errors(theta, data)) / N
    g <- matrix(0, length(valid_from), L)
    for (j in seq_along(valid_from)) {
      valid <- valid_from[j]:last
      g[j, has_g[j, ]] <- qr.solve(f[valid, has_g[j, ], drop = FALSE], products[j, valid])
    }
    c(theta, f[-fixed, ], g[has_g])
  }
  starts <- list(start_fivu(truth, true_factors))
  if (L == 2 && !strict) starts[[2]] <- start_fivu(rival_theta, rival_factors)
  by_fivu <- two_steps(fivu, data, starts, pairs, diag(last))

  # QLD: E[z D u] = 0, where D = (I, F*) removes the factors.
  kept <- pairs[pairs$period %in% early, ]
  difference <- function(early_factors) cbind(diag(last - L), -early_factors)
  qld <- function(params, data) {
    differenced <- errors(params, data) %*% t(difference(free_factors(params)))
    instruments(data)[, kept$instrument] * differenced[, kept$period]
  }
  starts <- list(c(truth, normalised(true_factors, late)[early, ]))
  pilot <- normalised(all_factors(coef(by_fivu[[1]])), late)[early, ]
  by_qld <- two_steps(qld, data, starts, kept, tcrossprod(difference(pilot)))
  list(fivu = by_fivu, qld = by_qld)
}

entry <- function(fit, method, L, strict, steps) {
  named <- function(values) sprintf('{"L.y%d": %.8g, "x": %.8g}', L, values[1], values[2])
  expect <- sprintf('"params": %s, "bse": %s', named(coef(fit)), named(sqrt(diag(vcov(fit)))))
  if (steps == 2) {
    hansen <- specTest(fit)$test[1]
    expect <- sprintf('%s, "hansen": %.8g, "overid_df": %d', expect, hansen, fit$df)
  }
  paste0(
    sprintf('{"id": "rgmm_%s_%d_%s_%dstep", ', method, L, if (strict) "exog" else "pred", steps),
    sprintf('"source": "R gmm %s, by factor_gmm.R", ', packageVersion("gmm")),
    '"data": "factor_panel", "entity": "id", "time": "year", "model": "FactorGMM", ',
    sprintf('"formula": "y%d ~ L.y%d + %s", ', L, L, if (strict) "x" else "pred(x)"),
    sprintf('"options": {"method": "%s", "n_factors": %d}, ', method, L),
    sprintf('"fit": {"steps": %d, "cov_type": "%s"},\n', steps, c("robust", "nonrobust")[steps]),
    sprintf('  "expect": {%s}}', expect)
  )
}

entries <- c()
for (L in 1:2) {
  for (strict in c(FALSE, TRUE)) {
    fits <- estimate(L, strict)
    for (method in names(fits)) {
      for (steps in 1:2) {
        entries <- c(entries, entry(fits[[method]][[steps]], method, L, strict, steps))
      }
    }
  }
}
writeLines(c("[", paste(entries, collapse = ",\n"), "]"), "cases/factor_gmm.json")
