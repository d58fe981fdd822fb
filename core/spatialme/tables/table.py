"""A table of number and text columns, and its stored form."""

import difflib
import io
import json
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal
from unicodedata import normalize

import polars as pl

from spatialme.errors import InputError, invalid, listing
from spatialme.results.base import Notice, Record

TABLE_FORMAT = 1
_METADATA_KEY = "spatialme"
# Column names are stripped, so none can collide with this one.
_GEOMETRY = " geometry"


class ColumnSummary(Record):
    name: str
    type: Literal["number", "text"]
    missing: int


@dataclass(frozen=True)
class Geometry:
    wkb: pl.Series
    degrees: bool


@dataclass(frozen=True)
class Table:
    """Each column of `frame` is Float64 or String, with null for missing.

    `ambiguous` names the text columns that hold numbers whose decimal mark cannot be told. `level_orders` holds
    the order of each column that came as an ordered category.
    """

    frame: pl.DataFrame
    geometry: Geometry | None = None
    ambiguous: tuple[str, ...] = ()
    warnings: list[Notice] = field(default_factory=list)
    level_orders: dict[str, list[str]] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return len(self.geometry.wkb) if self.geometry else self.frame.height

    def describe(self) -> list[ColumnSummary]:
        return [
            ColumnSummary(name=c.name, type="text" if c.dtype == pl.String else "number", missing=c.null_count())
            for c in self.frame
        ]

    def find(self, name: str, pointer: str = "") -> str:
        """The column that `name` means, allowing for letter case and stray spaces."""
        names = self.frame.columns
        if name in names:
            return name
        alike = [candidate for candidate in names if fold(candidate) == fold(name)]
        if len(alike) == 1:
            return alike[0]
        folded = {fold(candidate): candidate for candidate in names}
        close = alike or [folded[key] for key in difflib.get_close_matches(fold(name), folded, cutoff=0.5)]
        remedy = f"The closest are: {', '.join(close)}." if close else f"Use one of: {listing(names, len(names), 30)}."
        raise invalid("unknown_column", f"The data has no column '{name}'. {remedy}", pointer)

    def keep(self, names: Iterable[str], geometry: bool) -> "Table":
        frame = pl.DataFrame([self.frame.get_column(name) for name in dict.fromkeys(names)])
        orders = {name: levels for name, levels in self.level_orders.items() if name in frame.columns}
        return replace(self, frame=frame, geometry=self.geometry if geometry else None, level_orders=orders)

    def to_bytes(self) -> bytes:
        """Parquet, with the format version and all else in its metadata."""
        columns = self.frame.get_columns() + ([self.geometry.wkb.alias(_GEOMETRY)] if self.geometry else [])
        header = {
            "format": TABLE_FORMAT,
            "degrees": self.geometry.degrees if self.geometry else None,
            "ambiguous": self.ambiguous,
            "warnings": [notice.model_dump() for notice in self.warnings],
            "level_orders": self.level_orders,
        }
        buffer = io.BytesIO()
        pl.DataFrame(columns).write_parquet(buffer, statistics=False, metadata={_METADATA_KEY: json.dumps(header)})
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Table":
        header = json.loads(pl.read_parquet_metadata(io.BytesIO(content))[_METADATA_KEY])
        if header["format"] > TABLE_FORMAT:
            raise InputError("newer_format", "A later release stored this table. Upgrade spatialme to open it.")
        frame = pl.read_parquet(io.BytesIO(content))
        geometry = None if header["degrees"] is None else Geometry(frame.drop_in_place(_GEOMETRY), header["degrees"])
        warnings = [Notice(**each) for each in header["warnings"]]
        return cls(frame, geometry, tuple(header["ambiguous"]), warnings, header.get("level_orders", {}))


def fold(name: str) -> str:
    return " ".join(normalize("NFKC", name).casefold().split())


def column_names(header: Sequence[object]) -> list[str]:
    """Trimmed names, with blanks numbered. Repeated names are refused, since either could be meant."""
    names = [str(cell if cell is not None else "").strip() or f"column_{i}" for i, cell in enumerate(header, 1)]
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(
            "duplicate_column",
            f"More than one column is named {listing(map(repr, repeated), len(repeated))}. Rename them.",
        )
    return names
