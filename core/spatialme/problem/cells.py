"""How periods, groups and covariates of a row's own divide the rows of a place."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from spatialme.numerics import Array, Indices, Mask, starts_run
from spatialme.problem.places import Places

T = TypeVar("T", bound=np.generic)
# What has one true value of a covariate: a place, a place in one period, or a row.
Level = Literal["place", "period", "row"]


@dataclass(frozen=True, eq=False)
class Periods:
    """The `times` of the periods that occur are in order, and in steps of the shortest gap between two of them."""

    column: str
    names: list[str]
    times: Array


@dataclass(frozen=True, eq=False)
class Grouping:
    """Each of a column's levels has a random intercept. `codes` number them from 0."""

    column: str
    codes: Indices

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1


@dataclass(frozen=True, eq=False)
class Cells:
    """A cell is a run of rows that share every random effect and every true value.

    Each cell has its `place`, its `period`, and its code in each of the `groupings`. Each error-prone covariate has
    its entry in `levels`. Without any of these the cells are the places.
    """

    of_row: Indices
    place: Indices
    period: Indices
    levels: tuple[Level, ...]
    periods: Periods | None = None
    groupings: list[Grouping] = field(default_factory=list)

    @classmethod
    def of_places(cls, places: Places, covariates: int) -> "Cells":
        levels: list[Level] = ["place"]
        periods = np.zeros(places.count, dtype=np.intp)
        return cls(places.of_row, np.arange(places.count), periods, tuple(levels * covariates))

    @classmethod
    def of_rows(
        cls, place: Indices, period: Indices, levels: list[Level], periods: Periods | None, groupings: list[Grouping]
    ) -> "Cells":
        """Take each row's place, period and codes, by which the rows are sorted."""
        if starts_run(np.column_stack([place, period])).all():
            levels = [("period" if periods else "place") if level == "row" else level for level in levels]
        keys = [np.arange(len(place))] if "row" in levels else [place, period, *(each.codes for each in groupings)]
        starts = starts_run(np.column_stack(keys))
        groupings = [Grouping(each.column, each.codes[starts]) for each in groupings]
        return cls(np.cumsum(starts) - 1, place[starts], period[starts], tuple(levels), periods, groupings)

    def without_covariates(self) -> "Cells":
        """Return the cells of a model that takes every covariate as exact."""
        groupings = [Grouping(each.column, self.by_row(each.codes)) for each in self.groupings]
        return Cells.of_rows(self.by_row(self.place), self.by_row(self.period), [], self.periods, groupings)

    @property
    def count(self) -> int:
        return len(self.place)

    @property
    def period_count(self) -> int:
        return 1 if self.periods is None else len(self.periods.names)

    @property
    def are_places(self) -> bool:
        """This says whether a place's spatial effects and nugget are all that the rows share."""
        return self.periods is None and not self.groupings and "row" not in self.levels

    @cached_property
    def first_rows(self) -> Indices:
        return np.flatnonzero(np.diff(self.of_row, prepend=-1))

    def by_row(self, values: NDArray[T]) -> NDArray[T]:
        return values if self.count == len(self.of_row) else values[self.of_row]

    def starts_unit(self, level: Level) -> Mask:
        """Return True for the first cell of each place, of each place's period, or of each row."""
        if level == "row":
            return np.ones(self.count, dtype=bool)
        return starts_run(np.column_stack([self.place, self.period if level == "period" else self.place]))

    def units(self, level: Level) -> Indices:
        """Return the number of each cell's place, place and period, or row."""
        return np.cumsum(self.starts_unit(level)) - 1

    def is_constant(self, grouping: Grouping, level: Level) -> bool:
        """Return whether all the cells of each unit are in one group."""
        return not np.diff(grouping.codes)[~self.starts_unit(level)[1:]].any()

    def repeats(self, grouping: Grouping, level: Level) -> bool:
        """Return whether the groups are just the units of a level."""
        return self.is_constant(grouping, level) and grouping.count == self.starts_unit(level).sum()
