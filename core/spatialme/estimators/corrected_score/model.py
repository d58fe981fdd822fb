"""A problem set up for the corrected score: its complete rows, their working covariances, and the equations."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from spatialme.estimators.corrected_score.equations import Equations, Source
from spatialme.estimators.corrected_score.instruments import Instrument, Smoother
from spatialme.estimators.corrected_score.precision import Precision
from spatialme.estimators.corrected_score.readings import NUDGE, Readings
from spatialme.estimators.corrected_score.residuals import residuals_of
from spatialme.numerics import Array, independent_columns, standardise
from spatialme.problem.problem import Problem
from spatialme.regression.profile import Components, Fixed, Profile, ProfileFit
from spatialme.regression.projection import Projection
from spatialme.regression.sample import Sample
from spatialme.regression.stack import Stack
from spatialme.spatial.structure import Structure
from spatialme.spatial.unlinked import DiagonalFactor

# In log variances. Any weights give a valid equation, and near their best they matter only to second order.
_COVARIATE_TOLERANCE = 0.5
_RESIDUAL_TOLERANCE = 0.15
# Of a covariate's variance. With no nugget at all, a place that is read exactly would have no noise to factorise.
_LEAST_NUGGET = 1e-4


@dataclass(frozen=True)
class CovariateFit:
    """The true covariate's `components`, its `trend` and `working` error variance in every place, and its smoother."""

    components: Components
    trend: Array
    working: Array
    smoother: Smoother


@dataclass(frozen=True)
class Weighting:
    """A precision, some instruments, and their `own_slopes` (rows, instruments) under it."""

    precision: Precision
    instruments: list[Instrument]
    own_slopes: Array

    @classmethod
    def of(cls, precision: Precision, instruments: list[Instrument]) -> "Weighting":
        return cls(precision, instruments, np.column_stack([each.own_slopes(precision) for each in instruments]))


