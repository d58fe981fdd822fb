"""From a sheet of text cells, as in a CSV or a workbook, to a table."""

import re
from dataclasses import replace

import polars as pl

from spatialme.requests.data import ReadOptions
from spatialme.tables import stray_rows
from spatialme.tables.cells import infer_table
from spatialme.tables.headers import Header
from spatialme.tables.table import Table, column_names


def from_sheet(
    body: pl.DataFrame,
    header: Header,
    options: ReadOptions,
    usual_decimal: str | None,
    numbers: pl.DataFrame | None = None,
) -> Table:
    """`body` is all below the header. `numbers` has the cells of it that the file stored as numbers."""
    rows, skipped = stray_rows.trim(body, header)
    body, names = body[rows] if len(rows) < body.height else body, column_names(header.names)
    # A column with neither a name nor a value is a trailing delimiter.
    columns = [
        column.alias(name)
        for column, name, given in zip(body, names, header.names, strict=True)
        if given or (column.str.strip_chars() != "").any()
    ]
    known = None if numbers is None else dict(zip(names, numbers[rows], strict=True))
    table = infer_table(columns + _dimensions(columns), options.decimal, usual_decimal, options.missing, known)
    return stray_rows.without_grand_total(replace(table, warnings=header.warnings + skipped + table.warnings))


def _dimensions(columns: list[pl.Series]) -> list[pl.Series]:
    """Eurostat packs several columns into its first, such as `unit,geo\\TIME_PERIOD`. Each is offered alone too."""
    packed = re.fullmatch(r"(\w+(,\w+)+)\\\w+", columns[0].name) if columns else None
    if packed is None:
        return []
    names, parts = packed[1].split(","), columns[0].str.split(",")
    taken = {column.name for column in columns}
    if not (parts.list.len() == len(names)).all() or len(set(names) - taken) < len(names):
        return []
    return [parts.list.get(position).alias(name) for position, name in enumerate(names)]
