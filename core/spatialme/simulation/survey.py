"""From a design's true values to what a study would observe."""

from dataclasses import dataclass, replace

import numpy as np

from spatialme.errors import InputError, NumericalError
from spatialme.families import FAMILIES
from spatialme.numerics import Array, Mask
from spatialme.problem.follow_up import FollowUp
from spatialme.problem.known_errors import KnownError
from spatialme.problem.problem import Problem, Suppressed
from spatialme.problem.terms import Interaction
from spatialme.requests.design import Model
from spatialme.requests.simulation import DrawnMap
from spatialme.results.estimates import INTERCEPT
from spatialme.simulation.covariate_field import CovariateField
from spatialme.simulation.draw import Draw, Truth
from spatialme.simulation.effects import correlated
from spatialme.simulation.event_times import draw_follow_up
from spatialme.simulation.shares import ShareSurvey


@dataclass(frozen=True)
class _Outcome:
    """Each row has its value, and its true mean, risk or relative hazard."""

    values: Array
    means: Array
    exposure: Array | None = None
    follow_up: FollowUp | None = None

    def without(self, missing: Mask) -> "_Outcome":
        values = np.where(missing, np.nan, self.values)
        if self.follow_up is None:
            return replace(self, values=values)
        follow_up = FollowUp(self.follow_up.entry, np.where(missing, np.nan, self.follow_up.stop), values)
        # Without an event there is no baseline, and the fit is refused before it reads the exposure.
        exposure = follow_up.exposure if len(follow_up.times) else np.ones(len(values))
        return _Outcome(values, self.means, exposure, follow_up)


