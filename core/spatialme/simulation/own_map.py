"""What the `custom` design reads from the user's table: its places, and any columns that describe them."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from spatialme.errors import invalid
from spatialme.numerics import Array
from spatialme.problem.checks import check_columns
from spatialme.problem.columns import Columns, refuse_rows
from spatialme.problem.places import PlaceReader, Places
from spatialme.requests.simulation import Custom
from spatialme.simulation.shares import ShareSurvey
from spatialme.tables.table import Table

_FEWEST_GROUPS = 3


@dataclass(frozen=True)
class OwnMap:
    """`table` is cut down to the columns used. The `covariate`, `population` and `groups` have a value per place."""

    table: Table
    places: Places
    covariate: Array | None
    population: Array | None
    groups: pl.Series | None

    @classmethod
    def read(cls, design: Custom, table: Table, survey: ShareSurvey | None) -> "OwnMap":
        reader = _Reader(design, table)
        covariate = None if design.covariate is None else reader.covariate(design.covariate, survey)
        population = None if design.population is None else reader.population(design.population)
        groups = None if design.group is None else reader.groups(design.group)
        used = table.keep(reader.columns.used, reader.columns.geometry_used)
        return cls(used, reader.places, covariate, population, groups)


class _Reader:
    def __init__(self, design: Custom, table: Table) -> None:
        self.columns = Columns(table)
        reader = PlaceReader(self.columns, design)
        self.places = reader.place_all()
        self._areas = reader.areas

    def _shared(self, values: Array, name: str, pointer: str) -> Array:
        """Return, for each of the table's rows, the one value that its place has."""
        if self._areas.grouped and len(self._areas.varying(values)):
            message = (
                f"Column '{name}' has different values in the rows of one place. A design takes one value for each "
                "place, and draws any periods and rows itself. Keep one row for each place."
            )
            raise invalid("duplicate_id", message, pointer)
        values = self._areas.shared(values, name, pointer)
        remedy = "Fill in or remove those rows."
        refuse_rows(np.isnan(values), "missing_value", f"Column '{name}' is empty", remedy, pointer)
        return values

    def covariate(self, name: str, survey: ShareSurvey | None) -> Array:
        pointer = "/design/covariate"
        values = self._shared(self.columns.numbers(name, pointer), name, pointer)
        if survey is not None:
            survey.check_column(values, name)
        values = values[self.places.rows]
        check_columns([name], values[:, None])
        return values

    def population(self, name: str) -> Array:
        pointer = "/design/population"
        values = self._shared(self.columns.numbers(name, pointer), name, pointer)
        remedy = "Correct or remove those rows."
        refuse_rows(values <= 0, "invalid_weight", f"Column '{name}' is zero or negative", remedy, pointer)
        return values[self.places.rows]

    def groups(self, name: str) -> pl.Series:
        pointer = "/design/group"
        labels = self.columns.codes(name, pointer)
        ranks = self._shared(labels.rank("dense").cast(pl.Float64).to_numpy(), name, pointer)
        distinct = labels.drop_nulls().unique().sort()
        if not _FEWEST_GROUPS <= len(distinct) < self.places.count:
            message = (
                f"Column '{name}' has {len(distinct)} groups. A variance needs at least {_FEWEST_GROUPS}, and fewer "
                "than there are places. Name another column, or give `nested_groups` in its place."
            )
            raise invalid("invalid_group", message, pointer)
        return distinct.gather(ranks[self.places.rows].astype(np.intp) - 1)
