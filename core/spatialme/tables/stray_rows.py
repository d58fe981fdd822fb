"""Rows that are not areas: totals, footnotes, and the column names over again."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from spatialme.errors import listing
from spatialme.numerics import Indices, Mask
from spatialme.results.base import Notice
from spatialme.tables.headers import HEAD_ROWS, NUMBER, Header, Row, count_numbers, filled
from spatialme.tables.table import Table, name_rows

_MOST_FOOTNOTES = 200
_CLUES = ["total", "sum", "all", "gesamt"]
_AREAS = "areas|counties|states|regions|districts|tracts|authorities|provinces|municipalities"
_TOTAL = rf"(?i)^\W*((grand |sub[- ]?|overall |running )?totals?|totale|(ins)?gesamt|all ({_AREAS}))\W*$"
_NAMES_A_TOTAL = r"(?i)\b(sub-?)?totals?\W*$|^\W*(sub-?)?totals?\s*([-–:,(]|(for|of|all)\b)"
# These need more evidence: Total Springs may be a place, and All a stratum.
_PERHAPS_A_TOTAL = r"(?i)^\W*((sub-?)?totals?\b|(sum|all|overall)\W*$|all\s)"
# A sum this large is no coincidence.
_TELLING_SUM, _FEWEST_PARTS = 1000, 8


def is_note(row: Row, usual: Sequence[int]) -> bool:
    """`usual` are the positions of the columns that most rows fill."""
    cells = filled(row)
    if not cells:
        return True
    if 2 * len(filled([row[position] for position in usual if position < len(row)])) > len(usual):
        return False
    # A sentence may hold a year; a row of data that is merely cut short starts with an id or a name.
    prose = ":" in cells[0] or cells[0].count(" ") >= 3
    return not NUMBER.fullmatch(cells[0]) and (prose or count_numbers(row) == 0)


def _shape(cell: str | None) -> str:
    return re.sub("[0-9]", "0", re.sub("[A-Za-z]", "a", (cell or "").strip()))


def _footnotes(body: pl.DataFrame) -> int:
    """An area without data is no note: it has a code of the same shape as the others'."""
    sample = body.head(HEAD_ROWS).rows()
    sample = [row for row in sample if count_numbers(row)] or sample
    columns = [list(map(_shape, cells)) for cells in zip(*sample, strict=True)]
    usual = [position for position, shapes in enumerate(columns) if 2 * sum(map(bool, shapes)) > len(shapes)]
    codes = {
        position: shapes[0] for position, shapes in enumerate(columns) if 2 * shapes.count(shapes[0]) > len(shapes)
    }
    foot = 0
    for row in reversed(body.tail(_MOST_FOOTNOTES).rows()):
        has_code = any("0" in shape and _shape(row[position]) == shape for position, shape in codes.items())
        if not is_note(row, usual) or (has_code and ":" not in filled(row)[0]):
            break
        foot += 1
    return foot


def _is_blank(column: pl.Series) -> Mask:
    return np.asarray((column.str.strip_chars().fill_null("") == "").to_numpy())


def _has_gap(body: pl.DataFrame, suspects: Mask) -> Mask:
    """Whether a row leaves blank a column of codes or names, which all rows but the suspects fill."""
    gaps = np.zeros(body.height, dtype=bool)
    for column in body:
        blank = _is_blank(column)
        if not (blank & ~suspects).any() and not column.filter(~suspects).str.contains(r"^-?[0-9]+[.,][0-9]+$").any():
            gaps |= blank
    return gaps


def _sums_its_block(body: pl.DataFrame, suspects: Mask) -> Mask:
    """Whether a suspect holds the sum of the rows since the last one, or until the next, or of all."""
    rows, sums = np.flatnonzero(suspects), np.zeros(body.height, dtype=bool)
    block = np.cumsum(suspects)[~suspects]
    sizes = np.bincount(block, minlength=len(rows) + 1)
    for column in body:
        values = column.str.replace_all(r"[,\s]", "").cast(pl.Float64, strict=False).to_numpy()
        totals = np.bincount(block, np.nan_to_num(values[~suspects], posinf=0, neginf=0), len(rows) + 1)
        totals, own = np.where(sizes > 1, totals, np.nan), values[rows]
        sums[rows] |= (own > _FEWEST_PARTS) & ((own == totals[:-1]) | (own == totals[1:]) | (own == np.nansum(totals)))
    return sums


