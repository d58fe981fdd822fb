"""Excel workbooks."""

from dataclasses import replace

import fastexcel
import polars as pl

from spatialme.errors import InputError
from spatialme.limits import Limits
from spatialme.requests.data import ReadOptions
from spatialme.tables import layout
from spatialme.tables.archives import choose
from spatialme.tables.cells import CODE, clean_text, infer_table, number_cells
from spatialme.tables.delimited import named_columns
from spatialme.tables.frames import from_columns
from spatialme.tables.table import Table


def read_excel(content: bytes, options: ReadOptions, limits: Limits) -> Table:
    try:
        book = fastexcel.read_excel(content)
        sheets = book.sheet_names
        if options.sheet is None and len(sheets) > 1:
            sheets = [name for name in sheets if book.load_sheet(name, header_row=None).height > 1] or sheets
        name = choose(sheets, options.sheet, "sheet")
        sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
        limits.check_shape(sheet.height - layout.HEAD_ROWS, sheet.width)
        texts = sheet.to_polars()
        numbers = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_polars()
    except fastexcel.FastExcelError:
        raise InputError(
            "unreadable_file", "The workbook is damaged or has a password. Save it again as .xlsx or CSV."
        ) from None
    cells = pl.DataFrame([_in_full(text, number) for text, number in zip(texts, numbers, strict=True)])
    head = cells.head(layout.HEAD_ROWS).rows()
    header = layout.find_header(head, options.header_row)
    body, skipped = layout.trim(cells.slice(header + 1), head[:header])
    columns = named_columns(body, head[header])
    # Real number cells have no decimal mark: they neither follow the text cells' nor prove anything about it.
    real = {column.name: values for column in columns if (values := _real_numbers(column, options)) is not None}
    table = infer_table(
        [column for column in columns if column.name not in real], options.decimal, ".", options.missing
    )
    typed = [*from_columns(real, options.missing).frame, *table.frame]
    position = {column.name: index for index, column in enumerate(columns)}
    frame = pl.DataFrame(sorted(typed, key=lambda column: position[column.name]))
    return replace(table, frame=frame, warnings=skipped + table.warnings)


def _real_numbers(column: pl.Series, options: ReadOptions) -> pl.Series | None:
    cells = number_cells(clean_text(column, options.missing))
    values = cells.cast(pl.Float64, strict=False)
    return values if values.null_count() == cells.null_count() and not cells.str.contains(CODE).any() else None


def _in_full(text: pl.Series, number: pl.Series) -> pl.Series:
    """Read as text, a number cell keeps nine decimals: put its other digits back."""
    rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
    return number.cast(pl.String).zip_with(rounded, text).alias(text.name)
