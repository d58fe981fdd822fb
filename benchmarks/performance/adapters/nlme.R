source("timing.R")
library(nlme)
report(function() {
  coef(gls(outcome ~ w, d, correlation = corExp(form = ~ x + y, nugget = TRUE), method = "ML"))[["w"]]
})
