"""A request for the expected bias of the naive fit."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from spatialme.requests.base import Dependence, Magnitude, Range, Request, Variance
from spatialme.requests.data import Geography
from spatialme.requests.fit import Grid
from spatialme.requests.methods import Covariance, Smoothness


class RegularGrid(Request):
    """Points on a lattice, each a neighbour of the four beside it."""

    rows: int = Field(ge=2, le=1000)
    columns: int = Field(ge=2, le=1000)
    spacing: Annotated[float, Field(ge=1e-9, le=1e9)] = 1.0


class AttenuationSpec(Geography):
    """The map is `grid`, or a table's `location` or `neighbours`. The defaults are Li, Tang & Lin's values."""

    grid: RegularGrid | None = None
    covariance: Covariance | None = Field(None, description="`car` with `dependences` or neighbours alone.")
    smoothness: Smoothness | None = None
    ranges: list[Range] | None = Field(None, min_length=1, max_length=50, description="The covariate's.")
    dependences: list[Dependence] | None = Field(None, min_length=1, max_length=50, description="The covariate's.")
    outcome_range: Range | None = Field(None, description="Left out, the outcome shares the covariate's.")
    outcome_dependence: Dependence | None = Field(None, description="Left out, it shares the covariate's.")
    error_variances: Grid = [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
    intercept: Magnitude = 0.0
    slope: Magnitude = 0.5
    spatial_variance: Variance = 1.0
    residual_variance: Variance = 0.3
    covariate_mean: Magnitude = 1.4
    covariate_spatial_variance: Variance = 1.2
    covariate_residual_variance: Variance = 0.5

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        areal, distant = (
            self.given_fields("dependences", "outcome_dependence"),
            self.given_fields("ranges", "outcome_range"),
        )
        if (areal and (distant or self.covariance not in (None, "car"))) or (distant and self.covariance == "car"):
            raise ValueError("`car` has dependences and the other covariances have ranges; give one kind")
        if self.smoothness is not None and self.covariance != "matern":
            raise ValueError("`smoothness` needs `covariance: matern`")
        if self.grid and self.given_fields("location", "neighbours"):
            raise ValueError("Give `grid`, or `data` with its `location` or `neighbours`, not both")
        outcome = self.spatial_variance + self.residual_variance
        if min(outcome, self.covariate_spatial_variance + self.covariate_residual_variance) < 1e-50:
            raise ValueError("The outcome and the covariate each need a variance above 0")
        return self