def _totals(body: pl.DataFrame) -> tuple[Mask, Mask]:
    """The rows that are totals, and those that only might be."""
    suspects, plainly, named = (np.zeros(body.height, dtype=bool) for _ in range(3))
    for column in body:
        if not column.str.contains_any(_CLUES, ascii_case_insensitive=True).any():
            continue
        exact, longer, perhaps = (
            column.str.contains(form).fill_null(False).to_numpy() for form in (_TOTAL, _NAMES_A_TOTAL, _PERHAPS_A_TOTAL)
        )
        found = exact | longer | (perhaps & (2 * perhaps.sum() < body.height))
        if 2 * found.sum() >= body.height:
            continue
        # Among a few repeated words, Total is one level of a category. Among names, codes or blanks it is not.
        others = column.filter(~found & ~_is_blank(column))
        if 2 * others.n_unique() > len(others) or 2 * len(others) < body.height or others.str.contains("^[0-9]").all():
            plainly |= exact | (longer & (2 * len(others) >= body.height))
            suspects |= found
        else:
            plainly[-1] |= exact[-1] and exact.sum() == 1
            suspects |= exact | longer
        named |= exact
    if not suspects.any():
        return suspects, suspects
    totals = plainly | (suspects & (_has_gap(body, suspects) | _sums_its_block(body, suspects)))
    return totals, named & ~totals


def _header_again(body: pl.DataFrame, names: Sequence[str]) -> Mask:
    again = np.ones(body.height, dtype=bool)
    for column, name in zip(body, names, strict=True):
        if name and not (again := again & (column == name).fill_null(False).to_numpy()).any():
            break
    return again


def trim(body: pl.DataFrame, header: Header) -> tuple[Indices, list[Notice]]:
    """The positions of the rows of data, and what to say of the others."""
    blank = np.ones(body.height, dtype=bool)
    for column in body:
        if not blank.any():
            break
        blank &= _is_blank(column)
    blank |= _header_again(body, header.names) & (body.width > 1)
    rows, body = np.flatnonzero(~blank), body.filter(~blank) if blank.any() else body
    foot = _footnotes(body)
    totals, doubtful = _totals(body.head(body.height - foot))
    notices = []
    if header.titles or foot:
        message = f"Left out as titles or notes: {header.titles} row(s) above the column names and {foot} at the foot."
        notices.append(Notice(code="rows_skipped", message=message))
    if len(dropped := np.flatnonzero(totals)):
        lines = listing(rows[dropped] + header.end + 1, len(dropped))
        message = f"Left out as totals or subtotals: {len(dropped)} row(s), which the file has as its row(s) {lines}."
        notices.append(Notice(code="rows_skipped", message=message))
    if doubtful.any():
        message = (
            f"A cell says Total in {name_rows(np.flatnonzero(doubtful[~totals]))}, which stayed in. If they add up "
            "other rows, remove either them or those rows."
        )
        notices.append(Notice(code="possible_totals", message=message))
    return rows[: len(totals)][~totals], notices


def without_grand_total(table: Table) -> Table:
    """Leave out a row that goes by the whole region's name, and gives itself away by being the sum of all others."""
    for column in table.frame:
        if column.dtype != pl.Float64 or (row := column.arg_max()) is None:
            continue
        largest = column[row]
        if largest < _TELLING_SUM or column.sum() != 2 * largest or (column > 0).sum() <= _FEWEST_PARTS:
            continue
        if (column % 1 == 0).all() and not (column < 0).any():
            message = f"Left out as a total: row {row + 1}, whose '{column.name}' is the sum of all the other rows'."
            rest = table.take(pl.Series(np.delete(np.arange(table.rows), row)))
            return rest.warned(Notice(code="rows_skipped", message=message))
    return table
