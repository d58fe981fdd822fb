"""What all result models share."""

import math
from collections.abc import Iterable
from html import escape
from typing import Annotated, Any, Literal, Self

import polars as pl
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PrivateAttr, model_validator

from spatialme.errors import InputError
from spatialme.results.text import Grid, paragraph


def _finite_or_none(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


Number = Annotated[float | None, AfterValidator(_finite_or_none)]
Finite = Annotated[float, Field(allow_inf_nan=False)]


class Record(BaseModel):
    model_config = ConfigDict(json_schema_serialization_defaults_required=True)


# What is worth knowing, but calls for nothing.
_NOTES = {
    "boundary_estimate",
    "disjoint_interval",
    "error_variance_ignored",
    "codes_matched",
    "method_left_out",
    "numbers_decorated",
    "outcome_se_not_weights",
    "reprojected",
    "value_labels",
    "range_beyond_map",
    "rows_not_used",
    "se_understates_interval",
}


class Notice(Record):
    """A warning: a stable code, and what it means in plain words."""

    code: str
    message: str
    severity: Literal["warning", "note"] = Field("warning", description="`warning` if it should change what you do.")
    column: str | None = Field(None, description="Set where it is about how one column of the file was read.")

    @model_validator(mode="after")
    def _by_code(self) -> Self:
        if "severity" not in self.model_fields_set and self.code in _NOTES:
            self.severity = "note"
        return self


class Provenance(Record):
    version: str
    seed: int | None = None
    data_sha256: str | None = Field(None, description="Of the values used, whatever file held them.")
    request: dict[str, Any] = Field(description="With defaults filled in, and without the data.")


class Result(Record):
    """The result of a whole analysis. It prints as a table."""

    warnings: list[Notice] = []
    provenance: Provenance
    _observations: pl.DataFrame | None = PrivateAttr(None)
    # What a fit's maps are drawn on: for each shape, the `row` that it shows, and its `wkb` on a plane.
    _outlines: pl.DataFrame | None = PrivateAttr(None)

    def observations(self) -> pl.DataFrame:
        """The table behind the result: a line per row and method, replicate, or grid point."""
        if self._observations is None:
            raise InputError("no_observations", "This result came without its table; fetch /observations.")
        return self._observations

    def opening(self) -> list[str]:
        """The paragraphs that are printed before the tables."""
        return []

    def closing(self) -> list[str]:
        """Return the paragraphs that are printed after the tables."""
        return []

    def grids(self) -> list[Grid]:
        raise NotImplementedError

    def all_warnings(self) -> list[tuple[str, Notice]]:
        """Every warning, with the label of the method that it is about, if any."""
        return [("", notice) for notice in self.warnings]

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.__dict__ == other.__dict__

    def __str__(self) -> str:
        parts = [*map(paragraph, self.opening()), *map(str, self.grids()), *map(paragraph, self.closing())]
        for heading, lines in self._notice_lines().items():
            parts.append("\n".join([heading, *(paragraph(f"- {line}", hanging="  ") for line in lines)]))
        return "\n\n".join(parts)

    __repr__ = __str__

    def _notice_lines(self) -> dict[str, list[str]]:
        lines: dict[str, list[str]] = {"Warnings": [], "Notes": []}
        for source, notice in self.all_warnings():
            line = f"{source}{': ' * bool(source)}{notice.message} [{notice.code}]"
            lines["Notes" if notice.severity == "note" else "Warnings"].append(line)
        return {heading: each for heading, each in lines.items() if each}

    def _repr_html_(self) -> str:
        """For notebooks."""

        def tagged(tag: str, texts: Iterable[str]) -> str:
            # Notebooks take text between dollar signs for mathematics, unless each stands in an element of its own.
            return "".join(f"<{tag}>{escape(text).replace('$', '<span>$</span>')}</{tag}>" for text in texts)

        parts = [tagged("p", self.opening())]
        for grid in self.grids():
            header, *lines = grid.lines()
            rows = "".join(f"<tr>{tagged('td', line)}</tr>" for line in lines)
            parts += [f"<table><tr>{tagged('th', header)}</tr>{rows}</table>", tagged("p", [grid.note])]
        parts.append(tagged("p", self.closing()))
        parts += [f"<b>{heading}</b><ul>{tagged('li', lines)}</ul>" for heading, lines in self._notice_lines().items()]
        return "".join(parts)
