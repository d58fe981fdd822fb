"""The tables of coverage and width, and whether each target holds."""

import numpy as np

from benchmarks.validation import interval_cells
from benchmarks.validation.intervals import Held
from benchmarks.validation.markdown import figures, markdown, verdict
from benchmarks.validation.real_maps import Cell

CELLS = {
    "intervals-maps": interval_cells.real_map_cells,
    "intervals-observations": interval_cells.observation_cells,
    "intervals-cures": interval_cells.fault_cells,
    "intervals-papers": interval_cells.paper_cells,
    "intervals-methods": interval_cells.method_cells,
}
_LEAST_COVERAGE = {"recommended": 0.92, "confounded": 0.92, "named": 0.93}
_MOST_WITHOUT = 0.05
_MOST_UNBOUNDED = 0.02
_MOST_WIDENING = 1.1
# The median width of the plain test's intervals (release 6ef8329) on the same first replicates, in each cell with equal
# noise where that release called the instrument weak in under a tenth of them.
_PLAIN_WIDTHS = {
    "Gaussian, error unknown, noise equal; NC points": 1.4409,
    "Gaussian, error unknown, noise equal; NY graph": 0.3273,
    "Gaussian, error unknown, noise equal; Georgia points": 1.0332,
    "covariate_range 10, range 10, error unknown; huque2014 points": 1.3366,
    "n 250, error unknown; huque2016 points": 0.2334,
    "error unknown; huque2016 points": 0.1652,
    "covariate_range 5, range 5, error unknown; jsm2014 points": 0.3962,
}


def _row(cell: Cell, role: str, judged: bool = True) -> list[object]:
    held = Held.of(cell, role)
    holds = held.coverage >= _LEAST_COVERAGE[role]
    # Without a pattern there is no instrument, and without a clear nugget no confounded fit.
    if role == "recommended" and cell.design != interval_cells.PATTERNLESS.design:
        holds &= held.without < _MOST_WITHOUT
    if cell.design == interval_cells.WEAKEST.design:
        holds &= held.unbounded <= _MOST_UNBOUNDED
    name = cell.title + f"; {role} fit" * ("confounding" in cell.design)
    numbers = map(figures, (held.median / cell.truth, held.coverage, held.width / cell.truth, held.unbounded))
    return [name, *numbers, held.lines.count(None), len(held.lines), verdict(holds) * judged]


def table(cells: list[Cell]) -> str:
    rows = []
    for cell in cells:
        if "confounding" in cell.design:
            rows += [_row(cell, "confounded"), _row(cell, "recommended", judged=False)]
        else:
            rows.append(_row(cell, "named" if cell.study == "methods" else "recommended"))
    return markdown(["Cell", "Median", "Coverage", "Width", "Unbounded", "No fit", "Replicates", "Holds"], rows)


def overall(cells: list[Cell]) -> str:
    """What is asked of all the recommended fits together."""
    judged = {
        cell.title: Held.of(cell, "confounded" if "confounding" in cell.design else "recommended") for cell in cells
    }
    mean = np.mean([held.coverage for held in judged.values()])
    widening = max(judged[title].width / width for title, width in _PLAIN_WIDTHS.items())
    rows = [
        [f"Mean coverage over {len(judged)} cells", "0.94 to 0.97", figures(mean), verdict(0.94 <= mean <= 0.97)],
        [
            f"`spatial_iv`'s width over that of its plain test, at most, in {len(_PLAIN_WIDTHS)} cells with a strong "
            "instrument and equal noise",
            f"at most {_MOST_WIDENING}",
            figures(widening),
            verdict(widening <= _MOST_WIDENING),
        ],
    ]
    return markdown(["Check", "Target", "Measured", "Holds"], rows)


def recommended_cells() -> list[Cell]:
    return [cell for cells in CELLS.values() for cell in cells() if cell.study != "methods"]


# For each table, its cells and what makes it from them.
TABLES = {name: (cells, table) for name, cells in CELLS.items()} | {"intervals-overall": (recommended_cells, overall)}
