# Writes r_censored.json. Run from this folder: Rscript r_censored.R
# Each suppressed count has the probability of its range, from R's distribution functions.
fit <- function(x, hidden, shown, in_range) {
  deviance <- function(b) {
    eta <- b[1] + b[2] * x
    -sum(shown(eta)[!hidden]) - sum(log(in_range(eta)[hidden]))
  }
  start <- optim(c(0, 0), deviance, control = list(reltol = 1e-15, maxit = 5000))$par
  best <- optim(start, deviance, method = "BFGS", control = list(reltol = 1e-15, ndeps = c(1e-6, 1e-6)))
  list(coef = best$par, se = sqrt(diag(solve(optimHess(best$par, deviance)))), logLik = -best$value)
}
case <- read.csv("../cases/models/suppressed-counts.csv")
count <- suppressWarnings(as.numeric(case$c))
nc <- read.csv("nc_sids.csv")
risk <- function(eta) plogis(eta - 6)
binomial <- fit(
  nc$pnw74, nc$SID74 %in% 1:4, function(eta) dbinom(nc$SID74, nc$BIR74, risk(eta), log = TRUE),
  function(eta) pbinom(4, nc$BIR74, risk(eta)) - pbinom(0, nc$BIR74, risk(eta))
)
binomial$coef[1] <- binomial$coef[1] - 6
jsonlite::write_json(list(
  R = R.version.string,
  poisson = fit(
    case$w, is.na(count), function(eta) dpois(count, case$E * exp(eta), log = TRUE),
    function(eta) ppois(9, case$E * exp(eta))
  ),
  binomial = binomial
), "r_censored.json", auto_unbox = TRUE, digits = NA, pretty = TRUE)
