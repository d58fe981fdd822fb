"""The columns that divide a place's rows: its periods and groups."""

import numpy as np
import polars as pl

from spatialme.errors import InputError, invalid
from spatialme.numerics import Array, Indices, Mask
from spatialme.problem.areas import Areas
from spatialme.problem.cells import Cells, Grouping, Level
from spatialme.problem.columns import Columns
from spatialme.problem.periods import PeriodColumn, likely_time_column
from spatialme.problem.places import PlaceReader, Places
from spatialme.requests.fit import ErrorProne, FitSpec
from spatialme.results.base import Notice

_FEWEST_GROUPS = 3


class StudyReader:
    """`likely_time` is a column that seems to hold periods, where the request names none."""

    def __init__(self, columns: Columns, spec: FitSpec, places: PlaceReader) -> None:
        self._columns = columns
        self._areas = places.areas
        self.time = None if spec.time is None else PeriodColumn.read(columns, spec.time)
        self._groups = {name: _codes(columns, name, f"/groups/{i}") for i, name in enumerate(spec.groups)}
        if len({columns.table.find(name) for name in spec.groups}) < len(spec.groups):
            raise invalid("repeated_column", "A column is listed twice in `groups`. List it once.", "/groups")
        repeated = places.areas if places.areas.grouped else places.areas_by_location()
        self.likely_time = None
        if spec.time is None and repeated.grouped:
            self.likely_time = likely_time_column(columns.table, repeated.of_row)
        self._in_periods = self._areas if self.time is None else self._areas.divided(self.time.names)
        self.levels = [self._level(item, f"/error_prone/{i}") for i, item in enumerate(spec.error_prone)]
        self._noisy_terms = [item.column for item in spec.error_prone]

    def _level(self, item: ErrorProne, pointer: str) -> Level:
        """A value that no area ever changes was measured once, and has the same error in every period."""
        if item.per == "row":
            return "row"
        if self.time is None:
            return "place"
        values = self._columns.numbers(item.column, pointer)
        if self._in_periods.count <= self._areas.count or len(self._areas.varying(values)):
            return "period"
        periods, areas = (len(np.unique(each.of_row[~np.isnan(values)])) for each in (self._in_periods, self._areas))
        if 0 < periods == areas:
            message = (
                f"Column '{item.column}' has a value in only one period of each place, which cannot show how it "
                "changes. Keep only the rows with a value. If its true value never changes, repeat it on every row."
            )
            raise invalid("invalid_time", message, pointer)
        return "place"

    def sharing(self, level: Level) -> Areas:
        """Return which of the table's rows share one measurement."""
        if level == "row":
            return Areas.one_per_row(self._columns.table.rows)
        return self._in_periods if level == "period" else self._areas.suggesting(self.likely_time)

    @property
    def keys(self) -> list[Array]:
        """These order a place's rows, the last first. NaN marks a row that lacks one."""
        return [*self._groups.values(), *([] if self.time is None else [self.time.times])]

    @property
    def missing(self) -> Mask:
        return np.asarray(np.isnan(sum(self.keys, np.zeros(self._columns.table.rows))))

    def notices(self) -> list[Notice]:
        if self.time is None:
            return [Notice.of("periods_not_named", column=self.likely_time)] if self.likely_time else []
        lasting = (term for term, level in zip(self._noisy_terms, self.levels, strict=True) if level == "place")
        return [Notice.of("measured_once", term=term) for term in lasting]

    def cells(self, places: Places) -> Cells | None:
        """Return the cells of the rows that were placed, or None if those are just the places."""
        rows = places.rows
        periods, period = (None, np.zeros_like(rows)) if self.time is None else self.time.of_rows(rows)
        groupings = [_grouping(name, codes[rows]) for name, codes in self._groups.items()]
        cells = Cells.of_rows(places.of_row, period, self.levels, periods, groupings)
        return None if cells.are_places else cells


def _codes(columns: Columns, name: str, pointer: str) -> Array:
    """Return each row's rank among the codes, which does not depend on the rows' order."""
    return columns.codes(name, pointer).rank("dense").cast(pl.Float64).to_numpy()


def _grouping(name: str, codes: Array) -> Grouping:
    grouping = Grouping(name, _renumbered(codes))
    if grouping.count < _FEWEST_GROUPS:
        fault = f"has {grouping.count} in the rows used, and a variance needs at least {_FEWEST_GROUPS} groups"
        raise _invalid_group(name, f"{fault}. List it in `covariates` and `categories` instead.")
    if grouping.count == len(codes):
        raise _invalid_group(name, "gives every row a group of its own, which the model's nugget does. Remove it.")
    return grouping


def _renumbered(codes: Array) -> Indices:
    return np.unique(codes, return_inverse=True)[1]


def _invalid_group(name: str, fault: str) -> InputError:
    return invalid("invalid_group", f"Column '{name}' {fault}", "/groups")
