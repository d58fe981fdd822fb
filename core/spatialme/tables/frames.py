"""Tables from data that already has types: dicts, records, pandas and polars."""

import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from spatialme.errors import InputError
from spatialme.tables.cells import blank_out, clean_text
from spatialme.tables.table import Table, column_names

_EXACT_INTEGERS = 2**53


def from_columns(columns: Mapping[Any, Any], missing: Sequence[str] = ()) -> Table:
    names = column_names(list(columns))
    series = [_column(name, values, missing) for name, values in zip(names, columns.values(), strict=True)]
    for column in series:
        if len(column) != len(series[0]):
            raise InputError(
                "ragged_columns",
                f"Column '{column.name}' has {len(column)} values but '{series[0].name}' has {len(series[0])}. "
                "Give every column one value per row, with null for missing.",
            )
    orders = {name: _level_order(values) for name, values in zip(names, columns.values(), strict=True)}
    return Table(pl.DataFrame(series), level_orders={name: levels for name, levels in orders.items() if levels})


def from_records(records: Sequence[Mapping[str, Any]], most_columns: int, missing: Sequence[str] = ()) -> Table:
    names = list(dict.fromkeys(name for record in records for name in record))
    # One column past the limit is enough for the caller's check to refuse the table.
    kept = names[: most_columns + 1]
    return from_columns({name: [record.get(name) for record in records] for name in kept}, missing)


def from_frame(frame: Any, missing: Sequence[str] = ()) -> Table:
    """A polars or pandas frame."""
    names = column_names(list(frame.columns))
    columns = frame.get_columns() if isinstance(frame, pl.DataFrame) else [column for _, column in frame.items()]
    return from_columns(dict(zip(names, columns, strict=True)), missing)


def _level_order(values: Any) -> list[str]:
    """Of a polars Enum or an ordered pandas category."""
    kind = getattr(values, "dtype", None)
    ordered = isinstance(kind, pl.Enum) or getattr(kind, "ordered", None) is True
    return [(cell_text(level) or "").strip() for level in getattr(kind, "categories", [])] if ordered else []


def _from_pandas(column: Any) -> Any:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy()
    values = column.astype(object).where(column.notna(), None).tolist()
    return [cell_text(value) for value in values] if column.dtype.name == "category" else values


def _column(name: str, values: Any, missing: Sequence[str]) -> pl.Series:
    if isinstance(values, str) or not hasattr(values, "__len__"):
        raise InputError("invalid_column", f"Column '{name}' is a single value. Give a list, one value per row.")
    if hasattr(values, "notna"):
        values = _from_pandas(values)
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "biuf":
        values = pl.Series(values)
    series = (values if isinstance(values, pl.Series) else _from_objects(list(values))).alias(name)
    if series.dtype.is_numeric() or series.dtype in (pl.Boolean, pl.Null):
        numbers = series.cast(pl.Float64).fill_nan(None)
        if not (series.dtype.is_integer() and (numbers.abs() >= _EXACT_INTEGERS).any()):
            codes = pl.Series(missing, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls().to_list()
            return numbers.set(numbers.is_in(codes).fill_null(False), None) if codes else numbers
    if series.dtype.is_nested() or series.dtype in (pl.Binary, pl.Object, pl.Duration):
        series = pl.Series(name, [cell_text(value) for value in series.to_list()], dtype=pl.String)
    return blank_out(clean_text(series.cast(pl.String)), missing)


def _from_objects(values: list[Any]) -> pl.Series:
    kinds = set(map(type, values)) - {type(None)}
    if kinds <= {float}:
        return pl.Series(values, dtype=pl.Float64)
    numeric = all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds)
    if numeric and not any(isinstance(value, int) and abs(value) >= _EXACT_INTEGERS for value in values):
        return pl.Series([None if value is None else float(value) for value in values], dtype=pl.Float64)
    return pl.Series([cell_text(value) for value in values], dtype=pl.String)


def cell_text(value: Any) -> str | None:
    """A cell as text. Whole numbers lose their `.0`, so that ids match; a list is its items, spaced."""
    if value is None or isinstance(value, bytes) or (isinstance(value, float) and math.isnan(value)):
        return None
    if isinstance(value, list | tuple | np.ndarray):
        return " ".join(cell_text(item) or "" for item in value)
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).encode(errors="replace").decode()
