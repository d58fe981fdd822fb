# The two stages as two mgcv calls, of the ranks that spatialme uses.
source("timing.R")
suppressMessages(library(mgcv))
q1 <- max(20, min(nrow(d) %/% 4, 150))
q2 <- round(1.2 * q1)
threads <- as.integer(Sys.getenv("OMP_NUM_THREADS"))
stage <- function(formula, d) {
  if (task == "bam") bam(formula, data = d, discrete = TRUE, nthreads = threads) else gam(formula, data = d)
}
report(function() {
  d$smooth <- fitted(stage(w ~ s(x, y, k = q2), d))
  coef(stage(outcome ~ smooth + s(x, y, k = q1), d))[["smooth"]]
})
