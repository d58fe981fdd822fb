"""What would move the corrected effect: the spatial scale, confounding, and other errors than those given."""

from spatialme.report.content import Part
from spatialme.results import FitResult, effects
from spatialme.results.estimates import Coefficient
from spatialme.results.robustness import TermRobustness
from spatialme.results.text import Grid, number


def parts(result: FitResult) -> list[Part]:
    if result.robustness is None:
        return []
    tables = [_by_scale(result, found) for found in result.robustness.terms if found.scales]
    return [*result.robustness.sentences, *tables]


def _by_scale(result: FitResult, found: TermRobustness) -> Grid:
    rows = []
    for slope in found.scales:
        cells = ["no estimate", ""]
        if slope.estimate is not None:
            row = Coefficient(term=found.term, estimate=slope.estimate, ci_low=slope.ci_low, ci_high=slope.ci_high)
            cells = [result.effect(row).estimate, result.effect(row).interval]
        rows.append([slope.scale, f"{round(slope.smallest or 1)} to {round(slope.largest or 1)}", *cells])
    level = effects.level(result.provenance.request)
    header = ("scale", "places that a pattern spans", result.kind.measure, f"{level} interval")
    note = (
        "Without confounding, and with the error's size right, every scale has the same effect. Confounding mostly "
        "moves the broad one, and a wrong error size the fine one. These intervals take the spatial covariance as "
        "known."
    )
    scale = result.scale(found.term)
    per = f", per {number(scale.step)}" if scale else ""
    return Grid(f"Effect of {found.term} by spatial scale{per}", header, rows, 2, note)
