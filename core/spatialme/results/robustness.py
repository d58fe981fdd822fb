"""How far a corrected slope rests on what the data cannot settle."""

from typing import Literal

from pydantic import Field

from spatialme.results.base import Finite, Number, Record

MOST_ERROR_SCALE = 4.0


class ScaleSlope(Record):
    """The corrected slope from the covariate's patterns of one size only. An unbounded end is null."""

    scale: Literal["broad", "middle", "fine"]
    smallest: Number = Field(description="About how many places its smallest patterns span.")
    largest: Number = Field(description="About how many places its largest patterns span.")
    estimate: Number = Field(description="Null where the error leaves no true variation at this scale.")
    ci_low: Number = None
    ci_high: Number = None


class SlopeAtErrorScale(Record):
    """The slope, had every error variance been `error_scale` times the one given."""

    error_scale: float
    estimate: Number = Field(description="Null where the data would not bound it.")


class SlopeAtCorrelation(Record):
    """The slope, had this covariate's error the `correlation` with that of `other_term`."""

    other_term: str
    correlation: float
    estimate: Number = Field(description="Null where the data would not bound it.")


class TermRobustness(Record):
    """One covariate's slope per unit, with whatever it interacts with at its mean, and what would move it."""

    term: str
    estimate: Finite
    se: Finite
    ci_low: Number
    ci_high: Number
    scales: list[ScaleSlope] = Field([], description="Empty without a map.")
    scales_p_value: Number = Field(None, description="Of the test that the broad scale has the others' slope.")
    confounding: Number = Field(
        None,
        description="The slope, on the covariate's spatial part, of an unmeasured cause that would take the interval "
        "to zero. It is 0 if the interval holds zero, and null if the covariate has no spatial part.",
    )
    error_scale: Number = Field(
        None,
        description="The multiple of the error variances, nearest to 1, at which the interval holds zero. Null if none "
        f"up to {MOST_ERROR_SCALE:g} does.",
    )
    largest_error_scale: Number = Field(
        None, description=f"The multiple that would leave no true variation. Null if above {MOST_ERROR_SCALE:g}."
    )
    by_error_scale: list[SlopeAtErrorScale] = []
    by_error_correlation: list[SlopeAtCorrelation] = Field(
        [], description="For each other covariate with margins whose correlation with this one was not given."
    )


class Robustness(Record):
    method: str = Field(description="The method whose slopes these are.")
    terms: list[TermRobustness]
    sentences: list[str] = Field([], description="The same in words, for each covariate's step.")
