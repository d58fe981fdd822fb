"""Plain-text tables."""

import textwrap
from collections.abc import Sequence

from spatialme.results.base import Notice


def number(value: float | None, digits: int = 4) -> str:
    return "" if value is None else f"{value:.{digits}g}"


def interval(low: float | None, high: float | None) -> str:
    return f"{number(low) or '-inf'} to {number(high) or 'inf'}"


def table(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 2) -> str:
    """Text to the left, numbers to the right; columns that are empty throughout are left out."""
    lines: list[list[str]] = [[] for _ in range(len(rows) + 1)]
    for position, column in enumerate(zip(header, *rows, strict=True)):
        if any(column[1:]):
            width = max(map(len, column))
            for line, cell in zip(lines, column, strict=True):
                line.append(cell.ljust(width) if position < text_columns else cell.rjust(width))
    return "\n".join("  ".join(line).rstrip() for line in lines)


def notices(items: Sequence[tuple[str, Notice]]) -> str:
    lines = [
        textwrap.fill(
            f"{source}{': ' if source else ''}{notice.message} [{notice.code}]",
            100,
            initial_indent="- ",
            subsequent_indent="  ",
        )
        for source, notice in items
    ]
    return "\n".join(["", "", "Warnings", *lines]) if lines else ""
