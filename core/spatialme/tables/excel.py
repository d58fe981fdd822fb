"""Excel workbooks."""

import fastexcel
import polars as pl

from spatialme.errors import InputError
from spatialme.limits import Limits
from spatialme.requests.data import ReadOptions
from spatialme.tables.archives import choose
from spatialme.tables.headers import HEAD_ROWS, find_header
from spatialme.tables.missing import blank_where
from spatialme.tables.sheets import from_sheet
from spatialme.tables.table import Table

_KINDS: tuple[fastexcel.DType, ...] = ("float", "boolean")


def read_excel(content: bytes, options: ReadOptions, limits: Limits) -> Table:
    try:
        book = fastexcel.read_excel(content)
        sheets = book.sheet_names
        if options.sheet is None and len(sheets) > 1:
            sheets = [name for name in sheets if book.load_sheet(name, header_row=None).height > 1] or sheets
        name = choose(sheets, options.sheet, "sheet")
        sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
        limits.check_shape(sheet.height - HEAD_ROWS, sheet.width)
        texts = sheet.to_polars()
        values, truths = (
            book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind).to_polars() for kind in _KINDS
        )
    except fastexcel.FastExcelError:
        raise InputError(
            "unreadable_file", "The workbook is damaged or has a password. Save it again as .xlsx or CSV."
        ) from None
    # As a float, a text cell is parsed too; but only a real number has a truth value. It has no decimal mark, so it
    # neither follows that of the text cells nor proves anything about it.
    numbers = pl.DataFrame([blank_where(value, truth.is_null()) for value, truth in zip(values, truths, strict=True)])
    header = find_header(texts.head(HEAD_ROWS).rows(), options.header_row)
    return from_sheet(texts.slice(header.end), header, options, ".", numbers.slice(header.end))
