"""What is observed. Each observation belongs to a place, and sees one linear form l'v of that place's vector.

An outcome row has l = (1, b + D z), where D holds the interactions with its exact covariates z, and an offset from
those covariates. A measurement of X_k has the unit vector k. A model's prediction is no measurement, but X_k's known
mean, with its prediction error as X_k's nugget (Berkson error).
A missing value is no observation. Everything here is standardised, so that no result depends on the units.
"""

from dataclasses import replace

import numpy as np

from spatialme.joint.fields import Fields
from spatialme.joint.reduction import runs_of
from spatialme.numerics import Array, Indices, independent_columns
from spatialme.problem.known_errors import KnownError
from spatialme.problem.problem import Problem
from spatialme.regression.families import counts_of
from spatialme.regression.sample import rows_have_own_noise
from spatialme.regression.stack import RowNoise, Stack

# Stands in for no variance at all: far below any that matters, and with a finite precision.
_EXACT = 1e-14
# A typical variance between places on the link scale. It only shapes the optimiser's coordinates.
_TYPICAL_EFFECT = 0.1
_SPARE_PLACES = 3
# Of the outcome's standard deviation: what is left below this is rounding.
_LEAST_UNEXPLAINED = 1e-6


def _unexplained_spread(outcome: Array, exact: Array) -> float:
    """The unit of the outcome's variances. A strong exact covariate must not push them all down to their floor."""
    centred, covariates = outcome - outcome.mean(), exact[:, 1:] - exact[:, 1:].mean(axis=0)
    covariates /= np.linalg.norm(covariates, axis=0)
    slopes = np.linalg.lstsq(covariates.T @ covariates, covariates.T @ centred)[0]
    return float(max((centred - covariates @ slopes).std(), _LEAST_UNEXPLAINED * outcome.std()))


def _set_aside(predictors: Array, measured: Array) -> Indices:
    """The places whose measurements go unused, because they lack one of the `predictors` of X's mean.

    The other way out is to drop that predictor everywhere, which biases the slope. That is left for when most of the
    measurements would be lost, as with monitors.
    """
    lacking, seen = np.isnan(predictors.sum(axis=1)), ~np.isnan(measured)
    few = (2 * seen[lacking].sum(axis=0) <= seen.sum(axis=0)).all()
    return np.flatnonzero(lacking & seen.any(axis=1) & few)


