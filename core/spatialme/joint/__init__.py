"""The joint model of an outcome and its error-prone covariates: latent fields on places, seen by observations.

A `model` is a list of `terms`, which turn a vector of parameters into `quantities`. The `likelihood` of the
`observations` is exact where all is `gaussian`, and otherwise comes from `propagation` with `quadrature`. One `search`
maximises its `objective`, for the `maximum` and along each `profile`. `summary` and `predictions` report the fit.
"""
