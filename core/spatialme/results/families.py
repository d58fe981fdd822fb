"""A family as clients are told of it, so that they need no list of their own."""

from typing import Self

from pydantic import Field

from spatialme.requests.families import LISTINGS, Exposure, Family
from spatialme.results.base import Record


class FamilyDescription(Record):
    name: str
    title: str = Field(description="Its name in a sentence.")
    label: str = Field(description="What the outcome is, in plain words.")
    exposure: Exposure | None = Field(description="The request field that goes with it, such as a count's size.")
    is_count: bool
    is_overdispersed: bool = Field(description="Whether it adds a `dispersion` to a plainer family.")
    measure: str = Field(description="What an effect is called, such as `rate ratio`.")
    is_ratio: bool = Field(description="Whether an effect is the exponential of its coefficient.")

    @classmethod
    def of(cls, family: Family) -> Self:
        listing = LISTINGS[family]
        return cls(
            name=family,
            title=listing.title,
            label=listing.label,
            exposure=listing.kind.exposure,
            is_count=listing.kind.is_count,
            is_overdispersed=listing.is_overdispersed,
            measure=listing.kind.measure,
            is_ratio=listing.kind.is_count,
        )
