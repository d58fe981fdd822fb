"""The joint model of an outcome and its error-prone covariates: latent fields on places, seen by observations.

`fields` has the parameters, `observations` the data, and `likelihood` their density. `model` sets a problem up,
`starts` and `search` (or `em`) find the maximum, and `summary` and `predictions` report it.
"""