class ScoreModel:
    """Coefficients are those of the `standardised` design. `restore` takes them to the problem's terms."""

    def __init__(self, problem: Problem, structure: Structure) -> None:
        self.problem = problem
        self.readings = Readings.of(problem)
        self.residuals, weighted = residuals_of(problem)
        self.sample = Sample.of(weighted, structure)
        self.exact_count = len(problem.exact_terms)
        rows = self.sample.rows
        self.exact, exact_restore = standardise(problem.exact[rows])
        self._centres = self.readings.values[self.sample.seen].mean(axis=0)
        self._scales = self.readings.values[self.sample.seen].std(axis=0)
        # For each coefficient that has error: its covariate, and what multiplies that.
        self.covariate_of = [*range(len(problem.noisy_terms)), *(each.noisy for each in problem.interactions)]
        modifiers = [0] * len(problem.noisy_terms) + [each.modifier for each in problem.interactions]
        self.modifiers: Array = self.exact[:, modifiers] / self._scales[self.covariate_of]
        self.restore = self._restorer(exact_restore, modifiers)
        self.naive = self.residuals.naive_coefficients(self.design(self.readings.values))

    def _restorer(self, exact_restore: Array, modifiers: list[int]) -> Array:
        """Undo the standardising. That of a product spills into the coefficients of both its factors."""
        q = self.exact_count
        restore = np.zeros((len(self.problem.terms),) * 2)
        restore[:q, :q] = exact_restore
        for j, (k, modifier) in enumerate(zip(self.covariate_of, modifiers, strict=True), q):
            on_exact = exact_restore[:, modifier] / self._scales[k]
            restore[:q, j] = -self._centres[k] * on_exact
            restore[q + k, j] = on_exact[0]
            restore[j, j] = on_exact[modifier]
        return restore

    def centred(self, values: Array) -> Array:
        """Return the covariates of the places with complete rows, less their centres."""
        return np.asarray(values[self.sample.seen] - self._centres)

    def design(self, values: Array) -> Array:
        """Return the standardised design of the complete rows, for the covariates' `values` in every place."""
        covariates = (values - self._centres)[self.problem.places.of_row[self.sample.rows]]
        return np.hstack([self.exact, self.modifiers * covariates[:, self.covariate_of]])

    def _profile_of(self, stack: Stack, row_variance: float | None = None) -> Profile:
        fixed = Fixed(spatial_variance=None if self.sample.whole.solver else 0.0, row_variance=row_variance)
        return Profile(self.sample.structure, stack, reml=True, fixed=fixed)

    @cached_property
    def _profile(self) -> Profile:
        """The residuals' likelihood at any slopes. Those of counts are held linear about the naive fit."""
        design = self.design(self.readings.values)
        eta = design @ self.naive
        columns = self.residuals.fall(eta, design[:, self.exact_count :])
        outcome = self.residuals.at(eta) + columns @ self.naive[self.exact_count :]
        stack = Stack(self.exact, np.column_stack([columns, outcome]), self.sample.noise)
        return self._profile_of(stack, self.sample.known_row_variance)

    def residual_fit(self, coefficients: Array) -> ProfileFit:
        """Fit the covariance of the residuals that these coefficients leave."""
        return self._profile.refit(np.append(-coefficients[self.exact_count :], 1.0), _RESIDUAL_TOLERANCE)

    @cached_property
    def place_design(self) -> Array:
        """Every place's means of the exact covariates, less those that add nothing among the places fitted."""
        means = self.problem.unit_means(self.problem.exact)
        means = means[:, np.r_[True, independent_columns(means[self.sample.seen, 1:])]]
        return np.asarray(means @ standardise(means[self.sample.seen])[1])

    def with_error_scale(self, scale: float) -> "ScoreModel":
        """Return the model with every error variance multiplied. It shares the fits that do not depend on those."""
        other = copy(self)
        other.readings = replace(self.readings, variances=scale * self.readings.variances)
        vars(other).pop("covariate_fits", None)
        return other

    @cached_property
    def covariate_fits(self) -> list[CovariateFit]:
        return [self._covariate_fit(k, fit) for k, fit in enumerate(self._reading_fits)]

    @cached_property
    def _reading_fits(self) -> list[ProfileFit]:
        scaled = self.centred(self.readings.values) / self._scales
        profile = self._profile
        # Where the rows are the places and the residuals' columns are the covariates, the two share factorisations.
        if not self.residuals.are_linear or self.problem.places.grouped or not profile.scale_free:
            profile = self._profile_of(Stack(self.place_design[self.sample.seen], scaled))
        contrasts = np.eye(profile.stack.responses.shape[1])[: scaled.shape[1]]
        return [profile.fit(each, _COVARIATE_TOLERANCE) for each in contrasts]

    def _covariate_fit(self, k: int, fit: ProfileFit) -> CovariateFit:
        seen, noise = self.sample.seen, self.sample.noise
        working = self.readings.working_variances(k, seen, None if noise is None else noise.totals)
        fitted = fit.components.scaled(self._scales[k] ** 2)
        independent = fitted.nugget + np.mean(fit.profile.row_noise(fitted))
        nugget = max(independent - working[seen].mean(), _LEAST_NUGGET * self._scales[k] ** 2)
        factor = self.sample.structure.factor(fitted.theta, fitted.spatial_variance, nugget + working[seen])
        design = self.place_design[seen]
        projection = Projection(factor, design)
        trend = np.linalg.solve(projection.low_rank.T @ design, projection.low_rank.T @ self.readings.values[seen, k])
        components = Components(fitted.theta, fitted.spatial_variance, nugget)
        return CovariateFit(components, self.place_design @ trend, working, Smoother(projection, working[seen]))

    def instruments(self, smoothers: list[Smoother]) -> list[Instrument]:
        """Return an instrument for each coefficient that has error, given a smoother for each covariate."""
        return [Instrument(k, each, smoothers[k]) for k, each in zip(self.covariate_of, self.modifiers.T, strict=True)]

    def weighting(self, fit: ProfileFit | None) -> Weighting:
        """Weight the rows by the residuals' covariance `fit`, or without one as if places were independent."""
        noise = self.sample.noise
        if fit is None:
            variances = np.ones(len(self.sample.seen)) if noise is None else 1 / noise.totals + 1 / noise.totals.mean()
            precision = Precision(DiagonalFactor(variances), noise, 1.0, self.exact)
        else:
            precision = Precision(fit.factor, noise, fit.components.row_variance, self.exact)
        return Weighting.of(precision, self.instruments([each.smoother for each in self.covariate_fits]))

    def equations(self, weighting: Weighting, coefficients: Array, readings: Readings | None = None) -> Equations:
        """Return the equations, made linear about `coefficients`."""
        readings = readings or self.readings
        precision = weighting.precision
        design = self.design(readings.values)
        eta = design @ coefficients
        columns = self.residuals.fall(eta, design)
        columns = np.column_stack([columns, self.residuals.at(eta) + columns @ coefficients])
        centred = self.centred(readings.values)
        instruments = np.column_stack([each.column(precision, centred) for each in weighting.instruments])
        weighted = precision(instruments)
        weights = np.hstack([precision.low_rank, weighted])
        raw = weights.T @ columns
        gram = _gram(precision, instruments.T @ weighted, raw[:, 0])
        projected = precision(columns)
        # The equations are skewed. Leaving each place's share of their variance uncorrected centres their median.
        biases = self._biases(weighting, eta, readings) * (1 - self._variance_shares(weighting, weighted))[:, :, None]
        return Equations(precision, weights, gram, raw, projected, columns.T @ projected, biases)

    def _biases(self, weighting: Weighting, eta: Array, readings: Readings) -> Array:
        """Return the mean that each place's errors give each instrument's product with each column that has error."""
        rows = self.sample.rows
        falls = np.column_stack([self.residuals.fall(eta, self.modifiers), np.ones(len(rows))])
        biases = []
        for instrument, slopes in zip(weighting.instruments, weighting.own_slopes.T, strict=True):
            covariances = [readings.covariance(instrument.covariate, k, rows) for k in [*self.covariate_of, None]]
            biases.append(weighting.precision.sums(slopes[:, None] * np.column_stack(covariances) * falls))
        return np.stack(biases, axis=1)

    def _variance_shares(self, weighting: Weighting, weighted: Array) -> Array:
        """Return each place's rough share of each equation's variance, which grows with its weight and its margin."""
        margins = self.readings.variances[self.sample.seen][:, [each.covariate for each in weighting.instruments]]
        relative = np.divide(margins, margins.mean(axis=0), out=np.ones(margins.shape), where=margins.any(axis=0))
        variances = np.column_stack([weighting.precision.place_products(each, each) for each in weighted.T])
        variances *= 1 + relative
        return np.asarray(variances / variances.sum(axis=0))

    def equations_with_sources(self, weighting: Weighting, coefficients: Array) -> Equations:
        """Return the equations, with the uncertainty of whatever repeats or validation estimated."""
        equations = self.equations(weighting, coefficients)
        sources = [
            Source((self.equations(weighting, coefficients, nudged).cross - equations.cross) / NUDGE, freedom)
            for nudged, freedom in self.readings.nudged()
        ]
        return replace(equations, sources=sources)


def _gram(precision: Precision, of_instruments: Array, of_intercept: Array) -> Array:
    """Return the equations' covariance. `of_intercept` is how each changes with the intercept.

    Most of the first equation's variance is the spatial effect's level, which at a long range is all but arbitrary.
    That level moves the residuals as the intercept does, which for counts is not quite evenly.
    """
    gram = block_diag(np.eye(precision.low_rank.shape[1]), of_instruments)
    first = precision.low_rank[:, 0]
    level = max(1 - precision.place_products(first, first).sum(), 0.0)
    gram[0, 0] -= level
    return np.asarray(gram + level * np.outer(of_intercept, of_intercept) / of_intercept[0] ** 2)
