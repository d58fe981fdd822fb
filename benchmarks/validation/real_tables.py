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
            name = cell.title * (index == 0)
            rows.append(
                [
                    name,
                    route,
                    figures(found.median()),
                    figures(*predictions),
                    found.lost,
                    "" if index else verdict(holds),
                ]
            )
    header = ["Cell", "Fitted with", "Median", "Predictions cover", "No estimate", "Holds"]
    return markdown(header, rows)


def cures() -> str:
    rows = []
    for cell in real_cells.fault_cells():
        right, old = (Measured.of(cell, route) for route in cell.routes)
        # The column made by hand has its own name.
        terms = cell.term, cell.term.replace(":", "")
        off = [abs(found.median(term) / cell.truth - 1) for found, term in zip((right, old), terms, strict=True)]
        share = right.mean("suppressed")
        name = f"{cell.name}{f' ({share:.0%})' if share else ''}; {cell.where}"
        for route, found, term in zip(cell.routes, (right, old), terms, strict=True):
            first = found is right
            rows.append(
                [
                    name * first,
                    cell.truth if first else "",
                    route,
                    figures(found.median(term)),
                    found.lost,
                    verdict(off[0] <= 0.05 and off[1] >= 0.15) * first,
                ]
            )
    return markdown(["Cell", "Truth", "Fitted with", "Median", "No estimate", "Holds"], rows)


def guards() -> str:
    rows = []
    for code, cells in real_cells.guard_cells().items():
        for index, (faulty, cell) in enumerate(cells):
            share = Measured.of(cell, next(iter(cell.routes))).warned(code)
            target, holds = ("at least 0.9", share >= 0.9) if faulty else ("at most 0.03", share <= 0.03)
            judged = ["", ""] if faulty and code == "spatial_confounding" else [target, verdict(holds)]
            rows.append([f"`{code}`" * (index == 0), cell.title, figures(share), *judged])
    return markdown(["Guard", "Data", "Fires", "Target", "Holds"], rows)


TABLES = {"observations": observations, "cures": cures, "guards": guards}
