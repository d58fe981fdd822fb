"""The families that a request may name, with what a request or a result must know of each.

Their densities are in `spatialme.families`, which needs the numerical libraries.
"""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class OutcomeKind:
    """What an outcome is. `exposure` is the request field that gives a count's size, and `measure` names its effect."""

    exposure: Literal["expected", "trials"] | None
    measure: str

    @property
    def is_count(self) -> bool:
        return self.exposure is not None

    @property
    def has_trials(self) -> bool:
        return self.exposure == "trials"


MEASUREMENTS = OutcomeKind(None, "difference")
RATES = OutcomeKind("expected", "rate ratio")
SHARES = OutcomeKind("trials", "odds ratio")


@dataclass(frozen=True)
class Listing:
    """A family's `title` is its name in a sentence. It `is_overdispersed` if it widens a plainer family of its kind."""

    title: str
    kind: OutcomeKind
    is_overdispersed: bool = False


Family = Literal["gaussian", "poisson", "binomial"]
LISTINGS: dict[Family, Listing] = {
    "gaussian": Listing("Gaussian", MEASUREMENTS),
    "poisson": Listing("Poisson", RATES),
    "binomial": Listing("binomial", SHARES),
}


def kind_of(family: Family) -> OutcomeKind:
    return LISTINGS[family].kind


def overdispersed_version(family: Family) -> Family | None:
    """Return the family that lets the same kind of outcome vary more, if there is another that does."""
    wider = (name for name, each in LISTINGS.items() if each.is_overdispersed and each.kind == kind_of(family))
    return None if LISTINGS[family].is_overdispersed else next(wider, None)
