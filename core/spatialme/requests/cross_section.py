"""What every simulation design says of its places: their outcome, their covariate and its error."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from spatialme.requests.base import Dependence, Request
from spatialme.requests.families import LISTINGS, RATES, SHARES, Family, OutcomeKind, families_of, kind_of, one_of
from spatialme.requests.fit import SuppressedRange
from spatialme.requests.methods import Covariance, Smoothness

Length = Annotated[float, Field(ge=1e-9, le=1e9)]
Spread = Annotated[float, Field(ge=0, le=1e12)]
Effect = Annotated[float, Field(ge=-1e9, le=1e9)]
Share = Annotated[float, Field(ge=0, le=0.99)]

_USUAL_DISPERSION = 0.1


class CrossSection(Request):
    """Y = intercept + slope X + G + e, and W = X + U. Each design sets its own defaults."""

    name: str
    covariance: Covariance | None = "exponential"
    smoothness: Smoothness | None = None
    intercept: Effect = 1.0
    slope: Effect = 2.0
    range: Length | None = Field(5.0, description="Of G.")
    dependence: Dependence = Field(0.95, description="Of G, for `car`.")
    spatial_variance: Spread = 0.5
    residual_variance: Spread = 0.1
    covariate_shape: Literal["field", "bumps"] = Field("field", description="A Gaussian field, or fixed bumps.")
    covariate_mean: Effect = 0.0
    covariate_range: Length | None = Field(None, description="Left out, that of G.")
    covariate_dependence: Dependence | None = Field(None, description="Left out, that of G.")
    covariate_spatial_variance: Spread = 1.0
    covariate_residual_variance: Spread = 0.0
    error_variance: Spread = 0.2
    error_spread: float = Field(0.0, ge=0, le=1, description="Rows' variances are uniform on its (1 +- this).")
    repeats: int = Field(1, ge=1, le=20, description="Each row is measured from 1 to this many times.")
    error_prone_count: int = Field(1, ge=1, le=5, description="The columns are w, w2, ..., with one slope.")
    covariate_correlation: float = Field(0.5, ge=0, le=0.99, description="Between the true covariates.")
    error_correlation: float = Field(0.0, ge=0, le=0.99, description="Between their errors, within a row.")
    confounding: float = Field(0.0, ge=-1, le=1, description="The correlation of G with X's spatial part.")
    error_spatial_share: float = Field(0.0, ge=0, le=1, description="The part of U that is spatially correlated.")
    family: Family = "gaussian"
    expected: float = Field(
        20.0, ge=1e-3, le=1e7, description=f"Each row's expected count, for {one_of(families_of(RATES))}."
    )
    trials: int = Field(50, ge=1, le=10**7, description=f"Each row's trials, for {one_of(families_of(SHARES))}.")
    dispersion: float | None = Field(None, ge=0, le=100, description="Of an overdispersed family. Left out, 0.1.")
    rows_per_area: int = Field(1, ge=1, le=10**6, description="Outcome rows in each place and period, such as people.")
    row_variance: Spread = Field(1.0, description="Of a Gaussian row's own noise, with rows per area or populations.")
    exact_slope: Effect | None = Field(None, description="Adds `z`, an exact covariate that is 0 or 1 in each row.")
    interaction: Effect | None = Field(None, description="Adds `z`, and this much to the slope of `w` where it is 1.")
    suppressed: SuppressedRange | None = Field(None, description="Counts in this range are withheld.")
    error_kind: Literal["classical", "berkson"] = Field(
        "classical", description="`berkson`: the covariate is drawn as W, and the truth is X = W + U."
    )
    kriged_from: Share = Field(
        0.0, description="W is kriged from readings, each with `error_variance`, at this share of the places."
    )
    population_spread: float = Field(
        0.0, ge=0, le=3, description="The SD of log population. Error and row variances follow 1 / population."
    )
    missing_covariate: Share = Field(0.0, description="The share of measurements that are missing.")
    missing_outcome: Share = Field(0.0, description="The share of places without an outcome.")
    monitors: Share = Field(0.0, description="This share of places has only a measurement, and the rest only outcomes.")

    @property
    def kind(self) -> OutcomeKind:
        return kind_of(self.family)

    @property
    def true_dispersion(self) -> float:
        if self.dispersion is not None:
            return self.dispersion
        return _USUAL_DISPERSION if LISTINGS[self.family].is_overdispersed else 0.0

    @property
    def is_berkson(self) -> bool:
        return self.error_kind == "berkson" or self.kriged_from > 0

    @property
    def has_populations(self) -> bool:
        return self.population_spread > 0

    @property
    def is_sampled(self) -> bool:
        """Whether X is a share, which a survey estimates from a sample in each place."""
        return False

    @property
    def has_drawn_covariate(self) -> bool:
        """Whether X is a Gaussian field, with true parameters of its own."""
        return self.covariate_shape == "field"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.smoothness is not None and self.covariance != "matern":
            raise ValueError("`smoothness` needs `covariance: matern`")
        if self.is_sampled and self.error_prone_count > 1:
            raise ValueError("`sample_size` draws a survey of one covariate; remove `error_prone_count`")
        if not self.has_drawn_covariate and self.error_prone_count > 1:
            raise ValueError("Several covariates need `covariate_shape: field`, and no `covariate`")
        if self.covariate_shape == "bumps" and (self.confounding or self.kriged_from):
            raise ValueError("Confounding and kriging need `covariate_shape: field`")
        if self.is_berkson and (self.repeats > 1 or self.monitors or self.missing_covariate):
            raise ValueError(
                "A predicted covariate has one value in every place; remove `repeats` and the missing shares"
            )
        if self.kriged_from and (self.error_prone_count > 1 or self.error_spatial_share):
            raise ValueError("`kriged_from` takes one covariate, with independent errors in its readings")
        if self.suppressed and self.kind not in (RATES, SHARES):
            raise ValueError("`suppressed` needs a `family` of counts")
        if self.repeats > 1 and (
            self.error_spread or self.has_populations or self.error_spatial_share or not self.error_variance
        ):
            raise ValueError("`repeats` needs one error variance above 0, and independent errors")
        if self.monitors and (self.missing_covariate or self.missing_outcome):
            raise ValueError("`monitors` already decides what is missing; remove the other shares")
        if not self.kind.is_count and self.rows_per_area > 1 and not self.row_variance:
            raise ValueError("`rows_per_area` needs a `row_variance` above 0")
        return self

    @model_validator(mode="after")
    def _dispersion_has_a_meaning(self) -> Self:
        if not LISTINGS[self.family].is_overdispersed:
            if self.dispersion is not None:
                wider = one_of(name for name, each in LISTINGS.items() if each.is_overdispersed)
                raise ValueError(f"`dispersion` is for overdispersed counts; set `family` to {wider}")
        elif self.kind.has_trials and self.trials == 1 and not self.has_populations:
            raise ValueError(f"Single trials cannot be overdispersed, so `family: {self.family}` needs more `trials`")
        return self
