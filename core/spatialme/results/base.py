"""What all result models share."""

import math
import textwrap
from typing import Annotated, Any

import polars as pl
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PrivateAttr

from spatialme.errors import InputError
from spatialme.results.text import Grid


def _finite_or_none(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


Number = Annotated[float | None, AfterValidator(_finite_or_none)]
Finite = Annotated[float, Field(allow_inf_nan=False)]


class Record(BaseModel):
    model_config = ConfigDict(json_schema_serialization_defaults_required=True)


class Notice(Record):
    """A warning: a stable code, and what it means in plain words."""

    code: str
    message: str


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

    def observations(self) -> pl.DataFrame:
        """The table behind the result: a line per row and method, replicate, or grid point."""
        if self._observations is None:
            raise InputError("no_observations", "This result came without its table; fetch /observations.")
        return self._observations

    def grids(self) -> list[Grid]:
        raise NotImplementedError

    def all_warnings(self) -> list[tuple[str, Notice]]:
        """Every warning, with the label of the method that it is about, if any."""
        return [("", notice) for notice in self.warnings]

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.__dict__ == other.__dict__

    def __str__(self) -> str:
        lines = [
            textwrap.fill(
                f"- {source}{': ' * bool(source)}{notice.message} [{notice.code}]", 100, subsequent_indent="  "
            )
            for source, notice in self.all_warnings()
        ]
        return "\n\n".join([*map(str, self.grids()), *(["\n".join(["Warnings", *lines])] if lines else [])])

    __repr__ = __str__
