"""Find the table within a sheet of text cells: below any titles, above any totals and footnotes."""

import re
from collections.abc import Sequence
from statistics import median_high

import polars as pl

from spatialme.errors import InputError
from spatialme.results.base import Notice

HEAD_ROWS = 250
_MOST_FOOTNOTES = 100
_NUMBER = re.compile(r"[-+]?[0-9.,]*[0-9]([eE][-+]?[0-9]+)?")
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)

Row = Sequence[str | None]


def filled(row: Row) -> list[str]:
    return [cell.strip() for cell in row if cell and cell.strip()]


def _numbers(row: Row) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in filled(row))


def find_header(head: Sequence[Row], header_row: int | None) -> int:
    """The position of the row of names: the first that is about as wide as the data."""
    if header_row is not None:
        if header_row > len(head):
            raise InputError("no_header", "`header_row` is past the end of the file. Give a smaller one.")
        return header_row - 1
    widths = [len(filled(row)) for row in head]
    if not any(widths):
        raise InputError("empty_file", "The file is empty. Send a table with a row of column names.")
    width = median_high([w for w, row in zip(widths, head, strict=True) if _numbers(row)] or [max(widths)])
    enough = min(width, max(2, (2 * width + 2) // 3))
    header = next(index for index, count in enumerate(widths) if count >= enough)
    # A title with a few commas is followed by a wider row of words.
    for index in range(header + 1, len(head)):
        if widths[index] >= enough and _numbers(head[index]):
            break
        if widths[header] < min(width, widths[index]):
            header = index
    if 2 * _numbers(head[header]) > widths[header]:
        raise InputError(
            "no_header",
            f"Row {header + 1} holds numbers where the column names should be. Add a row of names, "
            "or give its position in the `header_row` option.",
        )
    return header


def is_note(row: Row, width: int) -> bool:
    cells = filled(row)
    if not cells:
        return True
    # A sentence may hold a year; a row of data that is merely cut short starts with an id or a name.
    prose = ":" in cells[0] or cells[0].count(" ") >= 3
    return 2 * len(cells) <= width and not _NUMBER.fullmatch(cells[0]) and (prose or _numbers(row) == 0)


def trim(body: pl.DataFrame, titles: Sequence[Row]) -> tuple[pl.DataFrame, list[Notice]]:
    """Drop blank rows, and the totals and notes at the foot; say what was left out."""
    blank = pl.repeat(True, body.height, eager=True)
    for column in body:
        if not blank.any():
            break
        blank &= column.str.strip_chars().fill_null("") == ""
    body = body.filter(~blank) if blank.any() else body
    foot = 0
    for row in reversed(body.tail(_MOST_FOOTNOTES).rows()):
        if not (is_note(row, body.width) or _TOTAL.fullmatch(filled(row)[0])):
            break
        foot += 1
    above = sum(bool(filled(row)) for row in titles)
    message = f"Left out as titles, totals or notes: {above} row(s) above the column names and {foot} at the foot."
    return body.head(body.height - foot), [Notice(code="rows_skipped", message=message)] if above or foot else []
