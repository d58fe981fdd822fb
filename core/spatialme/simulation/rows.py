"""Which rows a study has: the place, the period and the groups of each, and which of them share a true covariate."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from spatialme.errors import invalid
from spatialme.numerics import Array, Indices, Mask
from spatialme.problem.cells import Cells, Grouping, Level, Periods
from spatialme.problem.places import Places
from spatialme.requests.design import CROSSED_GROUP, NESTED_GROUP, PERIOD, Model


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows are in the order of their `places`, then of their `period`, which counts from 0.

    A unit is what has one true value of X: a place, a place in one period, or a row. `labels` are the columns that
    name each row's period and groups.
    """

    places: Places
    period: Indices
    cells: Cells
    labels: dict[str, pl.Series]

    @property
    def count(self) -> int:
        return len(self.period)

    @cached_property
    def unit_of_cell(self) -> Indices:
        return self.cells.units(self.cells.levels[0])

    @cached_property
    def unit_of_row(self) -> Indices:
        return self.cells.by_row(self.unit_of_cell)

    @cached_property
    def first_of_unit(self) -> Indices:
        """This is the first row of each unit."""
        return np.flatnonzero(np.diff(self.unit_of_row, prepend=-1))

    @cached_property
    def place_of_unit(self) -> Indices:
        return self.places.of_row[self.first_of_unit]

    @cached_property
    def period_of_unit(self) -> Indices:
        """A unit that lasts through all periods counts as being in the first."""
        if self.cells.levels[0] == "place":
            return np.zeros_like(self.first_of_unit)
        return self.period[self.first_of_unit]


def most_rows(design: Model, places: int) -> int:
    """Return how many rows a draw may have, before any period goes missing."""
    rounded_up = 1 if _follow_population(design) else 0
    return places * design.periods * (design.rows_per_area + rounded_up)


def check_groups(design: Model, places: int) -> None:
    """Refuse groups that would average fewer than two members, which the fit could not tell from a nugget."""
    rows = places * design.periods * design.rows_per_area * (1 - (design.missing_periods or 0))
    for name, members, count in (("nested_groups", "places", places), ("crossed_groups", "rows", round(rows))):
        if (getattr(design, name) or 0) > count // 2:
            message = f"There are {count} {members}, and a group needs two. Set `{name}` to at most {count // 2}."
            raise invalid("invalid_design", message, f"/design/{name}")


def draw_rows(
    design: Model, places: Places, population: Array | None, own_groups: pl.Series | None, rng: np.random.Generator
) -> Rows:
    """Lay out the rows on a map of `places` with one row each. A cross-section takes no random numbers."""
    place, period = np.nonzero(_periods_seen(design, places.count, rng))
    sizes = _rows_in_each(design, places.count, population)[place]
    place = np.repeat(place, sizes)
    period = np.repeat(period, sizes)

    labels = {}
    if own_groups is not None:
        labels[NESTED_GROUP] = own_groups.gather(place)
    elif design.nested_groups:
        labels[NESTED_GROUP] = pl.Series(1 + _adjoining_groups(places, design.nested_groups, rng)[place])
    if design.crossed_groups:
        crossed = rng.permutation(len(place)) % design.crossed_groups
        # The rows of one cell must be adjacent.
        labels[CROSSED_GROUP] = pl.Series(1 + crossed[np.lexsort([crossed, period, place])])
    groupings = [Grouping(name, each.rank("dense").to_numpy().astype(np.intp) - 1) for name, each in labels.items()]

    periods = None
    position = period
    if design.is_panel:
        labels = {PERIOD: pl.Series(1 + period)} | labels
        seen, position = np.unique(period, return_inverse=True)
        periods = Periods(PERIOD, [str(1 + each) for each in seen], (seen - seen[0]).astype(float))
    levels = [_level(design)] * design.error_prone_count
    cells = Cells.of_rows(place, position, levels, periods, groupings)
    return Rows(_with_rows(places, place), period, cells, labels)


def _level(design: Model) -> Level:
    if design.per == "row":
        return "row"
    return "period" if design.covariate_changes else "place"


def _follow_population(design: Model) -> bool:
    """Return whether a larger place has more rows. A time to an event has no exposure that could grow instead."""
    return design.has_follow_up and design.has_populations


def _rows_in_each(design: Model, places: int, population: Array | None) -> Indices:
    if population is None or not _follow_population(design):
        return np.full(places, design.rows_per_area)
    sizes = np.round(design.rows_per_area * population / population.mean())
    return np.asarray(np.maximum(sizes, 1), dtype=np.intp)


def _periods_seen(design: Model, places: int, rng: np.random.Generator) -> Mask:
    """Return (places, periods). Every place keeps a period, so that the map stays whole."""
    seen = np.ones((places, design.periods), dtype=bool)
    if design.missing_periods:
        may_go = np.arange(design.periods) != rng.integers(design.periods, size=(places, 1))
        candidates = np.flatnonzero(may_go)
        count = min(round(design.missing_periods * seen.size), len(candidates) - 1)
        seen.flat[rng.choice(candidates, count, replace=False)] = False
    return seen


def _adjoining_groups(places: Places, count: int, rng: np.random.Generator) -> Indices:
    """Give each place to the nearest of some random centres: in steps along the graph, or else by distance."""
    centres = rng.choice(places.count, count, replace=False)
    if places.points is None:
        # This stands only for the pieces of a graph that have no centre.
        centre = rng.choice(centres, places.count)
    else:
        centre = centres[KDTree(places.points[centres]).query(places.points)[1]]
    if places.graph is not None:
        reached = dijkstra(places.graph, indices=centres, unweighted=True, min_only=True, return_predecessors=True)[2]
        centre = np.where(reached >= 0, reached, centre)
    # Two centres may be at one location.
    centre[centres] = centres
    return np.unique(centre, return_inverse=True)[1]


def _with_rows(places: Places, place_of_row: Indices) -> Places:
    """Return the places with these rows, which are written place by place in the order of the input."""
    if len(place_of_row) == places.count:
        return places
    rank = np.argsort(places.input_order)
    written = np.argsort(rank[place_of_row], kind="stable")
    return replace(places, rows=np.argsort(written), sizes=np.bincount(place_of_row), labels={})
