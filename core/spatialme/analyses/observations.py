"""The table of per-row values behind a fit, and its CSV form."""

from collections.abc import Iterator

import polars as pl

from spatialme.problem.problem import Problem
from spatialme.regression.estimate import RowValues

_CSV_ROWS = 50_000
# What a spreadsheet would run as a formula.
_FORMULA = r"^([=+\-@\t\r])"


def row_table(problem: Problem, label: str, values: RowValues) -> pl.DataFrame:
    """One line per row used, in the input's order. `row` counts the input's rows from 1."""
    places = problem.places
    order = places.input_order
    columns = {"row": pl.Series(places.rows[order] + 1)}
    if places.ids is not None:
        columns["id"] = pl.Series(places.ids).gather(places.rows[order])
    columns["label"] = pl.Series([label]).new_from_index(0, problem.n)
    numbers = {} if places.points is None else {"x": places.points[:, 0], "y": places.points[:, 1]}
    numbers["outcome"] = problem.outcome
    for k, term in enumerate(problem.noisy_terms):
        numbers |= {f"observed_{term}": problem.noisy[:, k], f"estimated_{term}": values.covariates[:, k]}
    numbers |= {
        "spatial_effect": values.spatial_effect,
        "fitted": values.fitted,
        "residual": problem.outcome - values.fitted,
    }
    columns |= {name: pl.Series(column[order]) for name, column in numbers.items()}
    return pl.DataFrame(columns)


def csv_pieces(table: pl.DataFrame) -> Iterator[bytes]:
    """CSV in which text that looks like a formula starts with an apostrophe, so that it stays text."""
    names = pl.Series(table.columns, dtype=pl.String).str.replace(_FORMULA, "'$1")
    table = table.rename(dict(zip(table.columns, names, strict=True)))
    for start in range(0, max(table.height, 1), _CSV_ROWS):
        piece = table.slice(start, _CSV_ROWS).with_columns(pl.col(pl.String).str.replace(_FORMULA, "'$1"))
        yield piece.write_csv(include_header=start == 0).encode()
