"""The column that says which period each row is of."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from spatialme.errors import invalid
from spatialme.numerics import Array, Indices
from spatialme.problem.cells import Periods
from spatialme.problem.columns import Columns, refuse_rows
from spatialme.tables.frames import cell_text
from spatialme.tables.table import Table

_YEAR = r"(?:^|\D)([12][0-9]{3})(?:\D|$)"
_DATE = r"^([12][0-9]{3}-[0-9]{2}-[0-9]{2})"
_QUARTER = r"(?i)(?:^|[^a-z])q([1-4])"
_MONTH = r"^[12][0-9]{3}[-/M]([0-9]{2})$"
_YEARS = (1900, 2100)
# In a panel, at least this share of the areas' periods have the same number of rows.
_REGULAR = 0.8


@dataclass(frozen=True, eq=False)
class PeriodColumn:
    """Each of the table's rows has a time, or NaN, and its period's name."""

    column: str
    times: Array
    names: pl.Series

    @classmethod
    def read(cls, columns: Columns, name: str) -> "PeriodColumn":
        series = columns.series(name, "/time")
        columns.settled.add(series.name)
        times = _times(series)
        fault = f"Column '{name}' must hold periods but has other text"
        remedy = "Write years, dates such as 2020-03-01, quarters such as 2020Q1, or the periods' numbers."
        refuse_rows(~np.isfinite(times) & series.is_not_null().to_numpy(), "invalid_time", fault, remedy, "/time")
        # One period has one name, however its cells are spelled.
        distinct, first, position = np.unique(times, return_index=True, return_inverse=True)
        spellings = [cell_text(cell) for cell in series.gather(first)]
        if series.dtype == pl.String and series.n_unique() > len(distinct):
            message = f"Column '{name}' has different periods that start in the same year. {remedy}"
            raise invalid("invalid_time", message, "/time")
        return cls(name, times, pl.Series(spellings, dtype=pl.String).gather(position))

    def of_rows(self, rows: Indices) -> tuple[Periods, Indices]:
        """Return the periods that these rows have, and each row's position among them."""
        times, first, position = np.unique(self.times[rows], return_index=True, return_inverse=True)
        if len(times) == 1:
            message = f"Column '{self.column}' has one period in the rows used. Remove `time`."
            raise invalid("invalid_time", message, "/time")
        steps = (times - times[0]) / np.diff(times).min()
        return Periods(self.column, self.names.gather(rows[first]).to_list(), steps), position


def _times(series: pl.Series) -> Array:
    """Return each cell as a time on an even scale, or NaN."""
    numbers = series.cast(pl.Float64, strict=False)
    if numbers.null_count() == series.null_count():
        return _of_numbers(numbers)
    dates = series.str.extract(_DATE).str.to_date("%Y-%m-%d", strict=False)
    if dates.null_count() == series.null_count():
        return _of_dates(dates)
    years = series.str.extract(_YEAR).cast(pl.Float64)
    quarters = series.str.extract(_QUARTER).cast(pl.Float64)
    if quarters.null_count() == series.null_count():
        return (4 * years + quarters).to_numpy()
    # 2010/11 is a month only if some such cell cannot be a span of two years.
    months = series.str.extract(_MONTH).cast(pl.Float64)
    if months.null_count() == series.null_count() and (months != (years + 1) % 100).any():
        return (12 * years + months).to_numpy()
    return years.to_numpy()


def _of_numbers(numbers: pl.Series) -> Array:
    """Read 20204 as a quarter, 202012 as a month and 20201231 as a date, if every cell is such a one."""
    for unit, count in ((10, 4), (100, 12)):
        years, parts = numbers // unit, numbers % unit
        if (years.is_between(*_YEARS) & parts.is_between(1, count) & (parts % 1 == 0)).all():
            return (count * years + parts).to_numpy()
    if (numbers // 10_000).is_between(*_YEARS).all():
        dates = numbers.cast(pl.Int64, strict=False).cast(pl.String).str.to_date("%Y%m%d", strict=False)
        if dates.null_count() == numbers.null_count():
            return _of_dates(dates)
    return numbers.to_numpy()


def _of_dates(dates: pl.Series) -> Array:
    """Count in months where no two dates share one, since months differ in length."""
    months = 12 * dates.dt.year().cast(pl.Float64) + dates.dt.month()
    days = dates.cast(pl.Int32).cast(pl.Float64)
    return (months if months.n_unique() == days.n_unique() else days).to_numpy()


def likely_time_column(table: Table, area: Indices) -> str | None:
    """Return a column of years or dates under which the rows repeat their `area`, as a panel's do."""
    for series in table.frame.get_columns():
        times = _calendar_times(series)
        if times is not None and _is_panel(area, times):
            return series.name
    return None


def _calendar_times(series: pl.Series) -> Array | None:
    first = series.drop_nulls().head(1)
    if series.dtype == pl.String:
        return _times(series) if first.str.contains(r"^(19|20)[0-9]{2}([-/–Qq ]|$)").any() else None
    if not first.is_between(*_YEARS).any():
        return None
    return series.to_numpy() if (series.is_between(*_YEARS) & (series % 1 == 0)).all() else None


def _is_panel(area: Indices, times: Array) -> bool:
    known = np.isfinite(times) & (area >= 0)
    distinct, period = np.unique(times[known], return_inverse=True)
    sizes = np.unique(area[known] * len(distinct) + period, return_counts=True)[1]
    areas = len(np.unique(area[known]))
    # People's years of birth fill the grid of areas and years sparsely, or unevenly.
    if len(sizes) <= max(areas, areas * len(distinct) / 2):
        return False
    return bool(np.bincount(sizes).max() >= _REGULAR * len(sizes))
