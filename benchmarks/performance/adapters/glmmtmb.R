# The nearest model that glmmTMB fits at this size: an intercept and an AR(1) for each area, and no neighbours.
source("timing.R")
library(glmmTMB)
d$year <- factor(d$year)
terms <- c("w", intersect(c("jsa", "price"), names(d)), "year", "offset(log(expected))", "(1 | id)", "ar1(year + 0 | id)")
report(function() fixef(glmmTMB(reformulate(terms, "outcome"), d, family = poisson))$cond[["w"]])
