"""Draw data sets from a design."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from spatialme.errors import invalid
from spatialme.limits import Limits
from spatialme.numerics import Array
from spatialme.problem.locations import canonical_order
from spatialme.problem.neighbours import rook_grid
from spatialme.problem.places import Places
from spatialme.problem.problem import Problem
from spatialme.regression.profile import Components
from spatialme.regression.structures import EXACT, check_geography, default_covariance, structure_for
from spatialme.requests.design import Model
from spatialme.requests.simulation import Custom, DrawnMap
from spatialme.simulation.covariate_field import CovariateField
from spatialme.simulation.draw import Draw, Truth
from spatialme.simulation.effects import Colouring, Effects, correlated, uncoloured
from spatialme.simulation.own_map import OwnMap
from spatialme.simulation.rows import check_groups, draw_rows, most_rows
from spatialme.simulation.settings import study_settings
from spatialme.simulation.shares import ShareSurvey
from spatialme.simulation.survey import Survey
from spatialme.spatial.structure import Structure
from spatialme.tables.table import Table

# Up to this many points a field is drawn exactly; beyond, from its Vecchia approximation.
_EXACT_DRAW_ROWS = 5000
_TYPICAL_POPULATION = 10_000


class Generator:
    """`design` has its defaults filled in, and `table` is cut down to the map's columns."""

    def __init__(self, design: Model, table: Table | None, limits: Limits) -> None:
        if isinstance(design, Custom) != (table is not None):
            raise invalid("no_geography", "The `custom` design and `data` go together. Give both or neither.", "/data")
        self._share_survey = None
        self._own = None
        if isinstance(design, Custom) and table is not None:
            self._share_survey = ShareSurvey.of(design)
            self._own = OwnMap.read(design, table, self._share_survey)
        self.table = self._own.table if self._own else None
        self._covariate = self._own.covariate if self._own else None
        self.n = design.n if isinstance(design, DrawnMap) else self._own.places.count if self._own else 0
        limits.check_shape(most_rows(design, self.n), 0)
        check_groups(design, self.n)
        self.design = self._with_defaults(design)
        self.terms = ["w", *(f"w{k}" for k in range(2, design.error_prone_count + 1))]

    def _with_defaults(self, design: Model) -> Model:
        covariance = design.covariance or "exponential"
        reach = design.range
        unit_variance = 1.0
        if self._own is not None:
            places = self._own.places
            covariance = design.covariance or default_covariance(places)
            check_geography(places, covariance, "The design")
            if design.covariate_shape == "bumps":
                check_geography(places, "exponential", "A covariate of bumps")
            if places.points is not None:
                reach = reach or float(np.hypot(*np.ptp(places.points, axis=0))) / 10
            if design.is_panel and covariance == "car":
                unit_variance = structure_for(places, covariance, None, EXACT, "dense").unit_variance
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
        if isinstance(design, DrawnMap):
            filled["side"] = design.side or self.n**0.5
        return design.model_copy(update=filled | study_settings(design, self._real_variance(), unit_variance))

    def _real_variance(self) -> float | None:
        """Return a real covariate's variance, on the scale on which other effects are added to it."""
        if self._covariate is None:
            return None
        if self._share_survey is None:
            return float(self._covariate.var())
        return self._share_survey.log_odds_variance(self._covariate)

    @cached_property
    def fixed_places(self) -> Places | None:
        design = self.design
        if not (isinstance(design, DrawnMap) and design.on_grid):
            return self._own.places if self._own else None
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
        return CovariateField.fitted_to(self._structure(self._own.places), self._covariate)

    def _correlated(self, rng: np.random.Generator, correlation: float) -> Array:
        return correlated(rng, self.n, len(self.terms), correlation)

    def outline(self) -> Problem:
        """A problem of this design's shape that costs no factorisation, for checking methods against."""
        rng = np.random.default_rng(0)
        places = self._places(rng)
        lasting = self._correlated(rng, 0)
        linear = rng.standard_normal(self.n)
        if self._share_survey is not None and self._covariate is not None:
            lasting = self._covariate[:, None]
        population = self._population(rng)
        effects = self._effects(places, population, rng)
        true = self._of_units(lasting, effects, uncoloured)
        linear = effects.rows.places.by_row(linear) + effects.nugget()
        truth = Truth(places, effects.rows, true, linear, linear, population)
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
        lasting, pattern = self._covariates(places, field, rng)
        effect = design.confounding * pattern + np.sqrt(1 - design.confounding**2) * effect
        nugget = np.sqrt(design.residual_variance) * rng.standard_normal(self.n)
        population = self._population(rng)

        effects = self._effects(places, population, rng)
        rows = effects.rows
        true = self._of_units(lasting, effects, field.draw)
        smooth = design.intercept + design.slope * true.sum(axis=1)[rows.unit_of_row]
        smooth += np.sqrt(design.spatial_variance) * rows.places.by_row(effect)
        smooth += effects.of_outcome(partial(structure.draw, theta))
        linear = smooth + rows.places.by_row(nugget) + effects.nugget()
        truth = Truth(places, rows, true, smooth, linear, population)
        return Survey(design, truth, rng, field, self._share_survey).draw(self.terms, confidence_level)

    def _effects(self, places: Places, population: Array | None, rng: np.random.Generator) -> Effects:
        rows = draw_rows(self.design, places, population, self._own.groups if self._own else None, rng)
        return Effects(self.design, rows, rng)

    def _of_units(self, lasting: Array, effects: Effects, colour: Colouring) -> Array:
        """Return each unit's X, from its place's `lasting` part. A share takes its effects on the log odds."""
        lasting = lasting[effects.rows.place_of_unit]
        added = effects.of_covariates(colour)
        if self._share_survey is None:
            return np.asarray(lasting + added)
        if self._covariate is None:
            return self._share_survey.shares_from(lasting + added)
        return self._share_survey.moved(lasting, added)

    def _covariates(self, places: Places, field: CovariateField, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return X's lasting part, and the first one's spatial part on the scale of the outcome's field."""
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
        return true + design.covariate_mean + nugget, pattern

    def _population(self, rng: np.random.Generator) -> Array | None:
        if spread := self.design.population_spread:
            return _TYPICAL_POPULATION * rng.lognormal(0, spread, self.n)
        return self._own.population if self._own else None

    def _bumps(self, places: Places) -> Array:
        design, points = self.design, places.located
        if isinstance(design, DrawnMap):
            a = np.clip(points / (design.side or np.sqrt(self.n)), 0, 1)
        else:
            a = (points - points.min(axis=0)) / np.ptp(points, axis=0).max()
        bumps = 1 / (1 + a) + 3 * np.exp(-50 * (a - 0.3) ** 2) + 2 * np.exp(-25 * (a - 0.7) ** 2)
        return np.asarray(bumps.prod(axis=1, keepdims=True))
