"""Draw data sets from a design."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from spatialme.errors import invalid
from spatialme.limits import Limits
from spatialme.numerics import Array
from spatialme.problem.checks import check_columns
from spatialme.problem.columns import Columns, refuse_rows
from spatialme.problem.locations import canonical_order
from spatialme.problem.neighbours import rook_grid
from spatialme.problem.places import PlaceReader, Places
from spatialme.problem.problem import Problem
from spatialme.regression.profile import Components
from spatialme.regression.structures import EXACT, check_geography, default_covariance, structure_for
from spatialme.requests.simulation import Custom, DrawnMap, Model
from spatialme.simulation.covariate_field import CovariateField
from spatialme.simulation.shares import ShareSurvey
from spatialme.simulation.survey import Draw, Survey, Truth, correlated
from spatialme.spatial.structure import Structure
from spatialme.tables.table import Table

# Up to this many points a field is drawn exactly; beyond, from its Vecchia approximation.
_EXACT_DRAW_ROWS = 5000
_TYPICAL_POPULATION = 10_000


def _column(columns: Columns, reader: PlaceReader, name: str, pointer: str) -> Array:
    values = reader.areas.shared(columns.numbers(name, pointer), name, pointer)
    refuse_rows(
        np.isnan(values), "missing_value", f"Column '{name}' is empty", "Fill in or remove those rows.", pointer
    )
    return values


def _populations(columns: Columns, reader: PlaceReader, name: str) -> Array:
    values, remedy = _column(columns, reader, name, "/design/population"), "Correct or remove those rows."
    refuse_rows(values <= 0, "invalid_weight", f"Column '{name}' is zero or negative", remedy, "/design/population")
    return values


class Generator:
    """`design` has its defaults filled in, and `table` is cut down to the map's columns."""

    def __init__(self, design: Model, table: Table | None, limits: Limits) -> None:
        if isinstance(design, Custom) != (table is not None):
            raise invalid("no_geography", "The `custom` design and `data` go together. Give both or neither.", "/data")
        self.table, self._own, self._covariate, self._given_population = None, None, None, None
        self._share_survey = ShareSurvey.of(design) if isinstance(design, Custom) else None
        covariance, reach = design.covariance or "exponential", design.range
        if isinstance(design, Custom) and table is not None:
            columns = Columns(table)
            reader = PlaceReader(columns, design)
            self._own = places = reader.place_all()
            if design.covariate is not None:
                values = _column(columns, reader, design.covariate, "/design/covariate")
                if self._share_survey is not None:
                    self._share_survey.check_column(values, design.covariate)
                self._covariate = values[places.rows]
                check_columns([design.covariate], self._covariate[:, None])
            if design.population is not None:
                self._given_population = _populations(columns, reader, design.population)[places.rows]
            self.table = table.keep(columns.used, columns.geometry_used)
            covariance = design.covariance or default_covariance(places)
            check_geography(places, covariance, "The design")
            if design.covariate_shape == "bumps":
                check_geography(places, "exponential", "A covariate of bumps")
            if places.points is not None:
                reach = reach or float(np.hypot(*np.ptp(places.points, axis=0))) / 10
        self.n = design.n if isinstance(design, DrawnMap) else len(self._own.rows) if self._own else 0
        limits.check_shape(self.n * design.rows_per_area, 0)
        filled: dict[str, object] = {
            "covariance": covariance,
            "range": reach or 1.0,
            "covariate_range": design.covariate_range or reach or 1.0,
            "covariate_dependence": design.dependence
            if design.covariate_dependence is None
            else design.covariate_dependence,
        }
        if self._share_survey is not None:
            filled |= self._share_survey.settings()
        elif self._covariate is not None and "error_variance" not in design.model_fields_set:
            filled["error_variance"] = design.error_variance * float(self._covariate.var())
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

    def _structure(self, places: Places) -> Structure:
        solver = "dense" if self.n <= _EXACT_DRAW_ROWS else "vecchia"
        return structure_for(places, self.design.covariance, self.design.smoothness, EXACT, solver)

    def _covariate_field(self, places: Places) -> CovariateField:
        design, structure = self.design, self._structure(places)
        theta = structure.unbounded(getattr(design, f"covariate_{structure.parameter}"))
        if self._covariate is not None and (design.confounding or design.kriged_from):
            fitted = self._fitted_field
            return replace(
                fitted,
                components=replace(
                    fitted.components, nugget=fitted.components.nugget + design.covariate_residual_variance
                ),
            )
        components = Components(theta, design.covariate_spatial_variance, design.covariate_residual_variance)
        return CovariateField(structure, design.covariate_mean, components)

    @cached_property
    def _fitted_field(self) -> CovariateField:
        assert self._own is not None and self._covariate is not None
        return CovariateField.fitted_to(self._structure(self._own), self._covariate)

    def _correlated(self, rng: np.random.Generator, correlation: float) -> Array:
        return correlated(rng, self.n, len(self.terms), correlation)

    def outline(self) -> Problem:
        """A problem of this design's shape that costs no factorisation, for checking methods against."""
        rng = np.random.default_rng(0)
        places, true, linear = self._places(rng), self._correlated(rng, 0), rng.standard_normal(self.n)
        if self._share_survey is not None:
            true = self._share_survey.shares_from(true) if self._covariate is None else self._covariate[:, None]
        truth = Truth(places, true, linear, linear, self._population(rng))
        return Survey(self.design, truth, rng, None, self._share_survey).draw(self.terms, 0.95).problem

    def _places(self, rng: np.random.Generator) -> Places:
        if self.fixed_places is not None:
            return self.fixed_places
        assert isinstance(self.design, DrawnMap)
        return self._draw_places(self.design, rng)

    def draw(self, seed: int, cell: int, replicate: int, confidence_level: float = 0.95) -> Draw:
        """Each replicate has its own stream, so its data depend on nothing but these arguments."""
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(cell, replicate)))
        design, places = self.design, self._places(rng)
        structure, field = self._structure(places), self._covariate_field(places)
        theta = structure.unbounded(getattr(design, structure.parameter))
        effect = structure.draw(theta, rng.standard_normal((self.n, 1)))[:, 0]
        true, pattern = self._covariates(places, field, rng)
        effect = design.confounding * pattern + np.sqrt(1 - design.confounding**2) * effect
        smooth = design.intercept + design.slope * true.sum(axis=1) + np.sqrt(design.spatial_variance) * effect
        linear = smooth + np.sqrt(design.residual_variance) * rng.standard_normal(self.n)
        truth = Truth(places, true, smooth, linear, self._population(rng))
        return Survey(design, truth, rng, field, self._share_survey).draw(self.terms, confidence_level)

    def _covariates(self, places: Places, field: CovariateField, rng: np.random.Generator) -> tuple[Array, Array]:
        """X, and the first one's spatial part on the scale of the outcome's field, for confounding."""
        design, pattern = self.design, np.zeros(self.n)
        if self._covariate is not None:
            true = self._covariate[:, None]
            if design.confounding:
                pattern = self._fitted_field.spatial_part(np.arange(self.n), self._covariate, np.zeros(self.n))[0]
                pattern = (pattern - pattern.mean()) / (pattern.std() or 1)
        elif design.covariate_shape == "bumps":
            true = self._bumps(places)
        else:
            drawn = field.draw(self._correlated(rng, design.covariate_correlation))
            true, pattern = np.sqrt(design.covariate_spatial_variance) * drawn, drawn[:, 0]
        nugget = np.sqrt(design.covariate_residual_variance) * self._correlated(rng, design.covariate_correlation)
        true = true + design.covariate_mean + nugget
        if self._share_survey is not None and self._covariate is None:
            true = self._share_survey.shares_from(true)
        return true, pattern

    def _population(self, rng: np.random.Generator) -> Array | None:
        spread = self.design.population_spread
        return _TYPICAL_POPULATION * rng.lognormal(0, spread, self.n) if spread else self._given_population

    def _bumps(self, places: Places) -> Array:
        design, points = self.design, places.located
        if isinstance(design, DrawnMap):
            a = np.clip(points / (design.side or np.sqrt(self.n)), 0, 1)
        else:
            a = (points - points.min(axis=0)) / np.ptp(points, axis=0).max()
        bumps = 1 / (1 + a) + 3 * np.exp(-50 * (a - 0.3) ** 2) + 2 * np.exp(-25 * (a - 0.7) ** 2)
        return np.asarray(bumps.prod(axis=1, keepdims=True))
