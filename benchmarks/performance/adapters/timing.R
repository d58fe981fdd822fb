# Shared by the R adapters. `fit` returns the slope.
arguments <- commandArgs(trailingOnly = TRUE)
task <- arguments[1]
d <- read.csv(arguments[2])
report <- function(fit) {
  slope <- NA
  seconds <- replicate(as.integer(arguments[3]), system.time(slope <<- fit())[["elapsed"]])
  cat(sprintf('{"seconds": %.6f, "slope": %.10g}\n', median(seconds), slope))
}