class Observations:
    """The outcome rows come first, at `outcomes`; then covariate k's measurements, at `measurements[k]`.

    `exact` is the outcome's design and `measured` holds the error-prone columns, which `glmm` splits otherwise than
    `joint_ml`. The outcome (field 0) and the covariates were standardised as (value - centres[j]) / scales[j].

    `design` has a row for each of the problem's rows, and `covariate_design`, for the mean of each X_k, one per
    place. `restore` and `covariate_restore` take their coefficients back to those of `exact`'s columns.
    """

    def __init__(self, problem: Problem, exact: Array, measured: Array, errors: list[KnownError]) -> None:
        self.problem, self.m = problem, 1 + len(errors)
        self.rows = np.flatnonzero(~np.isnan(problem.outcome + exact.sum(axis=1)))
        self.counts = counts_of(problem, self.rows)
        # The fields of the covariates that are measured, and of those that are predicted.
        self.berkson = [k + 1 for k in problem.berkson if errors]
        self.classical = [j for j in range(1, self.m) if j not in self.berkson]
        predictors = np.hstack([problem.place_means(exact), measured[:, [j - 1 for j in self.berkson]]])
        self.set_aside = _set_aside(predictors, measured[:, [j - 1 for j in self.classical]])
        measured = measured.copy()
        measured[np.ix_(self.set_aside, np.array(self.classical, dtype=int) - 1)] = np.nan
        known = [np.flatnonzero(~np.isnan(column)) for column in measured.T]
        self._set_places(known)
        self._set_values(exact, measured, errors, known)
        self._set_interactions(exact)
        self._set_precisions()
        self.restore = self._whitener(exact[self.rows])
        self.design: Array = exact @ self.restore
        self.outcome_design = self.design[self.rows]
        self._set_covariate_design(predictors)

    def _set_places(self, known: list[Indices]) -> None:
        """`known` holds the places at which each covariate has a value. A prediction is no observation."""
        seen = [self.problem.places.of_row[self.rows], *known]
        self.places_of = [places[:0] if j in self.berkson else places for j, places in enumerate(seen)]
        self.place = np.concatenate(self.places_of)
        ends = np.cumsum([len(places) for places in self.places_of])
        self.outcomes, *self.measurements = map(slice, np.r_[0, ends[:-1]], ends)
        self.outcome_places, self.place_among_outcomes = np.unique(self.places_of[0], return_inverse=True)
        self.runs = runs_of(self.place)

    def _set_values(self, exact: Array, measured: Array, errors: list[KnownError], known: list[Indices]) -> None:
        outcome = self.problem.outcome[self.rows]
        self.centres = np.append(outcome.mean() if self.counts is None else 0.0, np.nanmean(measured, axis=0))
        spread = _unexplained_spread(outcome, exact[self.rows]) if self.counts is None else 1.0
        self.scales = np.append(spread, np.nanstd(measured, axis=0))
        self.measured: Array = (measured - self.centres[1:]) / self.scales[1:]
        readings = (self.measured[seen, k] for k, seen in enumerate(self.places_of[1:]))
        self.values = np.concatenate([(outcome - self.centres[0]) / self.scales[0], *readings])
        self.errors = [
            replace(own := error.subset(seen), scale=own.scale / scale**2)
            for error, seen, scale in zip(errors, known, self.scales[1:], strict=True)
        ]
        self._known_nuggets = np.zeros((self.m, len(measured) if self.berkson else 1))
        for j in self.berkson:
            self._known_nuggets[j, known[j - 1]] = self.errors[j - 1].variances

    def _set_interactions(self, exact: Array) -> None:
        self.interactions = self.problem.interactions if self.errors else []
        modifiers = exact[:, [each.modifier for each in self.interactions]]
        self.modifier_centres = modifiers[self.rows].mean(axis=0)
        self.modifier_scales = modifiers[self.rows].std(axis=0)
        self.modifiers: Array = (modifiers - self.modifier_centres) / self.modifier_scales

    def _set_precisions(self) -> None:
        """Of the outcome rows. They are relative where the row variance is estimated."""
        problem = self.problem
        self.own_noise = self.counts is None and rows_have_own_noise(problem, self.rows)
        self.estimates_row_variance = self.own_noise and problem.outcome_variances is None
        self.precisions = np.ones(len(self.rows)) if problem.precisions is None else problem.precisions[self.rows]
        if not self.estimates_row_variance:
            self.precisions = self.precisions * (self.scales[0] ** 2 if self.own_noise else 1 / _EXACT)

    def _whitener(self, exact: Array) -> Array:
        """Makes all coefficients about equally well determined, though rows inform some and only places others."""
        weights = np.ones(len(exact))
        if self.counts is not None:
            place, pooled = self.place_among_outcomes, self.counts.pooled(self.place_among_outcomes)
            information = pooled.variance(pooled.start())
            weights = self.counts.exposure / pooled.exposure[place] * (1 + _TYPICAL_EFFECT * information)[place]
        stack = Stack(exact, exact[:, :0], RowNoise(self.place_among_outcomes, weights))
        return np.asarray(np.linalg.inv(stack.triangle) * np.sqrt(stack.places))

    def _set_covariate_design(self, means: Array) -> None:
        """A measured X's mean is linear in those exact and predicted covariates that are known and differ."""
        observed = np.unique(self.place)
        self.unknown_at_monitors = np.flatnonzero(np.isnan(means[observed]).any(axis=0))
        columns = np.setdiff1d(np.arange(1, means.shape[1]), self.unknown_at_monitors)
        columns = columns if self.classical else columns[:0]
        for seen in (self.places_of[j] for j in self.classical):
            columns = columns[independent_columns(means[np.ix_(seen, columns)])]
            columns = columns if len(columns) < len(seen) - _SPARE_PLACES else columns[:0]
        self.covariate_columns = np.r_[0, columns]
        means = means[:, self.covariate_columns]
        self.covariate_restore = np.linalg.inv(np.linalg.qr(means[observed], mode="r")) * np.sqrt(len(observed))
        self.without_mean = np.tile(np.isnan(means).any(axis=1), (self.m, 1))
        self.without_mean[self.berkson] = np.isnan(self.measured.T[[j - 1 for j in self.berkson]])
        self.without_mean[0] = False
        self.covariate_design: Array = np.nan_to_num(means @ self.covariate_restore)

    def column_name(self, column: int) -> str:
        """Of a column that the covariate design could have."""
        return [*self.problem.exact_terms, *(self.problem.noisy_terms[j - 1] for j in self.berkson)][column]

    def covariate_design_at(self, places: Indices) -> Array:
        """Less any column that those places alone cannot inform."""
        design = self.covariate_design[places]
        return np.asarray(design[:, np.r_[True, independent_columns(design[:, 1:])]])

    @property
    def mean_count(self) -> int:
        return int(self.design.shape[1] + len(self.classical) * self.covariate_design.shape[1])

    def split_means(self, means: Array) -> tuple[Array, Array]:
        """The outcome's coefficients, and a row for each measured covariate."""
        q = self.design.shape[1]
        return means[:q], means[q:].reshape(len(self.classical), self.covariate_design.shape[1])

    def place_means(self, means: Array) -> Array:
        """The mean of v, as (m, places)."""
        out = np.zeros((self.m, len(self.covariate_design)))
        out[self.classical] = self.split_means(means)[1] @ self.covariate_design.T
        for j in self.berkson:
            out[j] = np.nan_to_num(self.measured[:, j - 1])
        return out

    def known_nuggets(self, fields: Fields) -> Array:
        """The prediction errors' variances, as (m, places or 1)."""
        return np.asarray(np.append(0.0, fields.error_scales)[:, None] * self._known_nuggets)

    def row_loadings(self, slopes: Array, rows: Indices | slice = slice(None)) -> Array:
        """l for some of the problem's rows."""
        modifiers = self.modifiers[rows]
        loadings = np.tile(np.append(1.0, slopes[: self.m - 1]), (len(modifiers), 1))
        for each, slope, modifier in zip(self.interactions, slopes[self.m - 1 :], modifiers.T, strict=True):
            loadings[:, 1 + each.noisy] += slope * modifier
        return loadings

    def by_slopes(self, by_loading: Array) -> Array:
        """The chain rule, from derivatives in each outcome row's l."""
        modifiers = self.modifiers[self.rows].T
        products = [by_loading[:, 1 + each.noisy] @ z for each, z in zip(self.interactions, modifiers, strict=True)]
        return np.append(by_loading[:, 1:].sum(axis=0), products)

    def loadings(self, fields: Fields) -> Array:
        """Each observation's l."""
        loadings = np.zeros((len(self.place), self.m), order="F")
        loadings[self.outcomes] = (
            self.row_loadings(fields.slopes, self.rows) if self.interactions else np.append(1.0, fields.slopes)
        )
        for k, measurements in enumerate(self.measurements, 1):
            loadings[measurements, k] = 1.0
        return loadings

    def weights(self, fields: Fields) -> Array:
        """Each observation's precision given v. For counts, Laplace's method replaces those of the outcome."""
        weights = np.empty(len(self.place))
        weights[self.outcomes] = (
            self.precisions / fields.row_variance if self.estimates_row_variance else self.precisions
        )
        for k in (j - 1 for j in self.classical):
            weights[self.measurements[k]] = 1 / np.maximum(fields.error_scales[k] * self.errors[k].variances, _EXACT)
        return weights

    @property
    def repeat_freedom(self) -> Array:
        """For each covariate, the degrees of freedom of its repeats about their places' means."""
        return np.array([0.0 if error.freedom is None else error.freedom.sum() for error in self.errors])

    def repeats_log_density(self, fields: Fields) -> float:
        """Only the repeats' means are observations of X. Their spread informs the error variance alone."""
        value = 0.0
        for error, scale in zip(self.errors, fields.error_scales, strict=True):
            if error.freedom is not None:
                value -= error.freedom.sum() * (np.log(2 * np.pi * error.scale * scale) + 1 / scale) / 2
                value -= np.log(error.freedom + 1).sum() / 2
        return float(value)

    @property
    def log_jacobian(self) -> float:
        """What the log-likelihood gains on going back to the data's own units."""
        sizes = np.array([len(places) for places in self.places_of]) + np.append(0, self.repeat_freedom)
        return -float(sizes @ np.log(self.scales))
