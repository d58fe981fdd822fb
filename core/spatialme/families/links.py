"""How a row's linear predictor eta sets its mean, and how much a row of each size says of eta."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import logit

from spatialme.families.exponentials import bounded_exp, expit
from spatialme.numerics import Array


class Link(ABC):
    @abstractmethod
    def predictor(self, risk: Array) -> Array:
        """Return the eta at which a unit of exposure has this mean."""

    @abstractmethod
    def risk(self, eta: Array) -> Array:
        """Return the mean of a unit of exposure."""

    @abstractmethod
    def risk_slope(self, eta: Array) -> Array:
        """Return the derivative of `risk`."""

    @abstractmethod
    def start(self, observed: Array, size: Array) -> Array:
        """Return a finite eta that all but reproduces each outcome."""


class Identity(Link):
    def predictor(self, risk: Array) -> Array:
        return risk

    def risk(self, eta: Array) -> Array:
        return eta

    def risk_slope(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def start(self, observed: Array, size: Array) -> Array:
        return observed


class Log(Link):
    def predictor(self, risk: Array) -> Array:
        return np.log(risk)

    def risk(self, eta: Array) -> Array:
        return bounded_exp(eta)

    def risk_slope(self, eta: Array) -> Array:
        return self.risk(eta)

    def start(self, observed: Array, size: Array) -> Array:
        return np.log((observed + 0.5) / size)


class Logit(Link):
    def predictor(self, risk: Array) -> Array:
        return np.asarray(logit(risk))

    def risk(self, eta: Array) -> Array:
        return expit(eta)

    def risk_slope(self, eta: Array) -> Array:
        odds = bounded_exp(-np.abs(eta))
        return np.asarray(odds / (1 + odds) ** 2)

    def start(self, observed: Array, size: Array) -> Array:
        return np.log((observed + 0.5) / (size - observed + 0.5))
