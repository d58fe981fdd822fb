"""A simulation study: replicates of one design, or of each cell of a preset."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from spatialme.analyses import dispatch
from spatialme.analyses.base import FIT_BYTES, LINE_BYTES, RESULT_BYTES, Analysis
from spatialme.analyses.defaults import default_methods
from spatialme.analyses.fitting import provenance
from spatialme.analyses.resampling import fit_and_resample
from spatialme.errors import InputError, invalid
from spatialme.estimators import METHODS
from spatialme.limits import Limits
from spatialme.numerics import blas_threads
from spatialme.problem.checks import check_problem
from spatialme.problem.problem import Problem
from spatialme.progress import Progress
from spatialme.requests.design import Model
from spatialme.requests.methods import JointMl, Options
from spatialme.requests.simulation import GenerationSpec, SimulationSpec
from spatialme.results.base import Notice
from spatialme.results.estimates import Fit
from spatialme.results.simulation import Cell, SimulationResult
from spatialme.simulation import summaries, truths
from spatialme.simulation.generator import Generator
from spatialme.simulation.presets import PRESETS
from spatialme.tables.table import Table

# A chunk has about this many rows of data in all, which takes seconds. Rows that share every effect count as one.
_CHUNK_ROWS = 4000
_MOST_CHUNKS_PER_CELL = 1000
# The lines that a cross-section's fit stores, and those that a panel's changing parts add.
_USUAL_LINES = 4
_PANEL_LINES = 8


@dataclass(frozen=True)
class _Cell:
    generator: Generator
    methods: list[Options]
    notices: list[Notice]
    # How many rows a replicate has, of those that differ in an effect or a true value.
    rows: int

    @property
    def lines(self) -> int:
        """This is about how many lines one fit of one replicate stores."""
        design = self.generator.design
        # X has a mean in each period.
        of_panel = _PANEL_LINES + design.periods if design.is_panel else 0
        of_rows = 1 if design.per == "row" else 0
        return _USUAL_LINES + (of_panel + 2 * len(design.groupings) + of_rows) * design.error_prone_count


def _unresolved(default: Options) -> Options:
    """Return a default method without what the outline's data settled, since the design settles that."""
    if isinstance(default, JointMl) and default.estimated_margins:
        return JointMl(label=default.label, estimated_margins=True)
    return METHODS[default.name].default_options()


def _prepare(design: Model, chosen: list[Options] | None, table: Table | None, limits: Limits) -> _Cell:
    generator = Generator(design, table, limits)
    outline = generator.outline()
    notices = list(outline.places.warnings)
    if chosen is None:
        defaults, left_out = default_methods(outline, limits)
        chosen = [_unresolved(options) for options in defaults]
        notices += left_out
    methods = []
    for index, options in enumerate(chosen):
        try:
            options = truths.adapt(generator.design, options)
            methods.append(dispatch.resolve(truths.as_seen_by(outline, None, options), options, limits))
        except InputError as error:
            raise invalid(error.code, error.wording, f"/methods/{index}") from None
    return _Cell(generator, dispatch.labelled(methods), notices, outline.cells.count)


def _fit(problem: Problem, options: Options) -> Fit:
    try:
        check_problem(problem, problem.n)
    except InputError as error:  # Such as counts that are all zero.
        return dispatch.unfitted(options, error)
    return fit_and_resample(problem, options)


class Simulation(Analysis[SimulationResult]):
    spec: SimulationSpec

    def __init__(self, spec: SimulationSpec, table: Table | None, limits: Limits) -> None:
        limits.check("replicates", spec.replicates, limits.max_replicates)
        chosen: list[Options] | None = list(spec.methods) if spec.methods else None
        designs: list[Model] = [spec.design] if spec.design else []
        if spec.preset:
            designs, chosen = PRESETS[spec.preset].designs, chosen or PRESETS[spec.preset].methods
        self._cells = [_prepare(design, chosen, table, limits) for design in designs]
        self.spec, self.table = spec, self._cells[0].generator.table
        self._tasks: list[tuple[int, range]] = []
        replicates = range(1, spec.replicates + 1)
        for index, cell in enumerate(self._cells):
            size = max(1, min(_CHUNK_ROWS // cell.rows, 25), spec.replicates // _MOST_CHUNKS_PER_CELL)
            self._tasks += [(index, replicates[start : start + size]) for start in range(0, spec.replicates, size)]
        self.chunks = len(self._tasks)

    @property
    def result_bytes(self) -> int:
        fits = sum(len(cell.methods) for cell in self._cells)
        lines = sum(len(cell.methods) * cell.lines for cell in self._cells)
        return RESULT_BYTES + fits * FIT_BYTES + self.spec.replicates * lines * LINE_BYTES

    def run_chunk(self, index: int, progress: Progress) -> list[list[Any]]:
        position, replicates = self._tasks[index]
        cell, lines = self._cells[position], []
        with blas_threads(1):
            for done, replicate in enumerate(replicates):
                progress(done / len(replicates))
                draw = cell.generator.draw(self.spec.seed, position + 1, replicate, self.spec.confidence_level)
                for options in cell.methods:
                    fit = _fit(truths.as_seen_by(draw.problem, draw, options), options)
                    lines += summaries.lines_of(position + 1, replicate, fit, draw.observed.listed_terms[1:])
        return lines

    def finish(self, chunks: list[Any], progress: Progress) -> SimulationResult:
        lines = pl.concat(
            [pl.DataFrame(chunk, schema=summaries.SCHEMA, orient="row") for chunk in chunks], rechunk=True
        )
        groups = lines.partition_by("cell", "label", as_dict=True)
        # A study begun by an earlier release may lack, in its first chunks, a method that is now a default.
        in_every_replicate = set.intersection(*({line[2] for line in chunk} for chunk in chunks))
        cells = [
            Cell(
                design=cell.generator.design.model_dump(mode="json"),
                methods=[
                    summaries.summarise(
                        groups[number, options.label], cell.generator.design, options, self.spec.confidence_level
                    )
                    for options in cell.methods
                    if options.label in in_every_replicate
                ],
            )
            for number, cell in enumerate(self._cells, 1)
        ]
        first = self._cells[0]
        resolved = {"design": first.generator.design, "methods": first.methods} if self.spec.design else {}
        places = first.generator.fixed_places
        origin = provenance(self.spec, places.sha256() if places and self.table else None, **resolved)
        result = SimulationResult(
            replicates=self.spec.replicates, cells=cells, warnings=first.notices, provenance=origin
        )
        methods = [method for cell in cells for method in cell.methods]
        failed, unidentified = sum(m.failed for m in methods), sum(m.not_identified for m in methods)
        if failed or unidentified:
            result.warnings.append(Notice.of("incomplete_replicates", failed=failed, unidentified=unidentified))
        result._observations = lines
        return result


def generate(spec: GenerationSpec, table: Table | None, limits: Limits) -> pl.DataFrame:
    with blas_threads(1):
        return Generator(spec.design, table, limits).draw(spec.seed, 1, spec.replicate).as_frame()
