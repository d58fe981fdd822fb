"""The expected bias of the naive fit."""

from pydantic import Field

from spatialme.results import text
from spatialme.results.base import Number, Record, Result


class NaiveLimits(Record):
    """What the naive maximum likelihood fit tends to (Li, Tang & Lin 2009, Theorems 1 and 2)."""

    attenuation_factor: Number
    intercept: Number
    slope: Number
    spatial_variance: Number
    residual_variance: Number


class AttenuationPoint(Record):
    error_variance: float
    ols_factor: Number
    gls_factor: Number = Field(description="For GLS under the outcome's true covariance.")
    naive_limits: NaiveLimits | None = Field(description="Null unless outcome and covariate share a correlation.")
    lower_bound: Number = Field(None, description="On the attenuation factor, on a grid.")
    upper_bound: Number = Field(None, description="On the attenuation factor, on a grid.")


class AttenuationCurve(Record):
    range: float | None = None
    dependence: float | None = None
    points: list[AttenuationPoint]

    @property
    def value(self) -> float:
        return self.range or self.dependence or 0.0


class AttenuationResult(Result):
    n: int
    curves: list[AttenuationCurve]

    @property
    def axis(self) -> str:
        return "dependence" if self.curves[0].range is None else "range"

    def grids(self) -> list[text.Grid]:
        header = (
            self.axis,
            "error var",
            "ols",
            "gls",
            "ml",
            "intercept",
            "slope",
            "spatial var",
            "residual var",
            "at least",
            "at most",
        )
        rows = []
        for curve in self.curves:
            for point in curve.points:
                limits = [value for _, value in point.naive_limits] if point.naive_limits else [None] * 5
                values = [curve.value, point.error_variance, point.ols_factor, point.gls_factor, *limits]
                rows.append([text.number(value) for value in (*values, point.lower_bound, point.upper_bound)])
        note = (
            "ols, gls and ml are the shares of the true slope kept by least squares, and by adjusting for space with "
            "the true covariance and with a fitted one. Any further columns are what that last fit tends to, and "
            "bounds on its share."
        )
        return [text.Grid(f"The share of the slope that is kept, on {self.n} places", header, rows, note=note)]
