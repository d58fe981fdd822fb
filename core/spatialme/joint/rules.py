"""Rules for integrating against a standard normal density."""

from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from itertools import product

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from spatialme.numerics import Array

ORDERS = (3, 5, 7, 10, 14, 20, 28, 40, 56, 80)
_MOST_NODES = 1024


@cache
def nodes(order: int, dimensions: int) -> tuple[Array, Array]:
    """Return the nodes (dimensions, count), and the logs of their weights over the density, less its constant.

    The rule is the product of Gauss and Hermite's. Where that would be too large, it is a symmetric set of Sobol's
    points with the right covariance.
    """
    if order**dimensions <= _MOST_NODES:
        points, weights = roots_hermitenorm(order)
        grid = np.array(list(product(range(order), repeat=dimensions)), dtype=np.intp).T
        points, log_weights = points[grid], np.log(weights / weights.sum())[grid].sum(axis=0)
    else:
        half = ndtri(import_module("scipy.stats").qmc.Sobol(dimensions, seed=0).random(_MOST_NODES // 2).T)
        points = np.hstack([half, -half])
        points = np.linalg.solve(np.linalg.cholesky(points @ points.T / _MOST_NODES), points)
        log_weights = np.full(_MOST_NODES, -np.log(_MOST_NODES))
    return points, log_weights + np.sum(points**2, axis=0) / 2


@dataclass(frozen=True)
class Rule:
    """It has this many nodes along the outcome's effect, and along each of the `dimensions` of the covariates."""

    dimensions: int
    outcome: int = ORDERS[0]
    covariate: int = ORDERS[0]

    def finer(self) -> list[list["Rule"]]:
        """Return the finer rules along the outcome's effect, and those along the covariates, where there are any."""
        outcomes = [replace(self, outcome=order) for order in ORDERS if order > self.outcome]
        orders = [order for order in ORDERS if order > self.covariate and 1 < order**self.dimensions <= _MOST_NODES]
        return [rules for rules in (outcomes, [replace(self, covariate=order) for order in orders]) if rules]
