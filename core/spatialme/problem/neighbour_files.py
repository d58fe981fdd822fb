"""The text of a file of neighbours: GAL, GWT, INLA's graph, or WinBUGS's vectors."""

import re
from dataclasses import dataclass, field
from itertools import accumulate

from spatialme.errors import InputError, invalid
from spatialme.results.base import Notice

Links = dict[str, dict[str, float]]


@dataclass(frozen=True)
class Listed:
    """`numbered` marks a format that knows areas only by their position. `id_column` is what its header names."""

    links: Links
    numbered: bool = False
    id_column: str | None = None
    warnings: list[Notice] = field(default_factory=list)


def _refuse(message: str) -> InputError:
    return invalid("invalid_gal", message, "/neighbours")


def parse_neighbours(text: str) -> Listed:
    if re.search(r"\badj\s*(=|<-)", text):
        return _winbugs(text)
    header, *lines = [line.split() for line in re.split("[\r\n]", text.lstrip("\ufeff")) if line.strip()] or [[]]
    id_column = header[-1] if len(header) >= 4 else None
    try:
        links = _counted_lists(header, [token for line in lines for token in line])
    except InputError:
        if lines and all(len(line) == 3 for line in lines):
            return _gwt([header] * (len(header) == 3) + lines, id_column)
        raise
    # INLA's is a GAL file with each area on one line.
    return Listed(links, len(header) == 1 and len(lines) == len(links), id_column)


def _counted_lists(header: list[str], tokens: list[str]) -> Links:
    links: Links = {}
    position = 0
    try:
        for _ in range(int(header[0 if len(header) == 1 else 1])):
            area, count = tokens[position], int(tokens[position + 1])
            if area in links or count < 0:
                raise ValueError
            links[area] = dict.fromkeys(tokens[position + 2 : position + 2 + count], 1.0)
            position += 2 + count
        if position != len(tokens):
            raise ValueError
    except (ValueError, IndexError):
        raise _refuse(
            f"The GAL text breaks off or disagrees with its counts after {len(links)} areas. Send the whole file's "
            "text: the number of areas, then for each its id, its count and its neighbours. GWT, INLA and WinBUGS "
            "files are read too."
        ) from None
    return links


def _gwt(lines: list[list[str]], id_column: str | None) -> Listed:
    """GeoDa writes distances in the third column, which as weights would tie the farthest neighbours closest."""
    links: Links = {}
    for area, other, _ in lines:
        links.setdefault(area, {}).update({} if other == area else {other: 1.0})
    unequal = len({value for area, other, value in lines if area != other}) > 1
    return Listed(links, False, id_column, [Notice.of("weights_ignored")] if unequal else [])


def _vector(text: str, name: str) -> list[float]:
    found = re.search(rf"\b{name}\s*(?:=|<-)\s*c\(([^)]*)\)", text)
    return [float(item.removesuffix("L")) for item in re.findall(r"[^,\s]+", found[1])] if found else []


def _winbugs(text: str) -> Listed:
    try:
        counts, others = ([int(value) for value in _vector(text, name)] for name in ("num", "adj"))
        weights = _vector(text, "weights") or [1.0] * len(others)
        if not sum(counts) == len(others) == len(weights) or min(counts) < 0 or not all(0 < w < 1e50 for w in weights):
            raise ValueError
    except (ValueError, OverflowError):
        raise _refuse(
            "The WinBUGS text needs `num = c(...)` and `adj = c(...)`, with as many entries in `adj`, and in any "
            "`weights`, as `num` adds up to. Send the whole of it."
        ) from None
    links = {
        str(area): dict(zip(map(str, others[end - count : end]), weights[end - count : end], strict=True))
        for area, (count, end) in enumerate(zip(counts, accumulate(counts), strict=True), 1)
    }
    return Listed(links, numbered=True)
