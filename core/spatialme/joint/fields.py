"""The joint model's parameters, packed into one vector on scales that suit an optimiser."""

from dataclasses import dataclass

import numpy as np

from spatialme.numerics import Array, Mask

# Variances are FLOOR + _KNEE expm1(u) for u >= 0, in standardised units: log-like when large, and able to
# reach their boundary. The floor keeps the noise invertible and is reported as zero.
FLOOR = 1e-9
_KNEE = 0.02


def to_variance(u: Array) -> Array:
    return FLOOR + _KNEE * np.expm1(u)


def variance_slope(u: Array) -> Array:
    return _KNEE * np.exp(u)


def from_variance(variance: Array | float) -> Array:
    return np.asarray(np.log1p(np.asarray(variance) / _KNEE))


@dataclass(frozen=True)
class Unpacked:
    """For m = 1 + p fields, the outcome's first.

    `transform` (m, m) takes (Y, W) to fields with independent spatial effects: its first row is (1, -b),
    and the rest is unit lower triangular. There, the nuggets have covariance
    `nugget_root` diag(`nuggets`) `nugget_root`'. `error_scales` (p) multiply each error pattern.
    """

    thetas: Array
    spatial: Array
    nuggets: Array
    transform: Array
    nugget_root: Array
    error_scales: Array
    means: Array

    @property
    def nugget_covariance(self) -> Array:
        return (self.nugget_root * self.nuggets) @ self.nugget_root.T


class Layout:
    """Where each parameter sits in the vector. `means` is empty where they are profiled out."""

    def __init__(self, p: int, shared: bool, mean_count: int) -> None:
        self.p, self.m = p, p + 1
        pairs = p * (p - 1) // 2
        sizes = [p, 1 if shared or p == 0 else 2, self.m, self.m, pairs, pairs, p, mean_count]
        self.size = sum(sizes)
        parts = np.split(np.arange(self.size), np.cumsum(sizes)[:-1])
        self.slopes, self.thetas, self.spatial, self.nuggets = parts[:4]
        self.spatial_links, self.nugget_links, self.log_errors, self.means = parts[4:]
        self.theta_of_field = np.minimum(np.arange(self.m), len(self.thetas) - 1)
        rows, columns = np.tril_indices(p, -1)
        self.below = (rows + 1, columns + 1)

    def idle(self, vector: Array) -> Mask:
        """The ranges and correlations that have no effect, because their variance is zero."""
        idle = np.zeros(self.size, dtype=bool)
        idle[self.thetas] = np.bincount(self.theta_of_field, vector[self.spatial]) < 1e-8
        idle[self.nugget_links] = vector[self.nuggets][self.below[1]] < 1e-8
        idle[self.spatial_links] = vector[self.spatial][self.below[1]] < 1e-8
        return idle

    def unpack(self, vector: Array) -> Unpacked:
        transform, root = np.eye(self.m), np.eye(self.m)
        transform[0, 1:] = -vector[self.slopes]
        transform[self.below] = vector[self.spatial_links]
        root[self.below] = vector[self.nugget_links]
        return Unpacked(
            thetas=vector[self.thetas][self.theta_of_field],
            spatial=to_variance(vector[self.spatial]),
            nuggets=to_variance(vector[self.nuggets]),
            transform=transform,
            nugget_root=root,
            error_scales=np.exp(vector[self.log_errors]),
            means=vector[self.means].reshape(self.m, -1),
        )
