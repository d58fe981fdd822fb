"""Each method's options. They stand apart from the estimators, so that a request is checked without the numerics."""

from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeAlias, TypeVar

from pydantic import BeforeValidator, Field, model_validator

from spatialme.requests.base import Dependence, Magnitude, Range, Request, Variance, unless_adapted

Covariance = Literal["exponential", "gaussian", "matern", "car"]
Smoothness = Annotated[float, Field(ge=0.1, le=20)]
Knots = Annotated[int, Field(ge=4)] | Annotated[list[tuple[Magnitude, Magnitude]], Field(min_length=4)]
Penalty = Annotated[float, Field(ge=0, le=1e100)]
Truth = Literal["error_variance", "correlation", "covariance", "covariate"]


class Options(Request):
    name: str
    label: str | None = Field(None, min_length=1, max_length=100, description="Defaults to the name.")
    given: list[Truth] | None = Field(None, description="Simulations only: the truths this method is told.")
    bootstrap: int = Field(0, ge=0, le=100_000, description="Draws from the fitted model, each refitted; 0 for none.")

    @model_validator(mode="after")
    def _enough_draws(self) -> Self:
        if self.bootstrap == 1:
            raise ValueError("`bootstrap` needs at least 2 draws, or 0 for none")
        return self


Own = TypeVar("Own", bound=Options)
REGISTERED: dict[str, type[Options]] = {}


def registered(options: type[Own]) -> type[Own]:
    """Offer a method everywhere. Its estimator is the module of `spatialme.estimators` that has its `name`."""
    REGISTERED[options.model_fields["name"].default] = options
    return options


@registered
class Ols(Options):
    """Least squares, ignoring both space and measurement error."""

    name: Literal["ols"] = "ols"


@registered
class Glm(Options):
    """Poisson or logistic regression, ignoring both space and measurement error."""

    name: Literal["glm"] = "glm"


@registered
class Gam(Options):
    """Least squares with a thin plate spline of location, ignoring measurement error."""

    name: Literal["gam"] = "gam"
    rank: int | None = Field(None, ge=4, description="30, or fewer where the locations are few.")
    rescale: bool = Field(True, description="False keeps the coordinates' units, as mgcv does; they then matter.")


@registered
class Semiparametric(Options):
    """Smooth the covariate over space, then regress on the smooth (Huque et al. 2016)."""

    name: Literal["semiparametric"] = "semiparametric"
    outcome_knots: Knots | None = Field(None, description="A count, or points in the data's coordinates.")
    covariate_knots: Knots | None = Field(None, description="A count, or points in the data's coordinates.")
    smoothing: Literal["gcv", "quartic"] = unless_adapted(
        "gcv", "Left out, `gcv`; but `quartic` on the design `jsm2014`."
    )
    outcome_penalty: Penalty | None = Field(None, description="Fixes it, on the scale the result reports.")
    covariate_penalty: Penalty | None = Field(None, description="Fixes it, on the scale the result reports.")
    bootstrap: int = Field(1000, ge=0, le=1_000_000, description="The paper's draws, which need no refits; 0 for none.")


class CovarianceChoice(Options):
    covariance: Covariance | None = Field(None, description="`exponential` with a location, else `car`.")
    smoothness: Smoothness | None = Field(None, description="For `matern`; 1.5 if left out.")
    solver: Literal["auto", "dense", "vecchia"] = Field("auto", description="For points.")

    @model_validator(mode="after")
    def _smoothness_applies(self) -> Self:
        if self.smoothness is not None and self.covariance != "matern":
            raise ValueError("`smoothness` needs `covariance: matern`")
        return self


class OutcomeCovariance(CovarianceChoice):
    range: Range | None = Field(None, description="Fixes it, in the location's units (km for lon/lat).")
    dependence: Dependence | None = Field(None, description="Fixes it, for `car`.")
    spatial_variance: Variance | None = Field(None, description="Fixes it.")
    residual_variance: Variance | None = Field(None, description="Fixes the nugget.")


class CovariateCovariance(OutcomeCovariance):
    covariate_range: Range | None = Field(None, description="Fixes it.")
    covariate_dependence: Dependence | None = Field(None, description="Fixes it, for `car`.")
    covariate_spatial_variance: Variance | None = Field(None, description="Fixes it.")
    covariate_residual_variance: Variance | None = Field(None, description="Fixes the true X's nugget.")


class RowVariance(Options):
    row_variance: Variance | None = Field(None, description="Fixes a row's own variance, with `area` or `weights`.")


@registered
class Gls(OutcomeCovariance, RowVariance):
    """A linear model with spatially correlated residuals, ignoring measurement error."""

    name: Literal["gls"] = "gls"
    likelihood: Literal["ml", "reml"] = "ml"


@registered
class Glmm(OutcomeCovariance):
    """A count model with a spatial effect, ignoring measurement error."""

    name: Literal["glmm"] = "glmm"


class TwoStep(CovariateCovariance):
    likelihood: Literal["ml", "reml"] = "ml"
    blocks: int | None = Field(None, ge=2, le=500, description="Clusters for `jackknife_se`.")


@registered
class Moments(TwoStep):
    """The naive slope over its attenuation factor (Huque, Bondell & Ryan 2014, method I)."""

    name: Literal["moments"] = "moments"
    naive: Literal["gls", "ols"] = "gls"


@registered
class Transformation(TwoStep):
    """Regression on E[X | W] (Huque, Bondell & Ryan 2014, method II)."""

    name: Literal["transformation"] = "transformation"


@registered
class JointMl(CovariateCovariance, RowVariance):
    """The joint likelihood of outcome and covariates (Li, Tang & Lin 2009)."""

    name: Literal["joint_ml"] = "joint_ml"
    likelihood: Literal["ml"] = "ml"
    shared_correlation: bool = unless_adapted(True, "Left out, true unless most outcomes lack a measurement.")
    confounding: bool = Field(False, description="Lets the spatial effect follow the covariate's spatial part.")
    algorithm: Literal["direct", "em"] = "direct"
    estimated_margins: bool | None = Field(
        None,
        description="Whether to take errors that differ by row for a survey's own estimates. Left out, true only "
        "where a covariate has `margins: estimated`.",
    )
    covariate_skew: bool | None = Field(
        None,
        description="Whether to estimate the true covariate's skew. Left out, true for counts, unless one of the "
        "covariate's variances is fixed, `confounding` is set, or most outcomes lack a measurement.",
    )

    @model_validator(mode="after")
    def _one_correlation(self) -> Self:
        if self.shared_correlation and self.given_fields("covariate_range", "covariate_dependence"):
            raise ValueError("A correlation for the covariate alone needs `shared_correlation: false`")
        return self


@registered
class SpatialIv(CovarianceChoice):
    """Neighbours' values of the covariate as its instrument."""

    name: Literal["spatial_iv"] = "spatial_iv"


@registered
class CorrectedScore(CovarianceChoice):
    """Estimating equations that are corrected for the stated errors, and hold when margins are noisy."""

    name: Literal["corrected_score"] = "corrected_score"


def named(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


if TYPE_CHECKING:
    Method: TypeAlias = Options
else:
    MethodName = Literal[*REGISTERED]
    _ByName = Annotated[reduce(or_, REGISTERED.values()), Field(discriminator="name")]
    Method = Annotated[_ByName, BeforeValidator(named, json_schema_input_type=MethodName | _ByName)]
Methods = Annotated[list[Method], Field(min_length=1, max_length=50)]
