"""Draw data sets from a design."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from scipy.special import expit

from spatialme.errors import InputError, invalid
from spatialme.limits import Limits
from spatialme.numerics import Array
from spatialme.problem.columns import Columns
from spatialme.problem.locations import canonical_order
from spatialme.problem.neighbours import rook_grid
from spatialme.problem.places import PlaceReader, Places
from spatialme.problem.problem import KnownError, Problem
from spatialme.regression.structures import check_geography, default_covariance, structure_for
from spatialme.requests.simulation import Custom, DrawnMap, Model
from spatialme.results.fit import INTERCEPT
from spatialme.tables.table import Table

# Up to this many points a field is drawn exactly; beyond, from its Vecchia approximation.
_EXACT_DRAW_ROWS = 5000


@dataclass(frozen=True)
class Draw:
    """`problem` is told the true errors; `true` is X (n, p), `measurements` is (n, p, repeats)."""

    problem: Problem
    true: Array
    measurements: Array

    def as_frame(self) -> pl.DataFrame:
        problem, places = self.problem, self.problem.places
        ids = np.array(places.ids)[places.rows] if places.ids else places.rows + 1
        columns = {"id": ids}
        if places.points is not None:
            columns |= {"x": places.points[:, 0], "y": places.points[:, 1]}
        if places.graph is not None:
            lists = np.split(ids[places.graph.indices].astype(str), places.graph.indptr[1:-1])
            columns["neighbours"] = np.array([" ".join(each) for each in lists])
        columns["outcome"] = problem.outcome
        if problem.exposure is not None:
            columns["expected" if problem.family == "poisson" else "trials"] = problem.exposure
        for k, (term, error) in enumerate(zip(problem.noisy_terms, problem.errors, strict=True)):
            for repeat, values in enumerate(self.measurements[:, k].T, 1):
                columns[term if repeat == 1 else f"{term}_repeat{repeat}"] = values
            if error is not None and error.freedom is None:
                columns[f"{term}_se"] = np.sqrt(error.variances) * np.ones(problem.n)
            columns[f"{term}_true"] = self.true[:, k]
        return pl.DataFrame(columns).fill_nan(None)[places.input_order]


class Generator:
    """`design` has its defaults filled in, and `table` is cut down to the map's columns."""

    def __init__(self, design: Model, table: Table | None, limits: Limits) -> None:
        if isinstance(design, Custom) != (table is not None):
            raise invalid("no_geography", "The `custom` design and `data` go together. Give both or neither.", "/data")
        self.table, self._own = None, None
        covariance, reach = design.covariance or "exponential", design.range
        if isinstance(design, Custom) and table is not None:
            columns = Columns(table)
            self._own = places = PlaceReader(columns, design).place_all()
            self.table = table.keep(columns.used, columns.geometry_used)
            covariance = design.covariance or default_covariance(places)
            check_geography(places, covariance, "The design")
            if design.covariate_shape == "bumps":
                check_geography(places, "exponential", "A covariate of bumps")
            if places.points is not None:
                reach = reach or float(np.hypot(*np.ptp(places.points, axis=0))) / 10
        self.n = design.n if isinstance(design, DrawnMap) else len(self._own.rows) if self._own else 0
        limits.check_shape(self.n, 0)
        filled = {
            "covariance": covariance,
            "range": reach or 1.0,
            "covariate_range": design.covariate_range or reach or 1.0,
            "covariate_dependence": design.dependence
            if design.covariate_dependence is None
            else design.covariate_dependence,
        }
        side = {"side": design.side or self.n**0.5} if isinstance(design, DrawnMap) else {}
        self.design = design.model_copy(update=filled | side)
        self.terms = ["w", *(f"w{k}" for k in range(2, design.error_prone_count + 1))]

    @cached_property
    def fixed_places(self) -> Places | None:
        design = self.design
        if not (isinstance(design, DrawnMap) and design.on_grid):
            return self._own
        width = round(self.n**0.5)
        points, graph = rook_grid(width, width)
        return Places(
            np.arange(self.n), points * (design.side or width) / width, graph, areal=design.covariance == "car"
        )

    def _draw_places(self, design: DrawnMap, rng: np.random.Generator) -> Places:
        unit = rng.uniform(size=(self.n, 2))
        if design.layout == "clustered":
            unit[: self.n // 2] = rng.normal(0.5, 0.075, (self.n // 2, 2))
        elif design.layout == "cubic":
            unit[:, 1] = 0.5 + 4 * (unit[:, 0] - 0.5) ** 3 + rng.normal(0, 0.1, self.n)
        order = canonical_order(unit, [])
        return Places(order, unit[order] * (design.side or np.sqrt(self.n)))

    def _field(self, places: Places, prefix: str, noise: Array) -> Array:
        design = self.design
        solver = "dense" if self.n <= _EXACT_DRAW_ROWS else "vecchia"
        structure = structure_for(places, design.covariance, design.smoothness, solver)
        return structure.draw(structure.unbounded(getattr(design, prefix + structure.parameter)), noise)

    def _correlated(self, rng: np.random.Generator, correlation: float) -> Array:
        p = len(self.terms)
        root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(p))
        return np.asarray(rng.standard_normal((self.n, p)) @ root.T)

    def outline(self) -> Problem:
        """A problem of this design's shape that costs no factorisation, for checking methods against."""
        rng = np.random.default_rng(0)
        places = self._places(rng)
        return self._observe(places, self._correlated(rng, 0), rng.standard_normal(self.n), rng, 0.95, False).problem

    def _places(self, rng: np.random.Generator) -> Places:
        if self.fixed_places is not None:
            return self.fixed_places
        assert isinstance(self.design, DrawnMap)
        return self._draw_places(self.design, rng)

    def draw(self, seed: int, cell: int, replicate: int, confidence_level: float = 0.95) -> Draw:
        """Each replicate has its own stream, so its data depend on nothing but these arguments."""
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(cell, replicate)))
        design, places = self.design, self._places(rng)
        effect = self._field(places, "", rng.standard_normal((self.n, 1)))[:, 0]
        if design.covariate_shape == "bumps":
            true = self._bumps(places)
        else:
            field = self._field(places, "covariate_", self._correlated(rng, design.covariate_correlation))
            true = np.sqrt(design.covariate_spatial_variance) * field
            effect = design.confounding * field[:, 0] + np.sqrt(1 - design.confounding**2) * effect
        nugget = np.sqrt(design.covariate_residual_variance) * self._correlated(rng, design.covariate_correlation)
        true = true + design.covariate_mean + nugget
        linear = design.intercept + design.slope * true.sum(axis=1) + np.sqrt(design.spatial_variance) * effect
        linear += np.sqrt(design.residual_variance) * rng.standard_normal(self.n)
        return self._observe(places, true, linear, rng, confidence_level, design.error_spatial_share > 0)

    def _bumps(self, places: Places) -> Array:
        design, points = self.design, places.located
        if isinstance(design, DrawnMap):
            a = np.clip(points / (design.side or np.sqrt(self.n)), 0, 1)
        else:
            a = (points - points.min(axis=0)) / np.ptp(points, axis=0).max()
        bumps = 1 / (1 + a) + 3 * np.exp(-50 * (a - 0.3) ** 2) + 2 * np.exp(-25 * (a - 0.7) ** 2)
        return np.asarray(bumps.prod(axis=1, keepdims=True))

    def _error_variances(self, places: Places, rng: np.random.Generator) -> Array:
        design = self.design
        variances = np.full(self.n, design.error_variance)
        if isinstance(design, DrawnMap) and design.layout == "clustered" and design.cluster_error_variance is not None:
            variances[places.rows < self.n // 2] = design.cluster_error_variance
        return np.asarray(variances * (1 + design.error_spread * rng.uniform(-1, 1, self.n)))

    def _observe(
        self, places: Places, true: Array, linear: Array, rng: np.random.Generator, level: float, spatial_error: bool
    ) -> Draw:
        design, n = self.design, self.n
        variances = self._error_variances(places, rng)
        noise = np.stack([self._correlated(rng, design.error_correlation) for _ in range(design.repeats)], axis=2)
        if spatial_error:
            shared = self._field(places, "covariate_", self._correlated(rng, design.error_correlation))[:, :, None]
            shared /= np.sqrt(np.mean(shared**2)) if design.covariance == "car" else 1
            noise = np.sqrt(1 - design.error_spatial_share) * noise + np.sqrt(design.error_spatial_share) * shared
        counts = (1 + rng.permutation(n) % design.repeats).astype(float)
        taken = np.arange(design.repeats) < counts[:, None, None]
        measurements = np.where(taken, true[:, :, None] + np.sqrt(variances)[:, None, None] * noise, np.nan)
        noisy = np.nanmean(measurements, axis=2)
        squares = np.nansum((measurements - noisy[:, :, None]) ** 2, axis=2)
        known = KnownError(1.0, variances) if np.ptp(variances) else KnownError(float(variances[0]))
        outcome, exposure = self._outcome(linear, rng)
        problem = Problem(
            outcome=outcome,
            exact=np.ones((n, 1)),
            noisy=noisy,
            exact_terms=[INTERCEPT],
            noisy_terms=self.terms,
            errors=[KnownError.from_repeats(counts, each) if design.repeats > 1 else known for each in squares.T],
            places=places,
            family=design.family,
            exposure=exposure,
            confidence_level=level,
            seed=int(rng.integers(2**31)),
        )
        return Draw(problem, true, measurements)

    def _outcome(self, linear: Array, rng: np.random.Generator) -> tuple[Array, Array | None]:
        design = self.design
        if design.family == "gaussian":
            return linear, None
        if design.family == "binomial":
            return rng.binomial(design.trials, expit(linear)).astype(float), np.full(self.n, float(design.trials))
        if linear.max() + np.log(design.expected) > 40:
            raise InputError("invalid_design", "The design's Poisson means overflow. Lower its intercept or slope.")
        return rng.poisson(design.expected * np.exp(linear)).astype(float), np.full(self.n, design.expected)
