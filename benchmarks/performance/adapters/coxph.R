# Cox's model with a Gaussian frailty for each area, and no neighbours.
source("timing.R")
library(survival)
report(function() {
  coef(coxph(Surv(outcome, event) ~ w + age + sex + frailty(id, distribution = "gaussian"), d))[["w"]]
})
