"""A measurement with the mean eta and the variance dispersion / size."""

import numpy as np

from spatialme.families.base import Distribution
from spatialme.families.links import Identity
from spatialme.numerics import Array


class Gaussian(Distribution):
    link = Identity()
    dispersion_name = "row_variance"

    def log_constant(self, y: Array, size: Array, dispersion: float) -> Array:
        return -np.log(2 * np.pi * dispersion / size) / 2

    def log_kernel(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        return -((y - eta) ** 2) * (size / dispersion / 2)

    def score(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        return (y - eta) * (size / dispersion)

    def weight(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        return np.ones_like(eta) * (size / dispersion)

    def dispersion_score(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        return ((y - eta) ** 2 * size / dispersion - 1) / (2 * dispersion)

    def variance(self, size: Array, eta: Array, dispersion: float) -> Array:
        return np.ones_like(eta) * (dispersion / size)

    def draw(self, size: Array, eta: Array, dispersion: float, rng: np.random.Generator) -> Array:
        return np.asarray(eta + np.sqrt(dispersion / size) * rng.standard_normal(len(eta)))


FAMILY = Gaussian()
