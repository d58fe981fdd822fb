"""From a design's true values in each place to what a study would observe."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from spatialme.errors import InputError, NumericalError
from spatialme.families import FAMILIES
from spatialme.numerics import Array, Mask
from spatialme.problem.known_errors import KnownError
from spatialme.problem.places import Places
from spatialme.problem.problem import Problem, Suppressed
from spatialme.problem.terms import Interaction
from spatialme.requests.simulation import DrawnMap, Model
from spatialme.results.estimates import INTERCEPT
from spatialme.simulation.covariate_field import CovariateField
from spatialme.simulation.shares import ShareSurvey


@dataclass(frozen=True)
class Truth:
    """Per place: X (n, p), the linear predictor with and without its nugget, and the population, if any."""

    places: Places
    covariates: Array
    smooth: Array
    linear: Array
    population: Array | None = None


@dataclass(frozen=True)
class Draw:
    """`problem` is told the true errors, or the published ones where a share has `sample_sizes`. `measurements` is
    (places, p, repeats). `means` are the rows' true means, or their risks for counts."""

    problem: Problem
    truth: Truth
    measurements: Array
    means: Array
    sample_sizes: Array | None = None

    def as_frame(self) -> pl.DataFrame:
        problem, places, by_row = self.problem, self.truth.places, self.problem.places.by_row
        ids = places.labels["id"].gather(places.rows).to_numpy() if places.labels else places.rows + 1
        columns: dict[str, Any] = {"id": by_row(ids)}
        if places.points is not None:
            columns["x"], columns["y"] = by_row(places.points).T
        if places.graph is not None:
            lists = np.split(ids[places.graph.indices].astype(str), places.graph.indptr[1:-1])
            columns["neighbours"] = by_row(np.array([" ".join(each) for each in lists]))
        columns["outcome"] = problem.outcome
        if problem.kind.exposure is not None:
            columns[problem.kind.exposure] = problem.exposure
        for k, (term, error) in enumerate(zip(problem.noisy_terms, problem.errors, strict=True)):
            for repeat, values in enumerate(self.measurements[:, k].T, 1):
                columns[term if repeat == 1 else f"{term}_repeat{repeat}"] = by_row(values)
            if error is not None and error.freedom is None:
                columns[f"{term}_se"] = by_row(
                    np.where(np.isnan(problem.measured[:, k]), np.nan, np.sqrt(error.variances))
                )
            columns[f"{term}_true"] = by_row(self.truth.covariates[:, k])
        columns |= dict(zip(problem.exact_terms[1:], problem.exact.T[1:], strict=True))
        if self.truth.population is not None:
            columns["population"] = by_row(self.truth.population)
        if self.sample_sizes is not None:
            columns["sample_size"] = by_row(self.sample_sizes)
        columns["risk_true" if problem.kind.is_count else "mean_true"] = self.means
        frame = pl.DataFrame(columns).fill_nan(None)
        if problem.suppressed is not None:
            counts = frame["outcome"].cast(pl.Int64).cast(pl.String)
            frame = frame.with_columns(counts.set(pl.Series(problem.suppressed.rows), "Suppressed"))
        return frame[problem.places.input_order]


