"""The results of a fit and of a sensitivity analysis."""

import textwrap
from collections.abc import Sequence
from typing import Literal

from pydantic import Field

from spatialme.errors import InputError
from spatialme.results import text
from spatialme.results.base import Finite, Notice, Number, Record, Result

INTERCEPT = "(Intercept)"


class Coefficient(Record):
    term: str
    estimate: Finite
    se: Number = None
    total_se: Number = Field(None, description="Where `se` leaves out a source of error, the one behind the interval.")
    bootstrap_se: Number = None
    jackknife_se: Number = None
    ci_low: Number = Field(None, description="Null where the interval is unbounded.")
    ci_high: Number = Field(None, description="Null where the interval is unbounded.")
    p_value: Number = None
    ratio: Number = Field(None, description="exp(estimate): a rate ratio (poisson) or odds ratio (binomial).")
    ratio_ci_low: Number = None
    ratio_ci_high: Number = None

    @property
    def name(self) -> str:
        return self.term


class LevelCoefficient(Coefficient):
    """The slope of `term` where `by` is at `level`, with whatever else it interacts with at its mean."""

    by: str
    level: str

    @property
    def name(self) -> str:
        return f"{self.term} where {self.by} = {self.level}"


class Parameter(Record):
    name: str
    term: str | None = Field(None, description="The error-prone covariate it belongs to.")
    other_term: str | None = Field(None, description="The second covariate of a covariance or a slope.")
    estimate: Finite
    se: Number = None
    fixed: bool = False
    at_boundary: bool = False


class TermValue(Record):
    term: str
    value: Number


class MoransI(Record):
    value: Number
    expected: Number
    p_value: Number = Field(description="One-sided, for positive autocorrelation, under randomisation.")


class Variogram(Record):
    term: str | None = None
    distance: list[float]
    semivariance: list[float]
    pairs: list[int]
    fitted: list[float] | None = Field(None, description="The method's own model, where it has one.")


class Diagnostics(Record):
    """Each field is null for the methods it does not apply to."""

    solver: Literal["dense", "sparse", "vecchia"] | None = None
    converged: bool | None = None
    iterations: int | None = None
    log_likelihood_trace: list[float] | None = Field(None, description="After each cycle of EM.")
    outcome_edf: Number = Field(None, description="Effective degrees of freedom of the whole outcome fit.")
    outcome_gcv: Number = None
    covariate_edf: list[TermValue] | None = None
    covariate_gcv: list[TermValue] | None = None
    dispersion: Number = Field(None, description="Pearson's statistic over its degrees of freedom.")
    instrument_strength: list[TermValue] | None = Field(None, description="F; below 10 is weak.")
    bootstrap_failures: int | None = Field(None, description="Draws whose refit failed or was not identified.")
    confounding_p_value: Number = Field(None, description="Of the likelihood ratio test that there is none.")
    spatial_share: list[TermValue] | None = Field(None, description="Of the covariate's variance.")
    morans_i: MoransI | None = Field(None, description="Of the residuals, after any spatial effect.")
    residual_variogram: Variogram | None = Field(
        None, description="With the spatial effect left in; for counts, Pearson's without it."
    )
    covariate_variograms: list[Variogram] | None = None


class Fit(Record):
    method: str
    label: str
    corrected: bool
    status: Literal["ok", "not_identified", "failed"]
    coefficients: list[Coefficient] = []
    level_slopes: list[LevelCoefficient] = Field([], description="For each interaction of a number with a category.")
    parameters: list[Parameter] = []
    log_likelihood: Number = None
    diagnostics: Diagnostics = Diagnostics()
    warnings: list[Notice] = []

    def coefficient(self, term: str) -> Coefficient:
        for coefficient in self.coefficients:
            if coefficient.term == term:
                return coefficient
        raise InputError("unknown_term", f"The {self.status} fit '{self.label}' has no term '{term}'.")

    def parameter(self, name: str, term: str | None = None) -> Parameter:
        for parameter in self.parameters:
            if parameter.name == name and term in (None, parameter.term):
                return parameter
        raise InputError("unknown_term", f"The {self.status} fit '{self.label}' has no parameter '{name}'.")


class Disagreement(Record):
    term: str
    labels: tuple[str, str]
    z: float = Field(description="The difference over the root of the two variances' sum.")


class SharedValues(Record):
    term: str
    rows: int = Field(description="Rows that seem to share one area's value.")


class DataDiagnostics(Record):
    disagreements: list[Disagreement] = []
    shared_values: list[SharedValues] = []
    reference_risk: Number = Field(None, description="For counts: the rate or probability whose relative risk is 1.")


_HEADER = ("term", "estimate", "se", "total se", "bootstrap se", "jackknife se", "interval", "p", "ratio")


