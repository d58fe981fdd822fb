"""Results as tables of text, for the terminal and the report."""

from collections.abc import Sequence
from dataclasses import dataclass


def number(value: float | None, digits: int = 4) -> str:
    return "" if value is None else f"{value:.{digits}g}"


def interval(low: float | None, high: float | None) -> str:
    return f"{number(low) or '-inf'} to {number(high) or 'inf'}"


@dataclass(frozen=True)
class Grid:
    """The first `text_columns` align left and the rest right. Columns that are empty throughout are left out."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 2
    note: str = ""

    def _shown(self) -> list[int]:
        return [column for column in range(len(self.header)) if any(row[column] for row in self.rows)]

    @property
    def shown_text_columns(self) -> int:
        return sum(column < self.text_columns for column in self._shown())

    def lines(self) -> list[list[str]]:
        shown = self._shown()
        return [[row[column] for column in shown] for row in (self.header, *self.rows)]

    def __str__(self) -> str:
        lines, left = self.lines(), self.shown_text_columns
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        body = [
            "  ".join(
                cell.ljust(widths[i]) if i < left else cell.rjust(widths[i]) for i, cell in enumerate(line)
            ).rstrip()
            for line in lines
        ]
        return "\n".join([self.title, "", *body, *([self.note] if self.note else [])])
