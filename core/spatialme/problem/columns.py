"""Take a table's columns as numbers or categories, naming the row of any cell that does not fit."""

import numpy as np
import polars as pl

from spatialme.errors import invalid, listing
from spatialme.numerics import Array, Indices, Mask
from spatialme.tables import cells
from spatialme.tables.table import Table

_LARGEST = 1e50
_TEXT = "Correct or blank those cells, or give their spelling in the `missing` option."
_SUPPRESSED_OUTCOME = (
    'Give the range that they lie in as `suppressed`, such as {"low": 1, "high": 9}, with the counts as a Poisson or '
    "binomial outcome. Only cells withheld for a reason other than their size belong in the `missing` option."
)
_SUPPRESSED = (
    "Only an outcome of counts can be `suppressed`. Find the values; or, if they were withheld for a reason other than "
    "their size, give their spelling in the `missing` option."
)


def name_rows(positions: Indices) -> str:
    """Rows are counted from 1, below the header."""
    return f"row{'s' if len(positions) > 1 else ''} {listing(positions[:10] + 1, len(positions))}"


def refuse_rows(bad: Mask, code: str, fault: str, remedy: str, pointer: str) -> None:
    if bad.any():
        raise invalid(code, f"{fault} in {name_rows(np.flatnonzero(bad))}. {remedy}", pointer)


class Columns:
    """Reads columns for one request, and remembers which were used."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.used: list[str] = []
        self.geometry_used = False

    def series(self, name: str, pointer: str) -> pl.Series:
        self.used.append(self.table.find(name, pointer))
        return self.table.frame.get_column(self.used[-1])

    def numbers(self, name: str, pointer: str) -> Array:
        """The column's values, with NaN for missing."""
        return self.as_numbers(self.series(name, pointer), name, pointer)

    def as_numbers(self, series: pl.Series, name: str, pointer: str, remedy: str = _TEXT) -> Array:
        if series.name in self.table.ambiguous:
            raise invalid("ambiguous_number", cells.ambiguity(series.name), pointer)
        if series.dtype == pl.String:
            text = cells.number_cells(series)
            series = text.cast(pl.Float64, strict=False)
            bad = series.is_null() & text.is_not_null()
            # Beside real text, numbers with separators are not the cause.
            words = bad & ~cells.looks_numeric(text).fill_null(True)
            fault = "text"
            if text.str.contains(cells.SUPPRESSED).any():
                fault, remedy = (
                    "suppressed cells",
                    _SUPPRESSED_OUTCOME if pointer.startswith("/outcome") else _SUPPRESSED,
                )
            fault = f"Column '{name}' must hold numbers but has {fault}"
            refuse_rows((words if words.any() else bad).to_numpy(), "not_a_number", fault, remedy, pointer)
        values: Array = series.to_numpy()
        fault = f"Column '{name}' is infinite or beyond {_LARGEST:g}"
        refuse_rows(np.abs(values) > _LARGEST, "not_finite", fault, "Correct, blank or rescale it.", pointer)
        return values

    def covariate(self, name: str, pointer: str) -> Array | pl.Series:
        """Numbers, or a series of categories. A column of numbers with some text in it is refused."""
        series = self.series(name, pointer)
        if series.dtype != pl.String or series.name in self.table.ambiguous:
            return self.numbers(name, pointer)
        present = cells.number_cells(series).drop_nulls()
        numeric = cells.looks_numeric(present)
        if present.str.contains("^[0-9]+$").all():
            return series
        if 2 * numeric.sum() >= len(present) or (numeric.any() and present.str.contains(cells.SUPPRESSED).any()):
            return self.numbers(name, pointer)
        return series
