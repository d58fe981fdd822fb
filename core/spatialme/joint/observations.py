"""What is observed. Each observation belongs to a place, and sees one linear form of that place's (G + e, X).

An outcome row has the loadings (1, b + D z), where D holds the interactions with its exact covariates z, and an offset
from those covariates. A measurement sees its own X_k. A model's prediction is no measurement, but X_k's known mean.
A missing value is no observation. Everything here is standardised, so that no result depends on the units.
"""

from dataclasses import replace

import numpy as np

from spatialme.errors import NotIdentifiedError
from spatialme.families import FAMILIES
from spatialme.joint.tolerances import LARGEST_RATIO, ROUNDING
from spatialme.numerics import Array, Indices, independent_columns
from spatialme.problem.known_errors import KnownError
from spatialme.problem.problem import Problem
from spatialme.regression.families import Counts, counts_of
from spatialme.regression.sample import rows_have_own_noise
from spatialme.regression.stack import RowNoise, Stack

# The measurements that a covariate's variances and range need, beyond those that its mean takes.
_SPARE_PLACES = 3


def _unexplained_spread(outcome: Array, exact: Array) -> float:
    """Return the unit of the outcome's variances. A strong exact covariate must not push them down to their floor."""
    centred = outcome - outcome.mean()
    covariates = exact[:, 1:] - exact[:, 1:].mean(axis=0)
    covariates /= np.linalg.norm(covariates, axis=0)
    slopes = np.linalg.lstsq(covariates.T @ covariates, covariates.T @ centred)[0]
    return float(max((centred - covariates @ slopes).std(), outcome.std() / LARGEST_RATIO))


def _set_aside(predictors: Array, measured: Array) -> Indices:
    """Return the places whose measurements go unused, because they lack one of the `predictors` of X's mean.

    The other way out is to drop that predictor everywhere, which biases the slope. That is left for when most of the
    measurements would be lost, as with monitors.
    """
    lacking = np.isnan(predictors.sum(axis=1))
    seen = ~np.isnan(measured)
    few = (2 * seen[lacking].sum(axis=0) <= seen.sum(axis=0)).all()
    return np.flatnonzero(lacking & seen.any(axis=1) & few)


