# Writes r_areas.csv and r_areas.json. Run from this folder: Rscript r_areas.R
# The outcomes are simulated, on North Carolina's counties and their share of non-white births.
library(glmmTMB)
set.seed(1)
nc <- read.csv("nc_sids.csv")
field <- t(chol(exp(-as.matrix(dist(nc[c("x", "y")])) / 80))) %*% rnorm(100)
nc$effect <- 0.5 * field[, 1] + rnorm(100, sd = 0.3)
d <- nc[rep(1:100, sample(1:7, 100, replace = TRUE)), ]
n <- nrow(d)
d <- data.frame(id = d$id, x = d$x, y = d$y, w = round(d$pnw74, 4), z = round(rnorm(n), 3), size = sample(2:20, n, TRUE),
                se = round(runif(n, 0.2, 1), 2), effect = d$effect)
linear <- -1 + 1.5 * d$w + 0.4 * d$z + d$effect
d$measure <- round(linear + rnorm(n, sd = 2 / sqrt(d$size)), 3)
d$count <- rpois(n, d$size * exp(linear))
d$events <- rbinom(n, d$size, plogis(linear))
d$event <- rbinom(n, 1, plogis(linear))
d$effect <- NULL
write.csv(d, "r_areas.csv", row.names = FALSE, quote = FALSE)

d$position <- numFactor(d$x, d$y)
d$map <- factor(1)
mixed <- function(outcome, spatial = TRUE, ...) {
  effects <- if (spatial) "(1 | id) + exp(position + 0 | map)" else "(1 | id)"
  start <- if (spatial) list(theta = log(c(0.3, 0.5, 80)))
  fit <- glmmTMB(as.formula(paste(outcome, "w + z +", effects)), d, start = start, ...)
  # logLik() gives NA where a variance is on its boundary.
  list(coef = unname(fixef(fit)$cond), se = unname(sqrt(diag(vcov(fit)$cond))), logLik = -fit$fit$objective)
}
plain <- function(fit, covariance = vcov(fit)) list(coef = unname(coef(fit)), se = unname(sqrt(diag(covariance))))
clustered <- function(fit) plain(fit, sandwich::vcovCL(fit, cluster = d$id, type = "HC1"))
weighted <- lme4::lmer(measure ~ w + z + (1 | id), d, weights = size, REML = TRUE)
meta <- metafor::rma(measure, sei = se, mods = ~ w + z, data = d, control = list(threshold = 1e-10))
jsonlite::write_json(list(
  R = R.version.string,
  gaussian = mixed("measure ~"),
  poisson = mixed("count ~ offset(log(size)) +", family = poisson),
  binomial = mixed("cbind(events, size - events) ~", family = binomial),
  binary = mixed("event ~", family = binomial),
  poisson_without_map = mixed("count ~ offset(log(size)) +", FALSE, family = poisson),
  weighted_without_map = list(coef = unname(lme4::fixef(weighted)), se = sqrt(diag(as.matrix(vcov(weighted))))),
  weighted_lm = plain(lm(measure ~ w + z, d, weights = size)),
  clustered_lm = clustered(lm(measure ~ w + z, d, weights = size)),
  clustered_glm = clustered(glm(event ~ w + z, binomial, d, control = glm.control(epsilon = 1e-14))),
  meta_regression = plain(meta)
), "r_areas.json", auto_unbox = TRUE, digits = NA, pretty = TRUE)
