"""Starting points for the search, from a coarse profile of each field alone."""

from dataclasses import dataclass

import numpy as np

from spatialme.joint.fields import from_variance
from spatialme.joint.model import JointModel
from spatialme.joint.observations import Observations
from spatialme.numerics import Array, independent_columns
from spatialme.problem.areas import group_means
from spatialme.regression import count_regression
from spatialme.regression.least_squares import least_squares
from spatialme.regression.profile import Components, Profile, valleys

_SEVERAL_STARTS_PLACES = 5000
# However much noise is known, a nugget starts with this share of what its profile found.
_LEAST_NUGGET_SHARE = 0.2


@dataclass(frozen=True)
class _Surface:
    """One field's deviance over a grid of thetas and nugget ratios."""

    profile: Profile
    contrast: Array

    @property
    def deviances(self) -> Array:
        return self.profile.coarse(self.contrast)

    def best(self, row: int) -> Components:
        """At the grid's theta number `row`."""
        at = self.profile.components(self.profile.grid[row, self.deviances[row].argmin()])
        return at.scaled(self.profile.best_scale(self.contrast, at, rough=True))


@dataclass(frozen=True)
class _Outcome:
    """Each row's value on the linear scale and its precision, the variance that those leave in a typical place's
    mean, and the variance within places, if there are any repeats."""

    linear: Array
    weights: Array
    noise: float
    within: float | None = None


def _outcome(data: Observations, covariates: Array) -> _Outcome:
    place, count = data.place_among_outcomes, len(data.outcome_places)
    design = np.hstack([data.outcome_design, covariates[data.places_of[0]]])
    design = np.column_stack([np.ones(len(design)), design[:, independent_columns(design)]])
    if (counts := data.counts) is None:
        linear, weights = data.values[data.outcomes], data.precisions
        noise, within = float(np.median(1 / np.bincount(place, weights))), None
        if count < len(place):
            residuals = linear - design @ least_squares(design, linear, weights)[0]
            within = float(weights @ (residuals - group_means(place, count, residuals, weights)[place]) ** 2)
            within /= len(place) - count
        return _Outcome(linear, weights, noise, within)
    # This also refuses separated data, on which the joint likelihood has no maximum either.
    eta = count_regression.solve(counts, design).eta
    pooled = counts.pooled(place)
    risk = np.clip(
        np.bincount(place, counts.mean(eta)) / pooled.exposure, 1e-300, 1 - 1e-16 if counts.binomial else None
    )
    linear = eta + (pooled.start() - np.log(risk / (1 - risk) if counts.binomial else risk))[place]
    return _Outcome(linear, counts.variance(linear), float(np.median(1 / pooled.variance(pooled.start()))))


def _moment_estimates(data: Observations, fields: Array, errors: Array) -> Array:
    """The matrix that takes (outcome, W) to roughly independent fields: its first row is (1, -b)."""
    seen = data.outcome_places
    residuals = least_squares(data.covariate_design_at(seen), fields[seen])[2]
    covariance = residuals.T @ residuals / len(seen)
    reliable = np.minimum(errors, 0.5 * np.linalg.eigvalsh(covariance[1:, 1:]).min(initial=np.inf))
    transform = np.eye(data.m)
    transform[0, 1:] = -np.linalg.solve(covariance[1:, 1:] - np.diag(reliable), covariance[1:, 0])
    transform[1:, 1:] = np.linalg.inv(np.linalg.cholesky(covariance[1:, 1:]))
    return np.asarray(transform / transform.diagonal()[:, None])


def _surfaces(model: JointModel, fields: Array, transform: Array) -> list[_Surface]:
    """Fields that are seen in the same places share their factorisations."""
    data, profiles, surfaces = model.observations, {}, []
    for j, seen in enumerate([data.outcome_places, *data.places_of[1:]]):
        theta = model.fixed[0 if model.shared else min(j, 1)].theta
        if (key := (theta, seen.tobytes())) not in profiles:
            profiles[key] = model.profile(seen, fields, theta)
        surfaces.append(_Surface(profiles[key], transform[j]))
    return surfaces


def _promising_thetas(model: JointModel, surfaces: list[_Surface]) -> list[tuple[int, int]]:
    """Rows of the grid, for the outcome's field and for the covariates'."""
    by_theta = [surface.deviances.min(axis=1, keepdims=True) for surface in surfaces]
    most = 2 if model.structure.n <= _SEVERAL_STARTS_PLACES else 1
    if len(model.layout.thetas) == 1:
        return [(cell[0], cell[0]) for cell in valleys(np.sum(by_theta, axis=0), most)]
    covariate = int(np.sum(by_theta[1:], axis=0).argmin())
    return [(cell[0], covariate) for cell in valleys(by_theta[0], most)]


def starts(model: JointModel) -> list[Array]:
    """For counts, this also sets where the first search for the mode begins."""
    data, layout = model.observations, model.layout
    covariates = np.array([each.values for each in model.kriged]).reshape(layout.p, model.structure.n).T
    outcome = _outcome(data, covariates)
    detrended = outcome.linear - data.outcome_design @ np.linalg.lstsq(data.outcome_design, outcome.linear)[0]
    fields = np.column_stack([group_means(data.places_of[0], len(covariates), detrended, outcome.weights), covariates])
    # Where there is no outcome, any value serves that keeps the columns independent.
    fields[:, 0] = np.where(np.isnan(fields[:, 0]), np.sin(np.arange(len(fields))), fields[:, 0])
    errors = np.array([np.median(error.variances) for error in data.errors])
    measured_share = np.array([np.isin(data.outcome_places, seen).mean() for seen in data.places_of[1:]])
    transform = _moment_estimates(data, fields, errors * measured_share)
    surfaces = _surfaces(model, fields, transform)

    common = np.zeros(layout.size)
    common[layout.slopes] = -transform[0, 1:]
    common[layout.spatial_links] = common[layout.nugget_links] = np.linalg.inv(transform)[layout.below]
    if data.counts is not None:
        model.likelihood.eta = outcome.linear
        rest = outcome.linear - covariates[data.places_of[0]] @ common[layout.slopes]
        trends = np.linalg.lstsq(data.covariate_design, covariates)[0].T
        common[layout.means] = np.append(np.linalg.lstsq(data.outcome_design, rest)[0], trends)

    vectors = []
    for rows in _promising_thetas(model, surfaces):
        best = [surface.best(rows[min(j, 1)]) for j, surface in enumerate(surfaces)]
        vector, nuggets = common.copy(), np.array([at.nugget for at in best])
        known = transform[:, 1:] ** 2 @ errors
        row_variance = 1.0
        if data.estimates_row_variance:
            row_variance = outcome.within or nuggets[0] / 2 / outcome.noise
            vector[layout.row_variance] = from_variance(row_variance)
        known[0] += row_variance * outcome.noise
        vector[layout.thetas[layout.theta_of_field]] = [at.theta for at in best]
        vector[layout.spatial] = from_variance(
            np.array([at.spatial_variance for at in best]) / model.structure.unit_variance
        )
        vector[layout.nuggets] = from_variance(np.maximum(nuggets - known, _LEAST_NUGGET_SHARE * nuggets))
        vectors.append(np.clip(vector, model.box.low, model.box.high))
    return vectors
