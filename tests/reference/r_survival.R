# Writes r_survival.csv and r_survival.json. Run from this folder: Rscript r_survival.R
# The effects are strong, the hazard rises and falls, times are tied, and half of the rows enter late.
library(survival)
set.seed(1)
n <- 600
d <- data.frame(w = round(rnorm(n), 2), z = rbinom(n, 1, 0.4), area = sample(30, n, TRUE))
time <- 20 * sqrt(expm1(rexp(n) / exp(d$w - 0.8 * d$z)))
end <- runif(n, 10, 60)
d$stop <- ceiling(pmin(time, end))
d$event <- as.integer(time <= end)
d$entry <- sample(0:15, n, TRUE) * rbinom(n, 1, 0.5)
d <- d[d$stop > d$entry, ]
d$coarse <- ceiling(d$stop / 12)
# Cohorts that differ in the covariate join and leave all at once.
d$cohort_entry <- 20 * (d$w > 0.3 & d$stop > 20)
write.csv(d, "r_survival.csv", row.names = FALSE)

described <- function(fit) list(call = deparse1(fit$call), estimate = as.list(coef(fit)), se = sqrt(diag(vcov(fit))))
late <- coxph(Surv(entry, stop, event) ~ w + z, d)
at <- data.frame(w = quantile(d$w, c(0.1, 0.9)), z = mean(d$z))
jsonlite::write_json(list(
  R = R.version.string,
  plain = described(coxph(Surv(stop, event) ~ w + z, d)),
  late = described(late),
  cohorts = described(coxph(Surv(cohort_entry, stop, event) ~ w + z, d)),
  clustered = described(coxph(Surv(entry, stop, event) ~ w + z, d, cluster = area)),
  coarse = described(coxph(Surv(coarse, event) ~ w + z, d)),
  survival_at_20 = as.vector(summary(survfit(late, at), times = 20)$surv)
), "r_survival.json", auto_unbox = TRUE, digits = NA, pretty = TRUE)