class Observations:
    """The `outcomes` are those of the problem's `rows`. `places_of[0]` has their places, and `places_of[j]` those in
    which field j was measured.

    `exact` is the outcome's design and `measured` holds the error-prone columns, which `glmm` splits otherwise than
    `joint_ml`. The outcome (field 0) and the covariates were standardised as (value - centres[j]) / scales[j].

    `design` has a row for each of the problem's rows, and `covariate_design`, for the mean of each Z_k, one per
    place. `restore` and `covariate_restore` take their coefficients back to those of `exact`'s columns.
    """

    def __init__(self, problem: Problem, exact: Array, measured: Array, errors: list[KnownError]) -> None:
        self.problem = problem
        self.m = 1 + len(errors)
        self.rows = np.flatnonzero(~np.isnan(problem.outcome + exact.sum(axis=1)))
        self.are_counts = problem.kind.is_count
        # The fields of the covariates that are predicted, and of those that are measured.
        self.berkson = [k + 1 for k in problem.berkson if errors]
        self.classical = [j for j in range(1, self.m) if j not in self.berkson]
        predictors = np.hstack([problem.place_means(exact), measured[:, [j - 1 for j in self.berkson]]])
        self.set_aside = _set_aside(predictors, measured[:, [j - 1 for j in self.classical]])
        measured = measured.copy()
        measured[np.ix_(self.set_aside, np.array(self.classical, dtype=int) - 1)] = np.nan
        known = [np.flatnonzero(~np.isnan(column)) for column in measured.T]
        self._set_places(known)
        self._set_scales(exact, measured)
        self._set_outcomes()
        self._set_errors(errors, known)
        self._set_interactions(exact)
        self._set_design(exact)
        self._set_covariate_design(predictors)

    def _set_places(self, known: list[Indices]) -> None:
        """Take the places at which each covariate has a value. A prediction is no observation."""
        seen = [self.problem.places.of_row[self.rows], *known]
        self.places_of = [places[:0] if j in self.berkson else places for j, places in enumerate(seen)]
        self.outcome_places, self.place_among_outcomes = np.unique(self.places_of[0], return_inverse=True)

    def _set_scales(self, exact: Array, measured: Array) -> None:
        outcome = self.problem.outcome[self.rows]
        centre = 0.0 if self.are_counts else outcome.mean()
        spread = 1.0 if self.are_counts else _unexplained_spread(outcome, exact[self.rows])
        self.centres = np.append(centre, np.nanmean(measured, axis=0))
        self.scales = np.append(spread, np.nanstd(measured, axis=0))
        self.measured: Array = (measured - self.centres[1:]) / self.scales[1:]

    def _set_outcomes(self) -> None:
        """A measured outcome's sizes are its precisions, which are relative where its dispersion is estimated."""
        problem = self.problem
        if (counts := counts_of(problem, self.rows)) is not None:
            self.own_noise = False
            self.estimates_dispersion = FAMILIES[problem.family].dispersion_name is not None
            self.outcomes = counts
            return
        self.own_noise = rows_have_own_noise(problem, self.rows)
        self.estimates_dispersion = self.own_noise and problem.outcome_variances is None
        precisions = np.ones(len(self.rows)) if problem.precisions is None else problem.precisions[self.rows]
        if not self.estimates_dispersion:
            precisions = precisions * (self.scales[0] ** 2 if self.own_noise else 1 / ROUNDING)
        values = (problem.outcome[self.rows] - self.centres[0]) / self.scales[0]
        self.outcomes = Counts(problem.family, values, precisions)

    def _set_errors(self, errors: list[KnownError], known: list[Indices]) -> None:
        self.errors = [
            replace(own := error.subset(seen), scale=own.scale / scale**2)
            for error, seen, scale in zip(errors, known, self.scales[1:], strict=True)
        ]
        # The stated variances of the predictions' errors: (places or 1, m).
        self.prediction_variances = np.zeros((len(self.measured) if self.berkson else 1, self.m))
        for j in self.berkson:
            self.prediction_variances[known[j - 1], j] = self.errors[j - 1].variances

    def _set_interactions(self, exact: Array) -> None:
        self.interactions = self.problem.interactions if self.errors else []
        modifiers = exact[:, [each.modifier for each in self.interactions]]
        self.modifier_centres = modifiers[self.rows].mean(axis=0)
        self.modifier_scales = modifiers[self.rows].std(axis=0)
        self._modifiers: Array = ((modifiers - self.modifier_centres) / self.modifier_scales).T

    def _set_design(self, exact: Array) -> None:
        """Make all coefficients about equally well determined, though rows inform some and only places others."""
        fitted = exact[self.rows]
        stack = Stack(fitted, fitted[:, :0], RowNoise(self.place_among_outcomes, np.ones(len(fitted))))
        self.restore: Array = np.linalg.inv(stack.triangle) * np.sqrt(stack.places)
        self.design: Array = exact @ self.restore
        self.outcome_design = self.design[self.rows]

    def _set_covariate_design(self, means: Array) -> None:
        """A measured covariate's mean is linear in those exact and predicted covariates that are known and differ."""
        observed = np.unique(np.concatenate(self.places_of))
        unknown = np.flatnonzero(np.isnan(means[observed]).any(axis=0))
        columns = np.setdiff1d(np.arange(1, means.shape[1] if self.classical else 1), unknown)
        columns = differing = columns[independent_columns(means[np.ix_(observed, columns)])]
        for j in self.classical:
            columns = columns[independent_columns(means[np.ix_(self.places_of[j], columns)])]
            self._check_enough_measurements(j, len(columns))
        self.unknown_at_monitors = unknown
        self.alike_at_monitors = np.setdiff1d(differing, columns)
        self.covariate_columns = np.r_[0, columns]
        means = means[:, self.covariate_columns]
        self.covariate_restore = np.linalg.inv(np.linalg.qr(means[observed], mode="r")) * np.sqrt(len(observed))
        self.without_mean = np.tile(np.isnan(means).any(axis=1), (self.m, 1))
        self.without_mean[self.berkson] = np.isnan(self.measured.T[[j - 1 for j in self.berkson]])
        self.without_mean[0] = False
        self.covariate_design: Array = np.nan_to_num(means @ self.covariate_restore)

    def _check_enough_measurements(self, field: int, predictors: int) -> None:
        count = len(self.places_of[field])
        if predictors and predictors > (most := count - _SPARE_PLACES - 1):
            term = self.problem.noisy_terms[field - 1]
            raise NotIdentifiedError.of("few_measurements", term=term, count=count, most=max(most, 0))

    def column_name(self, column: int) -> str:
        """Return the name of a column that the covariate design could have."""
        return [*self.problem.exact_terms, *(self.problem.noisy_terms[j - 1] for j in self.berkson)][column]

    def covariate_design_at(self, places: Indices) -> Array:
        """Return the covariate design at some places, less any column that they alone cannot inform."""
        design = self.covariate_design[places]
        return np.asarray(design[:, np.r_[True, independent_columns(design[:, 1:])]])

    @property
    def mean_count(self) -> int:
        return int(self.design.shape[1] + len(self.classical) * self.covariate_design.shape[1])

    def split_means(self, means: Array) -> tuple[Array, Array]:
        """Return the outcome's coefficients, and a row of them for each measured covariate."""
        q = self.design.shape[1]
        return means[:q], means[q:].reshape(len(self.classical), self.covariate_design.shape[1])

    def place_means(self, means: Array) -> Array:
        """Return the mean of v, as (m, places)."""
        out = np.zeros((self.m, len(self.covariate_design)))
        out[self.classical] = self.split_means(means)[1] @ self.covariate_design.T
        for j in self.berkson:
            out[j] = np.nan_to_num(self.measured[:, j - 1])
        return out

    def loadings(self, slopes: Array, rows: Indices | slice = slice(None)) -> Array:
        """Return the loadings of some of the problem's rows, as (m, rows), or as (m, 1) where all have the same."""
        loadings = np.append(1.0, slopes[: self.m - 1])[:, None]
        if not self.interactions:
            return loadings
        modifiers = self._modifiers[:, rows]
        loadings = np.repeat(loadings, modifiers.shape[1], axis=1)
        for each, slope, modifier in zip(self.interactions, slopes[self.m - 1 :], modifiers, strict=True):
            loadings[1 + each.noisy] += slope * modifier
        return loadings

    def by_slopes(self, by_loading: Array) -> Array:
        """Apply the chain rule to derivatives (p, outcome rows) in the covariates' loadings."""
        modifiers = self._modifiers[:, self.rows]
        products = [by_loading[each.noisy] @ z for each, z in zip(self.interactions, modifiers, strict=True)]
        return np.append(by_loading.sum(axis=1), products)

    @property
    def repeat_freedom(self) -> Array:
        """For each covariate, this is the degrees of freedom of its repeats about their places' means."""
        return np.array([0.0 if error.freedom is None else error.freedom.sum() for error in self.errors])

    def repeats_log_density(self, error_scales: Array) -> float:
        """Return the density of the repeats' spread. Only their means are observations of X."""
        value = 0.0
        for error, scale in zip(self.errors, error_scales, strict=True):
            if error.freedom is not None:
                value -= error.freedom.sum() * (np.log(2 * np.pi * error.scale * scale) + 1 / scale) / 2
                value -= np.log(error.freedom + 1).sum() / 2
        return float(value)

    def repeats_score(self, error_scales: Array) -> Array:
        """Return the derivative of `repeats_log_density`."""
        return self.repeat_freedom * (1 - error_scales) / (2 * error_scales**2)

    @property
    def log_jacobian(self) -> float:
        """This is what the log-likelihood gains on going back to the data's own units."""
        sizes = np.array([len(places) for places in self.places_of]) + np.append(0, self.repeat_freedom)
        return -float(sizes @ np.log(self.scales))
