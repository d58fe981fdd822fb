"""Figures and verdicts as Markdown."""

from collections.abc import Sequence

MISSED = "**no**"


def markdown(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))


def figures(*values: float | None) -> str:
    return " / ".join(f"{value:.3f}" for value in values if value is not None)


def verdict(holds: bool) -> str:
    return "yes" if holds else MISSED
