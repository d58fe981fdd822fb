"""The Gaussian likelihood of one response with a spatial effect and a nugget, its coefficients profiled out.

For design X and response y with covariance S, the deviance (-2 log-likelihood) is

    ML:    n log 2 pi + log|S| + y'Py
    REML:  (n - q) log 2 pi + log|S| + log|X'S^-1 X| + y'Py,    P = S^-1 - S^-1 X (X'S^-1 X)^-1 X'S^-1.

It depends on the data only through [X, Y]' S^-1 [X, Y], so one factorisation serves every response that is
a combination of the columns of Y. `spatial_iv` relies on that to refit at many trial slopes.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack

from spatialme.errors import NumericalError
from spatialme.numerics import Array
from spatialme.regression import newton
from spatialme.spatial.structure import Factor, Structure, not_positive_definite

TIGHT = 1e-3
_LOG_BOUNDS = (-24.0, 14.0)
_RATIO_STARTS = np.array([-4.0, -1.2, 0.7, 2.8])
# Starts whose deviance is this close to the best may belong to a better optimum.
_RIVAL_MARGIN = 3.0
_NEGLIGIBLE = 2e-6


@dataclass(frozen=True)
class Fixed:
    """Parameters that are not estimated, and known error variances that add to the nugget."""

    theta: float | None = None
    spatial_variance: float | None = None
    nugget: float | None = None
    errors: Array | None = None


@dataclass(frozen=True)
class Components:
    theta: float
    spatial_variance: float
    nugget: float


class Profile:
    """The likelihood surface for a design (intercept first) and the columns of `responses`. `ceiling` caps theta."""

    def __init__(
        self, structure: Structure, design: Array, responses: Array, reml: bool, fixed: Fixed, ceiling: float = np.inf
    ) -> None:
        self.structure, self.reml, self.fixed = structure, reml, fixed
        self.bounds = structure.bounds[0], min(structure.bounds[1], ceiling)
        self.design, self.responses = design, responses
        self.q: int = design.shape[1]
        self.freedom: int = structure.n - self.q * reml
        # An orthonormal basis keeps the cross-products well conditioned, whatever the columns' origins.
        basis, self.triangle = np.linalg.qr(np.hstack([design, responses]))
        self.basis: Array = np.ascontiguousarray(basis)
        self._constant = 2 * reml * float(np.log(np.abs(self.triangle.diagonal()[: self.q])).sum())
        # With nothing fixed that sets a scale, the overall scale is profiled out too.
        self.scale_free = fixed.errors is None and not fixed.spatial_variance and not fixed.nugget
        self._unit = 1.0 if self.scale_free else float(self.triangle[-1, -1] ** 2 / structure.n)
        # Which of theta, the spatial variance and the nugget the search moves.
        self.free = [
            fixed.theta is None and fixed.spatial_variance != 0,
            fixed.spatial_variance is None and not self.scale_free,
            fixed.nugget is None and not (self.scale_free and fixed.spatial_variance == 0),
        ]
        self._low = np.array([self.bounds[0], _LOG_BOUNDS[0], _LOG_BOUNDS[0]])[self.free]
        self._high = np.array([self.bounds[1], _LOG_BOUNDS[1], _LOG_BOUNDS[1]])[self.free]
        self._terms: dict[tuple[bool, Components], tuple[float, Array] | None] = {}
        self._centres: list[Array] = []

    def components(self, point: Array) -> Components:
        values, fixed = iter(point.tolist()), self.fixed
        theta, *logs = (next(values) if free else 0.0 for free in self.free)
        spatial, nugget = (self._unit * math.exp(value) for value in logs)
        return Components(
            theta if fixed.theta is None else fixed.theta,
            spatial * self.structure.unit_variance if fixed.spatial_variance is None else fixed.spatial_variance,
            nugget if fixed.nugget is None else fixed.nugget,
        )

    def factor(self, at: Components, rough: bool = False) -> Factor:
        structure = self.structure.rough() if rough else self.structure
        noise = at.nugget if self.fixed.errors is None else at.nugget + self.fixed.errors
        return structure.factor_one(at.theta, at.spatial_variance, noise)

    def terms(self, at: Components, rough: bool = False) -> tuple[float, Array] | None:
        """The determinant terms, and the upper Cholesky factor of the basis's cross-products."""
        key = (rough and self.structure.rough() is not self.structure, at)
        if key not in self._terms:
            self._terms[key] = None
            try:
                factor = self.factor(at, rough)
            except NumericalError:
                return None
            root, failed = lapack.dpotrf(factor.gram(self.basis))
            if not failed:
                restricted = 2 * float(np.log(root.diagonal()[: self.q]).sum()) if self.reml else 0.0
                self._terms[key] = factor.log_determinant + restricted + self._constant, root
        return self._terms[key]

    def squares(self, root: Array, contrast: Array) -> float:
        """y'Py for y = responses @ contrast."""
        q = self.q
        white = root[q:, q:] @ (self.triangle[q:, q:] @ contrast)
        return max(float(white @ white), 1e-300)

    def deviance(self, contrast: Array, at: Components, rough: bool = False, scale: float | None = None) -> float:
        """At `at` times `scale`, which is profiled out if it is free and not given. Infinite where singular."""
        terms = self.terms(at, rough)
        if terms is None:
            return np.inf
        return terms[0] + float(self._misfit(self.squares(terms[1], contrast), scale))

    def _misfit(self, squares: Array | float, scale: float | None) -> Array | float:
        variance = scale or (squares / self.freedom if self.scale_free else 1.0)
        misfit: Array | float = self.freedom * np.log(2 * np.pi * variance) + squares / variance
        return misfit

    def best_scale(self, contrast: Array, at: Components, rough: bool = False) -> float:
        return self.squares(self.root(at, rough), contrast) / self.freedom if self.scale_free else 1.0

    def root(self, at: Components, rough: bool = False) -> Array:
        terms = self.terms(at, rough)
        if terms is None:
            raise not_positive_definite()
        return terms[1]

    def at_point(self, contrast: Array, point: Array, rough: bool = False) -> float:
        return self.deviance(contrast, self.components(point), rough)

    @cached_property
    def grid(self) -> Array:
        """Starting points: (thetas, nugget ratios, free parameters)."""
        thetas = self.structure.starts if self.free[0] else [0.0]
        ratios = _RATIO_STARTS if any(self.free[1:]) else [0.0]
        shifts = [0.0 if self.scale_free else float(np.logaddexp(0, ratio)) for ratio in ratios]
        points = [[[theta, -s, r - s] for r, s in zip(ratios, shifts, strict=True)] for theta in thetas]
        return np.array(points)[:, :, self.free]

    def coarse(self, contrast: Array) -> Array:
        determinants, roots = self._grid_terms
        q = self.q
        squares = np.sum((roots[..., q:, q:] @ (self.triangle[q:, q:] @ contrast)) ** 2, axis=-1) + 1e-300
        return np.asarray(determinants + self._misfit(squares, None))

    @cached_property
    def _grid_terms(self) -> tuple[Array, Array]:
        singular = np.inf, np.eye(len(self.triangle))
        terms = [[self.terms(self.components(point), rough=True) or singular for point in row] for row in self.grid]
        return np.array([[cell[0] for cell in row] for row in terms]), np.array(
            [[cell[1] for cell in row] for row in terms]
        )

    def fit(self, contrast: Array, tolerance: float = TIGHT) -> "ProfileFit":
        """The best optimum found from each promising valley of a coarse profile."""
        values = self.coarse(contrast)
        rough = self.structure.rough() is not self.structure
        optima = [self._descend(contrast, self.grid[cell], tolerance, rough) for cell in valleys(values)]
        best = min(optima, key=lambda optimum: optimum.value)
        return self._finish(contrast, self._descend(contrast, best.point, tolerance) if rough else best, tolerance)

    def refit(self, contrast: Array, tolerance: float) -> "ProfileFit":
        """For a response near earlier ones: resume from the best optimum so far, unless the grid beats it."""
        start = min(self._centres, key=partial(self.at_point, contrast), default=None)
        if start is None or self.coarse(contrast).min() < self.at_point(contrast, start, rough=True):
            return self.fit(contrast, tolerance)
        return self._finish(contrast, self._descend(contrast, start, tolerance), tolerance)

    def _descend(self, contrast: Array, start: Array, tolerance: float, rough: bool = False) -> newton.Optimum:
        objective = partial(self.at_point, contrast, rough=rough)
        return newton.minimise(objective, start, self._low, self._high, 0.05 if rough else tolerance)

    def _finish(self, contrast: Array, optimum: newton.Optimum, tolerance: float) -> "ProfileFit":
        if not np.isfinite(optimum.value):
            raise not_positive_definite()
        if not any(optimum.centre is centre for centre in self._centres):
            self._centres.append(optimum.centre)
        at, fixed = self.components(optimum.point), self.fixed
        # Logs never reach zero, so compare with the boundaries themselves; the simpler model wins a tie.
        rivals = []
        if fixed.spatial_variance is None and fixed.nugget is None:
            rivals.append(self.independent(at))
        if fixed.spatial_variance is None and at.spatial_variance < 1e-3 * self._unit:
            rivals.append(Components(at.theta, 0.0, at.nugget))
        if fixed.nugget is None and at.nugget < 1e-4 * self._unit and tolerance <= TIGHT:
            rivals.append(Components(at.theta, at.spatial_variance, 0.0))
        at = next((r for r in rivals if self.deviance(contrast, r) <= optimum.value + _NEGLIGIBLE), at)
        return ProfileFit(self, contrast, at, optimum)

    def independent(self, at: Components) -> Components:
        """The model without a spatial effect."""
        errors = 0.0 if self.fixed.errors is None else float(self.fixed.errors.mean())
        nugget = 1.0 if self.scale_free else max(self._unit * self.structure.n / self.freedom - errors, 0.0)
        return Components(0.0, 0.0, nugget)