class Survey:
    """Each option draws only if it is on, so a design's replicates never change when options are added."""

    def __init__(
        self,
        design: Model,
        truth: Truth,
        rng: np.random.Generator,
        field: CovariateField | None,
        shares: ShareSurvey | None,
    ) -> None:
        """Without a `field`, errors are independent and nothing is kriged, which is quick."""
        self._field = field
        self._shares = shares
        self._design = design
        self._truth = truth
        self._rng = rng
        self._rows = truth.rows
        self._n = truth.places.count
        self._units = len(truth.covariates)
        population = np.ones(self._n) if truth.population is None else truth.population
        self._size = population / population.mean()
        # Both average 1, so the design's variances and expected counts are those of the average place.
        self._noisiness = (1 / population) / np.mean(1 / population)

    def draw(self, terms: list[str], level: float) -> Draw:
        design, rows = self._design, self._rows
        measurements, variances = self._measure()
        exact, linear, smooth = self._row_predictors()
        outcome = self._outcome(linear, smooth)
        seed = int(self._rng.integers(2**31))

        unmeasured, no_outcome = self._gaps()
        measurements[unmeasured] = np.nan
        outcome = outcome.without(no_outcome)
        values = outcome.values
        suppressed = None
        if (limits := design.suppressed) is not None:
            suppressed = Suppressed((limits.low <= values) & (values <= limits.high), limits.low, limits.high)
            values = suppressed.stand_ins(values, outcome.exposure if design.kind.has_trials else None)
        measured, errors = self._pooled(measurements, variances)
        sizes = rows.places.by_row(self._size)
        is_weighted = design.has_populations and not design.kind.is_count
        problem = Problem(
            outcome=values,
            exact=exact,
            measured=measured[rows.unit_of_cell],
            exact_terms=[INTERCEPT, "z"][: exact.shape[1]],
            noisy_terms=terms,
            errors=[error.subset(rows.unit_of_cell) for error in errors],
            places=rows.places,
            study_cells=None if rows.cells.are_places else rows.cells,
            family=design.family,
            exposure=outcome.exposure,
            follow_up=outcome.follow_up,
            weights=sizes / sizes[~no_outcome].mean() if is_weighted else None,
            suppressed=suppressed and suppressed.subset(slice(None)),
            berkson=tuple(range(len(terms) * design.is_berkson)),
            interactions=[] if design.interaction is None else [Interaction("w:z", 0, 1)],
            confidence_level=level,
            seed=seed,
        )
        sample_sizes = None if self._shares is None else self._shares.sample_sizes(self._size)
        return Draw(problem, self._truth, measurements, outcome.means, sample_sizes)

    def _pooled(self, measurements: Array, variances: Array) -> tuple[Array, list[KnownError]]:
        """Return each unit's mean reading, and what a study knows of each covariate's error."""
        taken = np.sum(~np.isnan(measurements[:, 0]), axis=1, dtype=float)
        measured = np.nansum(measurements, axis=2) / np.where(taken > 0, taken, np.nan)[:, None]
        if self._design.repeats > 1:
            squares = np.nansum((measurements - measured[:, :, None]) ** 2, axis=2)
            return measured, [KnownError.from_repeats(np.maximum(taken, 1), each) for each in squares.T]
        known = KnownError(1.0, variances) if np.ptp(variances) else KnownError(float(variances[0]))
        return measured, [known] * measured.shape[1]

    def _row_predictors(self) -> tuple[Array, Array, Array]:
        """Return the exact design, and the linear predictor with and without the nugget."""
        design, truth, rows = self._design, self._truth, self._rows
        exact = np.ones((rows.count, 1))
        added = np.zeros(rows.count)
        if design.exact_slope is not None or design.interaction is not None:
            exact = np.column_stack([exact, self._rng.integers(2, size=rows.count)])
            slopes = (design.exact_slope or 0) + (design.interaction or 0) * truth.covariates[rows.unit_of_row, 0]
            added = exact[:, 1] * slopes
        return exact, truth.linear + added, truth.smooth + added

    def _error_variances(self) -> Array:
        design = self._design
        variances = np.full(self._n, design.error_variance)
        if isinstance(design, DrawnMap) and design.layout == "clustered" and design.cluster_error_variance is not None:
            variances[self._truth.places.rows < self._n // 2] = design.cluster_error_variance
        # A person's own reading is no better for being taken in a large place.
        if design.per != "row":
            variances *= self._noisiness
        spreads = 1 + design.error_spread * self._rng.uniform(-1, 1, self._units)
        return np.asarray(variances[self._rows.place_of_unit] * spreads)

    def _error_noise(self) -> Array:
        """Return errors with a variance of 1, as (units, p, repeats)."""
        design, rows, rng = self._design, self._rows, self._rng
        p = design.error_prone_count
        repeats = [correlated(rng, self._units, p, design.error_correlation) for _ in range(design.repeats)]
        noise = np.stack(repeats, axis=2)
        if self._field is None or not (share := design.error_spatial_share):
            return noise
        periods = int(rows.period_of_unit.max()) + 1
        shared = self._field.draw(correlated(rng, self._n * periods, p, design.error_correlation).reshape(self._n, -1))
        shared /= np.sqrt(np.mean(shared**2)) if design.covariance == "car" else 1
        shared = shared.reshape(self._n, periods, p)[rows.place_of_unit, rows.period_of_unit]
        return np.asarray(np.sqrt(1 - share) * noise + np.sqrt(share) * shared[:, :, None])

    def _measure(self) -> tuple[Array, Array]:
        """Return W (units, p, repeats) and its error variances. Under plain Berkson error, also settle the truth."""
        design, truth, rows = self._design, self._truth, self._rows
        if self._shares is not None:
            sizes = self._shares.sample_sizes(self._size)[rows.place_of_unit]
            estimates, published = self._shares.publish(truth.covariates[:, 0], sizes, self._rng)
            return estimates[:, None, None], published
        variances = self._error_variances()
        errors = np.sqrt(variances)[:, None, None] * self._error_noise()
        taken = np.arange(design.repeats) <= (self._rng.permutation(self._units) % design.repeats)[:, None, None]
        if self._field is not None and design.kriged_from:
            read = np.flatnonzero(self._chosen(design.kriged_from, self._n))
            predicted, variances = self._field.krige(
                read, (truth.covariates + errors[..., 0])[read, 0], variances[read]
            )
            return predicted[:, None, None], variances
        if design.error_kind == "berkson":
            added = design.slope * errors.sum(axis=(1, 2))[rows.unit_of_row]
            self._truth = replace(
                truth,
                covariates=truth.covariates + errors[..., 0],
                smooth=truth.smooth + added,
                linear=truth.linear + added,
            )
            return truth.covariates[:, :, None].copy(), variances
        return np.where(taken, truth.covariates[:, :, None] + errors, np.nan), variances

    def _outcome(self, linear: Array, smooth: Array) -> _Outcome:
        design, rng, by_row = self._design, self._rng, self._rows.places.by_row
        if design.has_follow_up:
            follow_up = draw_follow_up(design, linear, rng)
            return _Outcome(follow_up.event, np.exp(linear), follow_up=follow_up)
        if not design.kind.is_count:
            if design.rows_per_area == 1 and not design.has_populations:
                return _Outcome(linear, smooth)
            deviations = np.sqrt(design.row_variance * by_row(self._noisiness))
            return _Outcome(linear + deviations * rng.standard_normal(len(linear)), linear)
        size = by_row(self._size)
        exposure = np.maximum(np.round(design.trials * size), 1) if design.kind.has_trials else design.expected * size
        distribution = FAMILIES[design.family]
        try:
            counts = distribution.draw(exposure, linear, design.true_dispersion, rng)
        except NumericalError:
            raise InputError("invalid_design", "The design's means overflow. Lower its intercept or slope.") from None
        return _Outcome(counts, distribution.link.risk(linear), exposure)

    def _chosen(self, share: float, among: int) -> Mask:
        count = min(max(round(share * among), 1), among - 1)
        return self._rng.permutation(among) < count if share else np.zeros(among, dtype=bool)

    def _gaps(self) -> tuple[Mask, Mask]:
        """Return the units without a measurement, and the rows without an outcome."""
        design, rows = self._design, self._rows
        if design.monitors:
            monitors = self._chosen(design.monitors, self._n)
            return ~monitors[rows.place_of_unit], rows.places.by_row(monitors)
        unmeasured = self._chosen(design.missing_covariate, self._units)
        return unmeasured, rows.places.by_row(self._chosen(design.missing_outcome, self._n))
