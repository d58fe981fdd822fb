"""What a simulation design may add to its cross-section: periods, groups, a row's own covariate, and follow-up."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from spatialme.requests.cross_section import CrossSection, Share, Spread
from spatialme.requests.families import TIMES, plain_family

Autocorrelation = Annotated[float, Field(ge=0, le=1)]
# A variance needs three groups.
GroupCount = Annotated[int, Field(ge=3, le=10**6)]

# These name the columns of generated data.
PERIOD = "period"
NESTED_GROUP = "nested_group"
CROSSED_GROUP = "crossed_group"

_OF_PANEL = (
    "changing_spatial_variance",
    "changing_residual_variance",
    "autocorrelation",
    "covariate_changing_spatial_variance",
    "covariate_changing_residual_variance",
    "covariate_autocorrelation",
    "missing_periods",
)
_OF_GROUPS = ("group_variance", "covariate_group_variance")
_OF_FOLLOW_UP = ("weibull_shape", "censored", "late_entry", "distinct_times")


class Model(CrossSection):
    """In a panel, the cross-section's effects are the lasting parts, and each has a changing part beside it."""

    periods: int = Field(1, ge=1, le=200, description="Above 1, each place is seen in this many periods.")
    changing_spatial_variance: Spread | None = Field(None, description="Left out, half of `spatial_variance`.")
    changing_residual_variance: Spread | None = Field(None, description="Left out, half of `residual_variance`.")
    autocorrelation: Autocorrelation | None = Field(
        None, description="Of the outcome's changing parts, between successive periods. Left out, 0.6."
    )
    covariate_changing_spatial_variance: Spread | None = Field(
        None, description="Left out, half of the lasting one; or a quarter of the variance of `covariate`."
    )
    covariate_changing_residual_variance: Spread | None = Field(
        None, description="Left out, half of the lasting one; or a quarter of the variance of `covariate`."
    )
    covariate_autocorrelation: Autocorrelation | None = Field(None, description="Left out, that of the outcome.")
    missing_periods: Share | None = Field(None, description="The share of the places' periods that have no rows.")
    nested_groups: GroupCount | None = Field(None, description="Groups of adjoining places, such as states.")
    crossed_groups: GroupCount | None = Field(None, description="Groups of rows from any place, such as hospitals.")
    group_variance: Spread | None = Field(None, description="Of the intercepts of each grouping. Left out, 0.2.")
    covariate_group_variance: Spread | None = Field(None, description="Of the groups' intercepts in X. Left out, 0.")
    per: Literal["place", "row"] = Field(
        "place", description="`row`: each row has its own true covariate, and its own readings of it."
    )
    covariate_row_variance: Spread | None = Field(
        None, description="Of a row's own part of X. Left out, 1; or the variance of `covariate`."
    )
    weibull_shape: float | None = Field(
        None, ge=0.1, le=20, description="Of the baseline hazard, which rises if this is above 1. Left out, 1.5."
    )
    censored: Share | None = Field(None, description="The share of times that end without an event. Left out, 0.3.")
    late_entry: float | None = Field(None, ge=0, le=1, description="The share of rows that are followed from after 0.")
    distinct_times: int | None = Field(
        None, ge=2, le=10**6, description="Times are rounded up to this many values, which makes ties."
    )

    @property
    def is_panel(self) -> bool:
        return self.periods > 1

    @property
    def has_follow_up(self) -> bool:
        return self.kind == TIMES

    @property
    def has_nested_groups(self) -> bool:
        return self.nested_groups is not None

    @property
    def groupings(self) -> list[str]:
        present = {NESTED_GROUP: self.has_nested_groups, CROSSED_GROUP: self.crossed_groups is not None}
        return [column for column, is_present in present.items() if is_present]

    @property
    def covariate_groupings(self) -> list[str]:
        """These can give X an intercept, because the rows that share a true value also share a group."""
        return [column for column in self.groupings if column == NESTED_GROUP or self.per == "row"]

    @property
    def covariate_changes(self) -> bool:
        """This says whether X differs between a place's periods. If it does not, a place is measured once."""
        variances = self.covariate_changing_spatial_variance, self.covariate_changing_residual_variance
        return self.is_panel and variances != (0, 0)

    @model_validator(mode="after")
    def _nothing_is_idle(self) -> Self:
        if not self.is_panel and (given := self.given_fields(*_OF_PANEL)):
            raise ValueError(f"`{given[0]}` describes a panel; set `periods` above 1, or remove it")
        if not self.groupings and (given := self.given_fields(*_OF_GROUPS)):
            raise ValueError(f"`{given[0]}` describes groups; give `nested_groups` or `crossed_groups`, or remove it")
        if self.covariate_group_variance and not self.covariate_groupings:
            raise ValueError(
                "A place's covariate cannot follow its rows' crossed groups; set `per: row`, or remove "
                "`covariate_group_variance`"
            )
        if self.per != "row" and self.covariate_row_variance is not None:
            raise ValueError("`covariate_row_variance` describes a row's own covariate; set `per: row`, or remove it")
        if not self.has_follow_up and (given := self.given_fields(*_OF_FOLLOW_UP)):
            raise ValueError(
                f"`{given[0]}` describes times to an event; set `family: {plain_family(TIMES)}`, or remove it"
            )
        return self

    @model_validator(mode="after")
    def _parts_combine(self) -> Self:
        if self.periods * (1 - (self.missing_periods or 0)) <= 1 and self.is_panel:
            raise ValueError("A panel needs more than one period in the average place; lower `missing_periods`")
        if self.per == "row" and self.rows_per_area == 1:
            raise ValueError("`per: row` needs several rows in each place; set `rows_per_area` above 1")
        if self.per == "row" and self.is_sampled:
            raise ValueError("A survey estimates a place's share, not a row's; remove `per` or `sample_size`")
        if self.kriged_from and (self.per == "row" or self.covariate_group_variance):
            raise ValueError(
                "`kriged_from` predicts a surface over the map, not a row's or a group's own part; use `error_kind: "
                "berkson` in its place"
            )
        if self.kriged_from and self.covariate_changes:
            raise ValueError(
                "`kriged_from` predicts one surface for all periods; use `error_kind: berkson` in its place, or set "
                "`covariate_changing_spatial_variance` and `covariate_changing_residual_variance` to 0"
            )
        return self
