"""Tables as CSV."""

from collections.abc import Iterator

import polars as pl

_CSV_ROWS = 50_000
# What a spreadsheet would run as a formula.
_FORMULA = r"^([=+\-@\t\r])"


def csv_pieces(table: pl.DataFrame) -> Iterator[bytes]:
    """CSV in which text that looks like a formula starts with an apostrophe, so that it stays text."""
    names = pl.Series(table.columns, dtype=pl.String).str.replace(_FORMULA, "'$1")
    table = table.rename(dict(zip(table.columns, names, strict=True)))
    for start in range(0, max(table.height, 1), _CSV_ROWS):
        piece = table.slice(start, _CSV_ROWS).with_columns(pl.col(pl.String).str.replace(_FORMULA, "'$1"))
        yield piece.write_csv(include_header=start == 0).encode()
