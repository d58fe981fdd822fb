"""The tables of the studies on real maps, and whether each target holds."""

from benchmarks.validation import real_cells
from benchmarks.validation.markdown import figures, markdown, verdict
from benchmarks.validation.real_maps import Measured


def observations() -> str:
    rows = []
    for cell in real_cells.observation_cells():
        for index, route in enumerate(cell.routes):
            found = Measured.of(cell, route)
            predictions = [found.mean("covariate_covered"), found.mean("mean_covered")]
            holds = index == 0 and abs(found.median() - 1) <= 0.04 and all(0.92 <= each <= 0.98 for each in predictions)
            slope = [figures(value) for value in (found.median(), found.coverage(1), found.width())]
            name = f"{cell.name}; {cell.where}" * (index == 0)
            rows.append([name, route, *slope, figures(*predictions), found.lost, "" if index else verdict(holds)])
    header = ["Cell", "Fitted with", "Median", "Coverage", "Width", "Predictions cover", "No estimate", "Holds"]
    return markdown(header, rows)


TABLES = {"observations": observations}
