"""Stata, SPSS and SAS files. Their own missing values, system or declared, are missing."""

import io
from dataclasses import replace
from typing import Any

import polars as pl
import pyreadstat

from spatialme.errors import listing
from spatialme.limits import Limits
from spatialme.requests.data import ReadOptions
from spatialme.results.base import Notice
from spatialme.tables.frames import from_columns
from spatialme.tables.table import Table, as_text, fold


def read_statistical(kind: str, content: bytes, options: ReadOptions, limits: Limits) -> Table:
    """`kind` is as in the names of pyreadstat's readers."""
    reader = getattr(pyreadstat, f"read_{kind}")
    settings = {"output_format": "dict"} | (
        {"encoding": options.encoding} if options.encoding and kind != "por" else {}
    )
    about = reader(io.BytesIO(content), metadataonly=True, **settings)[1]
    limits.check_shape(about.number_rows or 0, about.number_columns)
    limits.check_unpacked(8 * (about.number_rows or 0) * about.number_columns)
    columns, about = reader(io.BytesIO(content), row_limit=0 if about.number_rows else limits.max_rows + 1, **settings)
    unwanted = set(map(fold, options.missing))
    for name, kind in about.readstat_variable_types.items():
        if kind == "float":  # In single precision, -999.9 is -999.9000244.
            columns[name] = pl.Series(columns[name], dtype=pl.Float32).cast(pl.String).cast(pl.Float64)
        labels = about.variable_value_labels.get(name, {})
        if absent := {code for code, label in labels.items() if fold(str(label)) in unwanted}:
            columns[name] = [None if value in absent else value for value in columns[name]]
    table = from_columns(columns, options.missing)
    for name, labels in about.variable_value_labels.items():
        if name in table.frame.columns and table.frame[name].dtype == pl.Float64:
            table = _labelled(table, name, labels)
    return table


def _labelled(table: Table, name: str, labels: dict[Any, str]) -> Table:
    """A column whose every value has a label is a category. It keeps its codes, for use as a number or an id."""
    codes = table.frame[name]
    present = set(codes.drop_nulls().unique())
    used = {float(code): str(label).strip() for code, label in labels.items() if code in present and str(label).strip()}
    if not used:
        return table
    if len(used) < len(present):
        shown = listing((f"{code:g} ({label})" for code, label in used.items()), len(used))
        return table.warned(Notice.of("labelled_numbers", column=name, labels=shown))
    return replace(
        table,
        frame=table.frame.with_columns(codes.replace_strict(used, default=None, return_dtype=pl.String)),
        level_orders=table.level_orders | {name: [used[code] for code in sorted(used)]},
        written=table.written | {name: as_text(codes)},
    ).warned(Notice.of("value_labels", column=name))
