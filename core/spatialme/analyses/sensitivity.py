"""A sensitivity analysis: the same methods over a grid of error variances."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from spatialme.analyses import dispatch
from spatialme.analyses.base import LINE_BYTES, RESULT_BYTES, Analysis, fit_bytes
from spatialme.analyses.fitting import choose_methods, data_fields, prepare
from spatialme.analyses.guards import check_data, unequal_variance
from spatialme.analyses.resampling import fit_and_resample
from spatialme.analyses.scales import reliability
from spatialme.analyses.verdict import drop_advice_taken
from spatialme.errors import invalid
from spatialme.estimators import METHODS
from spatialme.limits import Limits
from spatialme.numerics import blas_threads
from spatialme.problem.known_errors import KnownError
from spatialme.problem.problem import Problem
from spatialme.progress import Progress, counting_steps, part_of
from spatialme.requests.fit import SensitivitySpec
from spatialme.requests.methods import Options
from spatialme.results.base import Notice
from spatialme.results.estimates import Fit
from spatialme.results.fit import SensitivityPoint, SensitivityResult
from spatialme.tables.table import Table, fold

_DEFAULT_POINTS = 11
_DEFAULT_SCALES = [0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0]


def _is_newer_default(options: Options) -> bool:
    return options.label in ("corrected_score", "joint_ml_margins")


class Sensitivity(Analysis[SensitivityResult]):
    """A chunk is one method at one point. A method that ignores the error variance is fitted once."""

    spec: SensitivitySpec

    def __init__(self, spec: SensitivitySpec, table: Table, limits: Limits) -> None:
        self._data = prepare(table, spec, limits)
        self.spec, self.table, problem = spec, self._data.table, self._data.problem
        terms = [fold(term) for term in problem.noisy_terms]
        if spec.term is not None and fold(spec.term) not in terms:
            raise invalid("unknown_term", "`term` is not in `error_prone`. Name one of those columns.", "/term")
        self._index = terms.index(fold(spec.term)) if spec.term else 0
        known = problem.errors[self._index]
        per_row = known is not None and (known.pattern is not None or known.calibration is not None)
        self._scaled = spec.error_scales is not None or (per_row and spec.error_variances is None)
        if self._scaled and known is None:
            message = "`error_scales` multiply a given error. Give `se`, `moe`, `repeats`, `validation` or `variance`."
            raise invalid("method_not_applicable", message, "/error_scales")
        if per_row and not self._scaled:
            message = "This covariate has an error for each row, or from `validation`. Vary it with `error_scales`."
            raise invalid("method_not_applicable", message, "/error_variances")
        half = np.nanvar(problem.measured[:, self._index], ddof=1) / 2
        default = _DEFAULT_SCALES if self._scaled else np.linspace(0, half, _DEFAULT_POINTS).tolist()
        self._grid = spec.error_scales or spec.error_variances or default
        self._methods, self._notices = choose_methods(self._with_error(0.0), spec, limits)
        if spec.methods is None:
            # The methods that correct without an error variance would only add flat lines.
            self._methods = [m for m in self._methods if METHODS[m.name].uses_error or not METHODS[m.name].corrected]
        if not any(METHODS[options.name].uses_error for options in self._methods):
            reasons = " ".join(notice.message for notice in self._notices)
            message = (
                f"No method here uses the error variance. Add `joint_ml`, `moments` or `transformation`. {reasons}"
            )
            raise invalid("method_not_applicable", message.strip(), "/methods")
        self._tasks = [
            (method, point)
            for method, options in enumerate(self._methods)
            for point in range(len(self._grid) if METHODS[options.name].uses_error else 1)
        ]
        # A job that an earlier release queued must keep its number of chunks, so newer defaults wait for the last step.
        newer = [spec.methods is None and _is_newer_default(options) for options in self._methods]
        self.chunks = sum(not newer[method] for method, _ in self._tasks)

    def _with_error(self, value: float) -> Problem:
        problem = self._data.problem
        errors, known = list(problem.errors), problem.errors[self._index]
        # At each point the error is taken as known, even if repeats first estimated it.
        if known is not None and known.freedom is not None:
            known = KnownError(known.scale, known.pattern, margins="exact")
        scaled = known and replace(known, scale=known.scale * value)
        errors[self._index] = scaled if self._scaled else KnownError(value)
        return problem.with_errors(errors)

    @property
    def result_bytes(self) -> int:
        terms = len(self._data.problem.terms)
        # Each fit is stored twice: as a chunk, and in the result.
        fit = 2 * (fit_bytes(terms) + terms * LINE_BYTES)
        return RESULT_BYTES + len(self._grid) * len(self._methods) * fit

    def run_chunk(self, index: int, progress: Progress) -> dict[str, Any]:
        method, point = self._tasks[index]
        options = self._methods[method]
        problem = self._with_error(self._grid[point]) if METHODS[options.name].uses_error else self._data.problem
        with blas_threads(1), counting_steps(progress):
            return fit_and_resample(problem, options).model_dump(mode="json")

    def _variance_warnings(self) -> list[Notice]:
        """From one more fit, at the error as stated if there is one."""
        problem = self._data.problem
        if not unequal_variance.signs_of_noise(problem):
            return []
        options = next(options for options in self._methods if METHODS[options.name].uses_error)
        with blas_threads(1):
            stated = problem if problem.errors[self._index] else self._with_error(0.0)
            estimate = dispatch.run(replace(stated, wants_intervals=False), options)[1]
            return unequal_variance.check(
                problem, estimate.standardised() if estimate and estimate.standardised else None
            )

    def finish(self, chunks: list[Any], progress: Progress) -> SensitivityResult:
        remaining = range(self.chunks, len(self._tasks))
        chunks = chunks + [self.run_chunk(i, part_of(progress, i - self.chunks, len(remaining))) for i in remaining]
        fits = {task: Fit.model_validate(chunk) for task, chunk in zip(self._tasks, chunks, strict=True)}
        drop_advice_taken(list(fits.values()))
        axis = "error_scale" if self._scaled else "error_variance"
        points = [
            SensitivityPoint(
                fits=[fits.get((m, point), fits[m, 0]) for m in range(len(self._methods))],
                reliability=reliability(self._with_error(value), self._index),
                **{axis: value},
            )
            for point, value in enumerate(self._grid)
        ]
        problem = self._data.problem
        term = problem.noisy_terms[self._index]
        result = SensitivityResult(
            term=term,
            points=points,
            warnings=self._data.warnings + self._notices + check_data(problem)[1] + self._variance_warnings(),
            **data_fields(self._data, self.spec, self._methods, term=term, **{f"{axis}s": self._grid}),
        )
        lines = [
            {axis: point.value, "label": fit.label, "status": fit.status} | row
            for point in points
            for fit in point.fits
            for row in [coefficient.model_dump() for coefficient in fit.coefficients] or [{}]
        ]
        result._observations = pl.DataFrame(lines, infer_schema_length=None)
        return result
