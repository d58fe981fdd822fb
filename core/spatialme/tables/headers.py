"""Find the column names in a sheet of text cells: below any titles, and perhaps over several rows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from statistics import median_high
from string import ascii_letters, digits

import polars as pl

from spatialme.errors import InputError
from spatialme.results.base import Notice
from spatialme.tables.cells import OPEN_ENDED, SUPPRESSED, clean_text, number_cells

HEAD_ROWS = 250
NUMBER = re.compile(r"[-+]?[0-9.,]*[0-9]([eE][-+]?[0-9]+)?")
_YEAR = re.compile(r"(19|20|21)[0-9]{2}")
_NUMBER_LIKE = r"^\W{0,3}[0-9][0-9.,\s]*(\D{0,3}|\(\w+\))$"
_NO_VALUE = r"(?i)^[(\[][a-z]{1,2}[)\]]$|no data|not (available|reported|shown)|insufficient|withheld|suppress"
_SHAPES = str.maketrans(dict.fromkeys(digits, "0") | dict.fromkeys(ascii_letters, "a"))
_MOST_LABEL_ROWS = 3
_FEWEST_NUMBERED = 4

Row = Sequence[str | None]


@dataclass(frozen=True)
class Header:
    """The data start at the sheet's row `end`. `titles` counts the rows of text above the names."""

    names: list[str]
    end: int
    titles: int
    warnings: list[Notice]


def filled(row: Row) -> list[str]:
    return [cell.strip() for cell in row if cell and cell.strip()]


def count_numbers(row: Row) -> int:
    return sum(bool(NUMBER.fullmatch(cell)) for cell in filled(row))


def shape_of(cell: str | None) -> str:
    return (cell or "").strip().translate(_SHAPES)


def code_shapes(rows: Sequence[Row]) -> dict[int, str]:
    """The columns that seem to hold area codes, each with the shape that most of its cells have."""
    shapes = {}
    for position, cells in enumerate(zip_longest(*rows)):
        shape, count = Counter(map(shape_of, cells)).most_common(1)[0]
        unlike_a_count = "a" in shape or position < 2 or any((cell or "").startswith("0") for cell in cells)
        if re.fullmatch("[a0]*0[a0]*", shape) and 2 * count > len(cells) and unlike_a_count:
            shapes[position] = shape
    return shapes


def find_header(head: Sequence[Row], header_row: int | None) -> Header:
    if header_row is not None and header_row > len(head):
        raise InputError("no_header", "`header_row` is past the end of the file. Give a smaller one.")
    rows = [[(cell or "").strip() for cell in row] for row in head]
    first = _row_of_names(rows) if header_row is None else header_row - 1
    names, last, labels = rows[first], first, 0
    while last - first < _MOST_LABEL_ROWS and _holds_labels(rows[last + 1 :], names):
        last += 1
        if _spans(names, rows[last]):
            names = _stacked(names, rows[last], everywhere=True)
        else:
            labels += 1
    while first > 0 and _completes(rows[first - 1], names):
        first -= 1
        names = _stacked(rows[first], names, everywhere=False)
    warnings = []
    if stacked := last - first - labels:
        warnings.append(Notice.of("header_combined", count=stacked + 1))
    if labels:
        warnings.append(Notice.of("rows_skipped", "labels", count=labels))
    return Header(names, last + 1, sum(map(any, rows[:first])), warnings)


def _row_of_names(head: list[list[str]]) -> int:
    """The first that is about as wide as the data."""
    widths = [len(filled(row)) for row in head]
    if not any(widths):
        raise InputError("empty_file", "The file is empty. Send a table with a row of column names.")
    width = median_high([w for w, row in zip(widths, head, strict=True) if count_numbers(row)] or [max(widths)])
    enough = min(width, max(2, (2 * width + 2) // 3))
    header = next(index for index, count in enumerate(widths) if count >= enough)
    # A title with a few commas is followed by a wider row of words.
    for index in range(header + 1, len(head)):
        if widths[index] >= enough and count_numbers(head[index]):
            break
        if widths[header] < min(width, widths[index]):
            header = index
    years = _years_as_names(head[header], head[header + 1 :])
    if 2 * (count_numbers(head[header]) - len(years)) > widths[header]:
        raise InputError(
            "no_header",
            f"Row {header + 1} holds numbers where the column names should be. If they are the names, set the "
            f"`header_row` option to {header + 1}; if not, add a row of names.",
        )
    return header


def _column(rows: list[list[str]], position: int) -> list[str]:
    return [row[position] for row in rows if position < len(row) and row[position]]


def _years_as_names(row: list[str], below: list[list[str]]) -> set[int]:
    """The positions of the years that stand above columns of something else."""
    years = ((position, _column(below, position)) for position, cell in enumerate(row) if _YEAR.fullmatch(cell))
    return {position for position, cells in years if 2 * sum(bool(_YEAR.fullmatch(c)) for c in cells) < len(cells)}


def _holds_labels(rows: list[list[str]], names: list[str]) -> bool:
    """Whether the first of `rows` has words, and nothing else, where the rest have numbers."""
    if len(rows) < 3 or not any(row := rows[0]):
        return False
    if len(row) >= _FEWEST_NUMBERED and row == [str(number + 1) for number in range(len(row))]:
        return not any(_column(rows[1:3], 0)[:1] == [each] for each in "12")  # The columns' numbers, unless ids go on.
    if any(
        shape_of(row[position]) == shape for position, shape in code_shapes(rows[1:]).items() if position < len(row)
    ):
        return False
    # A single row of names with years below it is data.
    years = _years_as_names(row, rows[1:]) if _spans(names, row) else set()
    if count_numbers(row) > len(years):
        return False
    cells = number_cells(clean_text(pl.Series(row)))
    is_word = (~cells.str.contains(f"{_NUMBER_LIKE}|{OPEN_ENDED}|{SUPPRESSED}|{_NO_VALUE}")).fill_null(False)
    words = []
    for position in years | set(is_word.arg_true()):
        below = number_cells(clean_text(pl.Series(_column(rows[1:], position), dtype=pl.String))).drop_nulls()
        if 2 * below.str.contains(_NUMBER_LIKE).sum() > len(below):
            words.append(row[position])
    # One word may be a slip, and one word repeated a mark such as "withheld".
    return len(set(words)) > 1 or any(
        re.search(r"!!|%|^\(.{2,}\)$|^(?i:estimate|number|value)", word) for word in words
    )


def _repeated(names: list[str]) -> set[str]:
    return {name for name, count in Counter(filled(names)).items() if count > 1}


def _spans(upper: list[str], lower: list[str]) -> bool:
    """Whether the upper row cannot name the columns alone. An unnamed first column is only an index."""
    return bool(_repeated(upper)) or any(
        below and not above for above, below in zip(upper[1:], lower[1:], strict=False)
    )


def _completes(upper: list[str], names: list[str]) -> bool:
    """Whether a row above the names tells repeated ones apart. A title has only its first cell."""
    return bool(_repeated(names)) and any(upper[1:]) and not count_numbers(upper) > len(_YEAR.findall(" ".join(upper)))


def _stacked(upper: list[str], lower: list[str], everywhere: bool) -> list[str]:
    """An upper cell spans the blanks to its right. Unless `everywhere`, a lower name that is clear stays as it is."""
    names, span, repeated = [], "", _repeated(lower)
    for above, below in zip_longest(upper, lower, fillvalue=""):
        span = above or span
        needs_more = everywhere or below in repeated
        names.append(f"{span} {below}".strip() if below and needs_more and span != below else below or above)
    return names
