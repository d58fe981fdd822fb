"""Requests for simulation studies and simulated data, and the designs that they may name."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from spatialme.requests.base import Column, Level, Request, Seed, draw_seed, unless_adapted
from spatialme.requests.cross_section import Effect, Length, Spread
from spatialme.requests.data import Geography
from spatialme.requests.design import Model
from spatialme.requests.methods import Covariance, Methods, named

Size = Annotated[int, Field(ge=10)]
Layout = Literal["uniform", "cubic", "clustered", "grid"]


class DrawnMap(Model):
    n: Size = 100
    side: Length | None = Field(80.0, description="Of the square; null for sqrt(n).")
    layout: Layout = Field("uniform", description="`car` always uses the grid.")
    cluster_error_variance: Spread | None = Field(None, description="In the cluster of `clustered`.")

    @model_validator(mode="after")
    def _square(self) -> Self:
        if self.on_grid and round(self.n**0.5) ** 2 != self.n:
            raise ValueError("On a grid, `n` must be a square, such as 400")
        return self

    @property
    def on_grid(self) -> bool:
        return self.covariance == "car" or self.layout == "grid"


class Huque2016(DrawnMap):
    """A smooth covariate made of bumps, on the unit square."""

    name: Literal["huque2016"] = "huque2016"
    n: Size = 500
    side: Length | None = 1.0
    covariate_shape: Literal["field", "bumps"] = "bumps"
    range: Length | None = 0.1
    spatial_variance: Spread = 0.2
    residual_variance: Spread = 0.5
    error_variance: Spread = 0.5


class Jsm2014(DrawnMap):
    """A rough covariate without a nugget. `semiparametric` defaults to `quartic` smoothing here."""

    name: Literal["jsm2014"] = "jsm2014"
    n: Size = 500
    covariate_range: Length | None = 5.0
    spatial_variance: Spread = 0.2
    residual_variance: Spread = 0.5


class Huque2014(DrawnMap):
    """A rough covariate with a nugget of its own."""

    name: Literal["huque2014"] = "huque2014"
    covariate_range: Length | None = 5.0
    covariate_residual_variance: Spread = 0.1


class Li2009(DrawnMap):
    """Outcome and covariate share a correlation: CAR on a grid, or by distance."""

    name: Literal["li2009"] = "li2009"
    n: Size = 400
    side: Length | None = None
    covariance: Covariance | None = "car"
    intercept: Effect = 0.0
    slope: Effect = 0.5
    range: Length | None = 1.0
    spatial_variance: Spread = 1.0
    residual_variance: Spread = 0.3
    covariate_mean: Effect = 1.4
    covariate_spatial_variance: Spread = 1.2
    covariate_residual_variance: Spread = 0.5
    error_variance: Spread = 0.5


class UnequalError(DrawnMap):
    """A well-measured city in a poorly measured countryside."""

    name: Literal["unequal_error"] = "unequal_error"
    n: Size = 200
    layout: Layout = "clustered"
    covariate_range: Length | None = 10.0
    residual_variance: Spread = 0.2
    error_variance: Spread = 0.8
    cluster_error_variance: Spread | None = 0.02


# A survey's error follows from its samples, so these must stay at their defaults.
_OTHER_ERRORS = ("error_kind", "kriged_from", "repeats", "error_spread", "error_spatial_share", "error_correlation")


class Custom(Model, Geography):
    """Your own map: the `location` or `neighbours` of the request's `data`."""

    name: Literal["custom"] = "custom"
    covariance: Covariance | None = Field(None, description="`exponential` with a location, else `car`.")
    range: Length | None = Field(None, description="Of G; left out, a tenth of the map's diagonal.")
    covariate: Column | None = Field(None, description="A column to take as the true covariate.")
    error_variance: Spread = unless_adapted(0.2, "Left out, 0.2; or a fifth of the variance of `covariate`.")
    population: Column | None = Field(None, description="A column of populations, in place of `population_spread`.")
    group: Column | None = Field(None, description="A column of each place's group, in place of `nested_groups`.")
    sample_size: float | None = Field(
        None,
        ge=2,
        le=1e9,
        description="Makes the covariate a share that a survey estimates, with its margins. This is the mean number "
        "sampled in a place; the numbers follow the populations, if there are any.",
    )
    share_unit: Literal["proportion", "percent"] | None = Field(
        None, description="Of a survey's share, true and estimated. Left out, `proportion`."
    )
    share_mean: float | None = Field(
        None, ge=1e-6, lt=100, description="A survey's mean true share, without `covariate`. Left out, a tenth."
    )
    margin_freedom: float | None = Field(
        None, ge=1, le=1e9, description="The degrees of freedom of a survey's published variances. Left out, 20."
    )
    zero_se: float | None = Field(
        None,
        ge=0,
        le=100,
        description="The standard error published where none of a sample count, or all do, as a number of "
        "respondents. Left out, 0.5.",
    )

    @property
    def is_sampled(self) -> bool:
        return self.sample_size is not None

    @property
    def whole_share(self) -> float:
        """The value of a share that includes everyone."""
        return 100.0 if self.share_unit == "percent" else 1.0

    @property
    def has_populations(self) -> bool:
        return self.population is not None or super().has_populations

    @property
    def has_nested_groups(self) -> bool:
        return self.group is not None or super().has_nested_groups

    @property
    def has_drawn_covariate(self) -> bool:
        return self.covariate is None and not self.is_sampled and super().has_drawn_covariate

    @model_validator(mode="after")
    def _one_source_each(self) -> Self:
        if self.population and self.population_spread:
            raise ValueError("Give `population` or `population_spread`, not both")
        if self.group and self.nested_groups:
            raise ValueError("Give `group` or `nested_groups`, not both")
        if self.covariate and self.covariate_shape == "bumps":
            raise ValueError("Give `covariate` or `covariate_shape: bumps`, not both")
        return self

    @model_validator(mode="after")
    def _survey_sets_the_error(self) -> Self:
        if not self.is_sampled:
            if given := self.given_fields("share_unit", "share_mean", "margin_freedom", "zero_se"):
                raise ValueError(f"`{given[0]}` describes a survey; give its `sample_size` too")
            return self
        clashes = [name for name in _OTHER_ERRORS if getattr(self, name) != Model.model_fields[name].default]
        if "error_variance" in self.model_fields_set:
            clashes.append("error_variance")
        if clashes:
            raise ValueError(f"With `sample_size`, the error is that of a survey's sample; remove `{clashes[0]}`")
        return self

    @model_validator(mode="after")
    def _survey_has_a_share(self) -> Self:
        if not self.is_sampled:
            return self
        if self.covariate_shape == "bumps":
            raise ValueError("A survey's share is a `covariate` or a drawn field; remove `covariate_shape`")
        if self.covariate:
            for name in ("share_mean", "covariate_mean", "covariate_residual_variance"):
                if getattr(self, name):
                    raise ValueError(f"With `sample_size`, `covariate` is the true share as it stands; remove `{name}`")
            return self
        if self.covariate_mean:
            raise ValueError("With `sample_size`, give `share_mean` in place of `covariate_mean`")
        if not (self.covariate_spatial_variance or self.covariate_residual_variance):
            raise ValueError("A survey's share must differ between places; set `covariate_spatial_variance` above 0")
        if self.share_mean is not None and self.share_mean >= self.whole_share:
            raise ValueError(
                "As a proportion, `share_mean` must be below 1; for a percentage set `share_unit: percent`"
            )
        return self

    @model_serializer(mode="wrap")
    def _without_unused_variance(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave out the `error_variance` that a survey does not have, so that a result's design is a valid request."""
        fields: dict[str, Any] = serialise(self)
        if self.is_sampled:
            fields.pop("error_variance", None)
        return fields


DesignName = Literal["huque2016", "jsm2014", "huque2014", "li2009", "unequal_error", "custom"]
_ByName = Annotated[Huque2016 | Jsm2014 | Huque2014 | Li2009 | UnequalError | Custom, Field(discriminator="name")]
Design = Annotated[_ByName, BeforeValidator(named, json_schema_input_type=DesignName | _ByName)]

Preset = Literal[
    "huque2016-table1",
    "huque2016-table2",
    "huque2016-knots",
    "jsm2014-table1",
    "jsm2014-table2",
    "huque2014-table1",
    "huque2014-misspecified",
    "huque2014-nonuniform",
    "huque2014-small",
    "li2009-table1",
    "li2009-table2",
    "li2009-table3",
]


class SimulationSpec(Request):
    design: Design | None = None
    preset: Preset | None = Field(None, description="A whole table from one of the papers.")
    methods: Methods | None = Field(None, description="Left out: the preset's, or the usual ones.")
    replicates: int = Field(1000, ge=1)
    confidence_level: Level = 0.95
    seed: Seed = Field(default_factory=draw_seed)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if len(self.given_fields("design", "preset")) != 1:
            raise ValueError("Give either `design` or `preset`")
        return self


class GenerationSpec(Request):
    """One data set: the one that a simulation with this design and seed draws for this replicate."""

    design: Design
    replicate: int = Field(1, ge=1, le=10**9)
    seed: Seed = Field(default_factory=draw_seed)