def _cells(row: Coefficient) -> list[str]:
    numbers = map(text.number, (row.estimate, row.se, row.total_se, row.bootstrap_se, row.jackknife_se))
    bounds = text.interval(row.ci_low, row.ci_high)
    return [row.name, *numbers, bounds, text.number(row.p_value, 2), text.number(row.ratio)]


def _rows(fit: Fit, coefficients: Sequence[Coefficient]) -> list[list[str]]:
    name = fit.label + ("*" if fit.corrected else "")
    rows = [_cells(row) for row in coefficients] or [[f"({fit.status})"] + [""] * (len(_HEADER) - 1)]
    return [[name if index == 0 else "", *row] for index, row in enumerate(rows)]


class DataResult(Result):
    n: int = Field(description="The rows kept.")
    places: int | None = Field(None, description="Fewer than `n` where an area has several rows.")
    dropped_rows: int
    links: int | None = Field(None, description="The pairs of neighbours among the places kept.")

    @property
    def extent(self) -> str:
        areas = f" in {self.places} areas" if self.places not in (None, self.n) else ""
        return f"{self.n} rows{areas}" + ("" if self.links is None else f" with {self.links} links between neighbours")

    def _grid(self, keys: tuple[str, ...], rows: list[list[str]]) -> text.Grid:
        level = self.provenance.request["confidence_level"]
        note = (
            f"* corrects for measurement error. {self.extent} ({self.dropped_rows} dropped), "
            f"{100 * level:g}% intervals, seed {self.provenance.seed}."
        )
        return text.Grid("Coefficients", (*keys, *_HEADER), rows, len(keys) + 1, note)


class Recommendation(Record):
    label: str | None = Field(description="The fit to report. Null when none can be trusted.")
    reason: str = Field(description="Why; and where the label is null, what to do next.")


class FitResult(DataResult):
    recommended: Recommendation | None = Field(None, description="Null only in results that an earlier release stored.")
    fits: list[Fit]
    diagnostics: DataDiagnostics = DataDiagnostics()

    def __getitem__(self, label: str) -> Fit:
        return {fit.label: fit for fit in self.fits}[label]

    def all_warnings(self) -> list[tuple[str, Notice]]:
        return super().all_warnings() + [(fit.label, w) for fit in self.fits for w in fit.warnings]

    def opening(self) -> list[str]:
        if self.recommended is None:
            return []
        if (label := self.recommended.label) is None:
            return [textwrap.fill(f"No fit is recommended. {self.recommended.reason}", 100)]
        request = self.provenance.request
        terms, level = [item["column"] for item in request["error_prone"]], f"{100 * request['confidence_level']:g}%"
        slopes = [
            f"  {row.name}: {text.number(row.estimate)} ({level} interval {text.interval(row.ci_low, row.ci_high)})"
            for row in [row for row in self[label].level_slopes if row.term in terms]
            or map(self[label].coefficient, terms)
        ]
        return ["\n".join([textwrap.fill(f"Recommended: {label}. {self.recommended.reason}", 100), *slopes])]

    def grids(self) -> list[text.Grid]:
        rows = [row for fit in self.fits for row in _rows(fit, [*fit.coefficients, *fit.level_slopes])]
        return [self._grid(("method",), rows)]


class SensitivityPoint(Record):
    error_variance: float | None = None
    error_scale: float | None = None
    fits: list[Fit]

    @property
    def value(self) -> float:
        return self.error_variance or self.error_scale or 0.0


class SensitivityResult(DataResult):
    term: str
    points: list[SensitivityPoint]

    def _concerns(self, term: str) -> bool:
        return term == self.term or term.startswith(f"{self.term}:") or term.endswith(f":{self.term}")

    @property
    def axis(self) -> str:
        return "error variance" if self.points[0].error_scale is None else "error scale"

    def all_warnings(self) -> list[tuple[str, Notice]]:
        """Each kind of warning once per method, with the points at which it arose."""
        found: dict[tuple[str, str], tuple[Notice, list[str]]] = {}
        for point in self.points:
            for fit in point.fits:
                for notice in fit.warnings:
                    found.setdefault((fit.label, notice.code), (notice, []))[1].append(text.number(point.value))
        return super().all_warnings() + [
            (f"{label} at {', '.join(dict.fromkeys(values))}", notice) for (label, _), (notice, values) in found.items()
        ]

    def grids(self) -> list[text.Grid]:
        rows = [
            [text.number(point.value), *row]
            for point in self.points
            for fit in point.fits
            for row in _rows(fit, [c for c in (*fit.coefficients, *fit.level_slopes) if self._concerns(c.term)])
        ]
        return [self._grid((self.axis, "method"), rows)]
