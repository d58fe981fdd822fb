"""Decide which columns of text cells are numbers, and how those numbers are written."""

from collections.abc import Sequence

import polars as pl

from spatialme.results.base import Notice
from spatialme.tables.table import Table

# Missing in any column.
_ABSENT = ["", "na", "n/a", "#n/a", "nan", "null", "<na>", "\\n"]
# Missing only among numbers: as text, each could be a real category.
_ABSENT_NUMBER = [
    *("-", "--", "---", "–", "—", ".", "..", "...", "…", "?", ":", "none", "nil", "missing", "unknown"),
    *("n.a.", "n.a", "n.d.", "nd", "not available", "(null)", "(x)", "#na", "#null!", "#div/0!", "#value!"),
    *("#num!", "#ref!"),
]
_SPACING = "[ \u00a0\u202f\u2009'’]"
_EXPONENT = r"([eE][+-]?[0-9]+)?"
# Codes, not quantities: a leading zero, or more digits than a double keeps.
CODE = r"^(0[0-9]+|[0-9]{16,})$"
SUPPRESSED = r"(?i)^([<>≤≥]=?\s*[-+]?[0-9.,]+|\*+|suppressed|unreliable|redacted)$"


def _pattern(decimal: str, group: str) -> str:
    grouped = (
        rf"[1-9][0-9]{{0,2}}(([{group}]|{_SPACING})[0-9]{{3}})+|[1-9][0-9]?([{group}][0-9]{{2}})+[{group}][0-9]{{3}}"
    )
    return rf"^[+-]?(([0-9]+|{grouped})([{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}$"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def blank_out(cells: pl.Series, spellings: Sequence[str]) -> pl.Series:
    absent = cells.str.to_lowercase().is_in([spelling.strip().lower() for spelling in spellings])
    return cells.set(absent.fill_null(False), None) if absent.any() else cells


def clean_text(cells: pl.Series, missing: Sequence[str] = ()) -> pl.Series:
    return blank_out(cells.str.strip_chars(), [*_ABSENT, *missing])


def number_cells(cells: pl.Series) -> pl.Series:
    return blank_out(cells, _ABSENT_NUMBER).str.replace("−", "-", literal=True)


def looks_numeric(cells: pl.Series) -> pl.Series:
    return cells.str.contains("|".join(_PATTERNS.values()))


def _convert(cells: pl.Series, decimal: str) -> pl.Series:
    group = "," if decimal == "." else "."
    bare = cells.str.replace_all(f"[{group}]|{_SPACING}", "")
    return bare.str.replace(",", ".", literal=True).cast(pl.Float64)


def _readings(cells: pl.Series, missing: Sequence[str]) -> dict[str, pl.Series]:
    """The column as numbers, under each decimal mark that fits all its cells."""
    if cells.str.contains(CODE).any():
        return {}
    plain = cells.cast(pl.Float64, strict=False)
    if not missing and plain.null_count() == cells.null_count():
        if not cells.str.contains(_PATTERNS[","]).all():
            return {".": plain.fill_nan(None)}
    else:
        cells = number_cells(cells)
    return {mark: _convert(cells, mark) for mark, form in _PATTERNS.items() if cells.str.contains(form).all()}


def infer_table(
    columns: Sequence[pl.Series], decimal: str | None, usual_decimal: str | None, missing: Sequence[str]
) -> Table:
    """Type the columns of a text file.

    A column such as 1,234 fits both marks. It follows the mark that the other columns prove, then
    `usual_decimal`; with neither it stays text, and using it as a number names the option that settles it.
    """
    cleaned = [clean_text(column, missing) for column in columns]
    readings = [_readings(cells, missing) for cells in cleaned]
    proven = {next(iter(found)) for found in readings if len(found) == 1}
    typed, ambiguous = [], []
    for cells, found in zip(cleaned, readings, strict=True):
        mark = decimal
        if mark is None and len(found) == 2 and not found["."].equals(found[","]):
            if len(proven) == 1:
                mark = next(iter(proven))
            elif usual_decimal == "." and not cells.str.contains(",", literal=True).any():
                mark = "."
            else:
                ambiguous.append(cells.name)
        elif mark is None:
            mark = next(iter(found), None)
        if decimal is not None and found and decimal not in found:
            ambiguous.append(cells.name)
        typed.append(found.get(mark or "", cells))
    warnings = [Notice(code="ambiguous_number", message=ambiguity(name)) for name in ambiguous]
    warnings += [
        suppression_notice(column.name)
        for column in typed
        if column.dtype == pl.String and column.str.contains(SUPPRESSED).any() and looks_numeric(column).any()
    ]
    return Table(pl.DataFrame(typed), ambiguous=tuple(ambiguous), warnings=warnings)


def ambiguity(name: str) -> str:
    return (
        f"In column '{name}' it is unclear whether the point or comma marks decimals or thousands. "
        "Read the file with the `decimal` option set to the mark it uses, '.' or ','."
    )


def suppression_notice(name: str) -> Notice:
    message = (
        f"Column '{name}' has suppressed cells, so it is kept as text. If it is an outcome of counts, give the range "
        "that they lie in as `suppressed`."
    )
    return Notice(code="suppressed_cells", message=message)