def correlated(rng: np.random.Generator, n: int, p: int, correlation: float) -> Array:
    root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(p))
    return np.asarray(rng.standard_normal((n, p)) @ root.T)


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
        self._design, self._truth, self._rng, self._n = design, truth, rng, truth.places.count
        population = np.ones(self._n) if truth.population is None else truth.population
        self._size = population / population.mean()
        # Both average 1, so the design's variances and expected counts are those of the average place.
        self._noisiness = (1 / population) / np.mean(1 / population)

    def draw(self, terms: list[str], level: float) -> Draw:
        design, places = self._design, self._rows()
        measurements, variances = self._measure()
        exact, linear, smooth = self._row_predictors(places)
        outcome, exposure, means = self._outcome(places, linear, smooth)
        seed = int(self._rng.integers(2**31))

        unmeasured, no_outcome = self._gaps()
        measurements[unmeasured] = np.nan
        outcome, suppressed = np.where(places.by_row(no_outcome), np.nan, outcome), None
        if (limits := design.suppressed) is not None:
            suppressed = Suppressed((limits.low <= outcome) & (outcome <= limits.high), limits.low, limits.high)
            outcome = suppressed.stand_ins(outcome, exposure if design.kind.has_trials else None)
        taken = np.sum(~np.isnan(measurements[:, 0]), axis=1, dtype=float)
        measured = np.nansum(measurements, axis=2) / np.where(taken > 0, taken, np.nan)[:, None]
        squares = np.nansum((measurements - measured[:, :, None]) ** 2, axis=2)
        known = KnownError(1.0, variances) if np.ptp(variances) else KnownError(float(variances[0]))
        weights = places.by_row(self._size / self._size[~no_outcome].mean())
        problem = Problem(
            outcome=outcome,
            exact=exact,
            measured=measured,
            exact_terms=[INTERCEPT, "z"][: exact.shape[1]],
            noisy_terms=terms,
            errors=[
                KnownError.from_repeats(np.maximum(taken, 1), each) if design.repeats > 1 else known
                for each in squares.T
            ],
            places=places,
            family=design.family,
            exposure=exposure,
            weights=weights if design.has_populations and exposure is None else None,
            suppressed=suppressed and suppressed.subset(slice(None)),
            berkson=tuple(range(len(terms) * design.is_berkson)),
            interactions=[] if design.interaction is None else [Interaction("w:z", 0, 1)],
            confidence_level=level,
            seed=seed,
        )
        sample_sizes = None if self._shares is None else self._shares.sample_sizes(self._size)
        return Draw(problem, self._truth, measurements, means, sample_sizes)

    def _rows(self) -> Places:
        places, each = self._truth.places, self._design.rows_per_area
        if each == 1:
            return places
        rank = np.argsort(places.input_order)
        return replace(
            places, rows=(rank[:, None] * each + np.arange(each)).ravel(), sizes=np.full(self._n, each), labels={}
        )

    def _row_predictors(self, places: Places) -> tuple[Array, Array, Array]:
        """The exact design, and the linear predictor with and without the nugget."""
        design, truth = self._design, self._truth
        exact, added = np.ones((len(places.rows), 1)), np.zeros(len(places.rows))
        if design.exact_slope is not None or design.interaction is not None:
            exact = np.column_stack([exact, self._rng.integers(2, size=len(exact))])
            added = exact[:, 1] * (
                (design.exact_slope or 0) + (design.interaction or 0) * places.by_row(truth.covariates[:, 0])
            )
        return exact, places.by_row(truth.linear) + added, places.by_row(truth.smooth) + added

    def _error_variances(self) -> Array:
        design = self._design
        variances = np.full(self._n, design.error_variance)
        if isinstance(design, DrawnMap) and design.layout == "clustered" and design.cluster_error_variance is not None:
            variances[self._truth.places.rows < self._n // 2] = design.cluster_error_variance
        return np.asarray(variances * self._noisiness * (1 + design.error_spread * self._rng.uniform(-1, 1, self._n)))

    def _measure(self) -> tuple[Array, Array]:
        """W (places, p, repeats), and its error variances. Under plain Berkson error, this also settles the truth."""
        if self._shares is not None:
            sizes = self._shares.sample_sizes(self._size)
            estimates, published = self._shares.publish(self._truth.covariates[:, 0], sizes, self._rng)
            return estimates[:, None, None], published
        design, truth, variances = self._design, self._truth, self._error_variances()
        p = truth.covariates.shape[1]
        noise = np.stack(
            [correlated(self._rng, self._n, p, design.error_correlation) for _ in range(design.repeats)], axis=2
        )
        if self._field is not None and (share := design.error_spatial_share):
            shared = self._field.draw(correlated(self._rng, self._n, p, design.error_correlation))
            shared /= np.sqrt(np.mean(shared**2)) if design.covariance == "car" else 1
            noise = np.sqrt(1 - share) * noise + np.sqrt(share) * shared[:, :, None]
        taken = np.arange(design.repeats) <= (self._rng.permutation(self._n) % design.repeats)[:, None, None]
        errors = np.sqrt(variances)[:, None, None] * noise
        if self._field is not None and design.kriged_from:
            read = np.flatnonzero(self._chosen(design.kriged_from))
            predicted, variances = self._field.krige(
                read, (truth.covariates + errors[..., 0])[read, 0], variances[read]
            )
            return predicted[:, None, None], variances
        if design.error_kind == "berkson":
            added = design.slope * errors.sum(axis=(1, 2))
            self._truth = replace(
                truth,
                covariates=truth.covariates + errors[..., 0],
                smooth=truth.smooth + added,
                linear=truth.linear + added,
            )
            return truth.covariates[:, :, None].copy(), variances
        return np.where(taken, truth.covariates[:, :, None] + errors, np.nan), variances

    def _outcome(self, places: Places, linear: Array, smooth: Array) -> tuple[Array, Array | None, Array]:
        """The outcome, its exposure, and its true mean or risk."""
        design, rng, size = self._design, self._rng, places.by_row(self._size)
        if not design.kind.is_count:
            if not (places.grouped or design.has_populations):
                return linear, None, smooth
            deviations = np.sqrt(design.row_variance * places.by_row(self._noisiness))
            return linear + deviations * rng.standard_normal(len(linear)), None, linear
        exposure = np.maximum(np.round(design.trials * size), 1) if design.kind.has_trials else design.expected * size
        distribution = FAMILIES[design.family]
        try:
            counts = distribution.draw(exposure, linear, design.true_dispersion, rng)
        except NumericalError:
            raise InputError("invalid_design", "The design's means overflow. Lower its intercept or slope.") from None
        return counts, exposure, distribution.link.risk(linear)

    def _chosen(self, share: float) -> Mask:
        count = min(max(round(share * self._n), 1), self._n - 1)
        return self._rng.permutation(self._n) < count if share else np.zeros(self._n, dtype=bool)

    def _gaps(self) -> tuple[Mask, Mask]:
        """The places without a measurement, and those without an outcome."""
        design = self._design
        if design.monitors:
            return ~(monitors := self._chosen(design.monitors)), monitors
        return self._chosen(design.missing_covariate), self._chosen(design.missing_outcome)
