"""A problem set up for the joint likelihood: standardised, bounded, and with its starting points."""

from dataclasses import replace

import numpy as np

from spatialme.joint.fields import from_variance
from spatialme.joint.likelihood import JointLikelihood
from spatialme.joint.search import Box
from spatialme.numerics import Array
from spatialme.problem.problem import KnownError, Problem
from spatialme.regression.families import counts_of
from spatialme.regression.profile import Fixed, Profile, valleys
from spatialme.spatial.structure import Structure

_LARGEST_VARIANCE = 1e6
_SEVERAL_STARTS_ROWS = 5000


class JointModel:
    """`exact` is the design and `noisy` the error-prone columns, which `glmm` splits otherwise than `joint_ml`.

    Field j was standardised as (value - centres[j]) / scales[j], and `restore` takes coefficients of the
    orthonormal design back to those of `exact`.
    """

    def __init__(
        self,
        problem: Problem,
        structure: Structure,
        exact: Array,
        noisy: Array,
        errors: list[KnownError],
        fixed: tuple[Fixed, Fixed],
        shared: bool,
    ) -> None:
        self.structure, self.fixed, self.shared = structure, fixed, shared
        self.counts = counts_of(problem)
        n = problem.n
        basis, triangle = np.linalg.qr(exact)
        self.design: Array = basis * np.sqrt(n)
        self.restore: Array = np.linalg.inv(triangle) * np.sqrt(n)
        raw = np.vstack([problem.outcome if self.counts is None else self.counts.start(), noisy.T])
        self.centres, self.scales = raw.mean(axis=1), raw.std(axis=1)
        if self.counts is not None:
            self.centres[0], self.scales[0] = 0.0, 1.0
        self.data: Array = (raw - self.centres[:, None]) / self.scales[:, None]
        errors = [
            replace(error, scale=error.scale / scale**2) for error, scale in zip(errors, self.scales[1:], strict=True)
        ]
        self.likelihood = JointLikelihood(
            structure, self.design, self.data, errors, self.counts, shared, fixed[0].theta
        )
        self.layout = self.likelihood.layout
        self.box = self._box()

    @property
    def log_jacobian(self) -> float:
        """What the log-likelihood gains on going back to the data's own units."""
        repeats = [0 if error.freedom is None else error.freedom.sum() for error in self.likelihood.errors]
        return -float((self.structure.n + np.array([0, *repeats])) @ np.log(self.scales))

    def _box(self) -> Box:
        layout = self.layout
        low, high = np.full(layout.size, -np.inf), np.full(layout.size, np.inf)
        low[layout.thetas], high[layout.thetas] = self.structure.bounds
        variances = np.r_[layout.spatial, layout.nuggets]
        low[variances], high[variances] = 0.0, from_variance(_LARGEST_VARIANCE)
        low[layout.log_errors], high[layout.log_errors] = -5.0, 5.0

        def hold(index: int, value: float | Array) -> None:
            low[index] = high[index] = value

        for index, error in zip(layout.log_errors, self.likelihood.errors, strict=True):
            if error.freedom is None:
                hold(index, 0.0)
        for field, (fixed, scale) in enumerate(zip(self.fixed, self.scales, strict=False)):
            if fixed.theta is not None:
                hold(layout.thetas[layout.theta_of_field[field]], fixed.theta)
            if fixed.spatial_variance is not None:
                hold(
                    layout.spatial[field],
                    from_variance(fixed.spatial_variance / scale**2 / self.structure.unit_variance),
                )
            if fixed.nugget is not None:
                hold(layout.nuggets[field], from_variance(fixed.nugget / scale**2))
        return Box(low, high)

    def starts(self) -> list[Array]:
        """From a coarse profile of each field alone, over the thetas and nugget ratios."""
        layout, m = self.layout, self.layout.m
        residuals = self.data - self.data @ self.design @ self.design.T / self.structure.n
        covariance = residuals @ residuals.T / self.structure.n
        errors = np.array([np.median(error.variances) for error in self.likelihood.errors])
        reliable = np.minimum(errors, 0.5 * np.linalg.eigvalsh(covariance[1:, 1:]).min(initial=np.inf))
        slopes = np.linalg.solve(covariance[1:, 1:] - np.diag(reliable), covariance[1:, 0])
        transform = np.eye(m)
        transform[0, 1:] = -slopes
        transform[1:, 1:] = np.linalg.inv(np.linalg.cholesky(covariance[1:, 1:]))
        transform /= transform.diagonal()[:, None]
        known_noise = transform[:, 1:] ** 2 @ errors
        if self.counts is not None:
            known_noise[0] += np.median(1 / self.counts.weight(self.data[0]))

        thetas = [self.fixed[0].theta, self.fixed[0 if self.shared else 1].theta]
        surfaces = {theta: Profile(self.structure, self.design, self.data.T, False, Fixed(theta)) for theta in thetas}
        profiles = [surfaces[thetas[min(field, 1)]] for field in range(m)]
        values = [profile.coarse(row) for profile, row in zip(profiles, transform, strict=True)]
        by_theta = [value.min(axis=1, keepdims=True) for value in values]
        most = 2 if self.structure.n <= _SEVERAL_STARTS_ROWS else 1
        if len(layout.thetas) == 1:
            choices = [(cell[0], cell[0]) for cell in valleys(np.sum(by_theta, axis=0), most)]
        else:
            covariate = int(np.sum(by_theta[1:], axis=0).argmin())
            choices = [(cell[0], covariate) for cell in valleys(by_theta[0], most)]

        starts = []
        for choice in choices:
            vector = np.zeros(layout.size)
            vector[layout.slopes], vector[layout.spatial_links] = slopes, transform[layout.below]
            if self.counts is not None:
                vector[layout.means] = (transform @ self.data @ self.design / self.structure.n).ravel()
            for field, profile in enumerate(profiles):
                row = choice[min(field, 1)]
                at = profile.components(profile.grid[row, values[field][row].argmin()])
                scale = profile.best_scale(transform[field], at, rough=True)
                nugget = scale * at.nugget
                vector[layout.thetas[layout.theta_of_field[field]]] = at.theta
                vector[layout.spatial[field]] = from_variance(scale)
                vector[layout.nuggets[field]] = from_variance(max(nugget - known_noise[field], 0.2 * nugget))
            starts.append(np.clip(vector, self.box.low, self.box.high))
        return starts