def valleys(values: Array, most: int = 3) -> list[tuple[int, ...]]:
    """The cells of a coarse grid (thetas, ratios) from which to start, best first.

    These are the best cell, and any other that is nearly as good and is the lowest along both its axes.
    """
    padded = np.pad(values, 1, constant_values=np.inf)
    around = np.minimum.reduce([padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]])
    cells = np.argwhere((values <= around) & (values <= values.min() + _RIVAL_MARGIN))
    return sorted(map(tuple, cells), key=lambda cell: values[cell])[:most]


@dataclass(frozen=True)
class ProfileFit:
    """`shape` is the fitted covariance up to the factor `scale`."""

    profile: Profile
    contrast: Array
    shape: Components
    optimum: newton.Optimum

    @cached_property
    def scale(self) -> float:
        return self.profile.best_scale(self.contrast, self.shape)

    @property
    def components(self) -> Components:
        return Components(self.shape.theta, self.scale * self.shape.spatial_variance, self.scale * self.shape.nugget)

    @cached_property
    def factor(self) -> Factor:
        return self.profile.factor(self.components)

    @property
    def log_likelihood(self) -> float:
        return -self.profile.deviance(self.contrast, self.shape) / 2

    @property
    def spatial_evidence(self) -> float:
        """The likelihood ratio statistic against no spatial effect."""
        return self.profile.deviance(self.contrast, self.profile.independent(self.shape)) + 2 * self.log_likelihood

    @cached_property
    def _whitened(self) -> tuple[Array, Array]:
        q = self.profile.q
        top = (self.profile.root(self.shape) @ self.profile.triangle)[:q]
        return np.linalg.inv(top[:, :q]), top[:, q:]

    def coefficients(self, contrast: Array | None = None) -> Array:
        """The GLS coefficients under the fitted covariance, of the fitted response or another."""
        unmix, responses = self._whitened
        return unmix @ (responses @ (self.contrast if contrast is None else contrast))

    @property
    def covariance(self) -> Array:
        return self.scale * self._whitened[0] @ self._whitened[0].T

    @property
    def residuals(self) -> Array:
        return self.profile.responses @ self.contrast - self.profile.design @ self.coefficients()

    def noise_part(self, residuals: Array, variances: float | Array) -> Array:
        """The best prediction of an independent component of `residuals` that has these variances."""
        return variances * self.factor.solve(residuals[:, None])[:, 0]

    def standard_errors(self) -> Array:
        """Of the range or dependence, the spatial variance and the nugget, from the observed information.

        NaN for a parameter that is fixed or on a boundary; the others' errors hold it where it is.
        """
        profile, at, centre = self.profile, self.components, self.optimum.centre
        low, high = profile.bounds
        interior = np.array([low < at.theta < high and at.spatial_variance > 0, at.spatial_variance > 0, at.nugget > 0])
        if at.spatial_variance == 0:
            return np.array(
                [np.nan, np.nan, at.nugget * np.sqrt(2 / profile.freedom) if profile.scale_free else np.nan]
            )
        moves = np.eye(3)[:, profile.free]
        if profile.scale_free:
            moves, centre = np.column_stack([moves, [0, 1, 1]]), np.append(centre, np.log(self.scale))

        def deviance(point: Array) -> float:
            if profile.scale_free:
                return profile.deviance(self.contrast, profile.components(point[:-1]), scale=np.exp(point[-1]))
            return profile.at_point(self.contrast, point)

        keep = np.abs(moves[interior]).sum(axis=0) > 0
        information = newton.derivatives(deviance, centre)[1][np.ix_(keep, keep)] / 2
        values, axes = np.linalg.eigh(np.nan_to_num(information))
        if not (values > 0).all():
            return np.full(3, np.nan)
        natural = profile.structure.natural
        slopes = np.array(
            [(natural(at.theta + 1e-5) - natural(at.theta - 1e-5)) / 2e-5, at.spatial_variance, at.nugget]
        )
        errors = slopes * np.linalg.norm(moves[:, keep] @ axes / np.sqrt(values), axis=1)
        return np.where(errors > 0, errors, np.nan)
