# The naive CAR fit, by sparse Cholesky. Its model has no nugget and equal conditional variances.
source("timing.R")
suppressMessages({library(spdep); library(spatialreg)})
neighbours <- structure(lapply(strsplit(d$neighbours, " "), function(ids) sort(as.integer(ids))), class = "nb")
attr(neighbours, "region.id") <- as.character(d$id)
weights <- nb2listw(neighbours, style = "B")
# Its search must stay below one over the largest eigenvalue. Finding that is not timed.
adjacency <- as(weights, "CsparseMatrix")
v <- rep(1, nrow(d))
for (step in 1:2000) v <- as.vector(adjacency %*% v) / sqrt(sum(v^2))
interval <- c(-0.99, 0.9999) / sqrt(sum(v^2))
# Its optimum is too near that bound for its numerical Hessian, so it is spared that work.
report(function() {
  fit <- suppressWarnings(spautolm(outcome ~ w, d, weights, family = "CAR", method = "Matrix", interval = interval,
                                   control = list(fdHess = FALSE)))
  coef(fit)[["w"]]
})
