"""The families that a request may name, with what a request or a result must know of each.

Their densities are in `spatialme.families`, which needs the numerical libraries.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

Exposure = Literal["expected", "trials", "event"]


@dataclass(frozen=True)
class OutcomeKind:
    """What an outcome is. `exposure` is the request field that goes with it, and `measure` names its effect.

    A time to an event is fitted as a count of 0 or 1.
    """

    exposure: Exposure | None
    measure: str
    # What the outcome is, for someone who does not know the families' names.
    label: str

    @property
    def is_count(self) -> bool:
        return self.exposure is not None

    @property
    def has_trials(self) -> bool:
        return self.exposure == "trials"


MEASUREMENTS = OutcomeKind(None, "difference", "A measurement or rate")
RATES = OutcomeKind("expected", "rate ratio", "Counts, with expected counts")
SHARES = OutcomeKind("trials", "odds ratio", "Counts, out of trials")
TIMES = OutcomeKind("event", "hazard ratio", "Times to an event")


@dataclass(frozen=True)
class Listing:
    """A family's `title` is its name in a sentence. It `is_overdispersed` if it widens a plainer family of its kind."""

    title: str
    kind: OutcomeKind
    is_overdispersed: bool = False

    @property
    def label(self) -> str:
        """The family as a choice in a menu."""
        return f"{self.kind.label}, that vary more ({self.title})" if self.is_overdispersed else self.kind.label


Family = Literal["gaussian", "poisson", "binomial", "negative_binomial", "beta_binomial", "survival"]
LISTINGS: dict[Family, Listing] = {
    "gaussian": Listing("Gaussian", MEASUREMENTS),
    "poisson": Listing("Poisson", RATES),
    "binomial": Listing("binomial", SHARES),
    "negative_binomial": Listing("negative binomial", RATES, is_overdispersed=True),
    "beta_binomial": Listing("beta-binomial", SHARES, is_overdispersed=True),
    "survival": Listing("proportional hazards", TIMES),
}


def kind_of(family: Family) -> OutcomeKind:
    return LISTINGS[family].kind


def families_of(*kinds: OutcomeKind) -> list[Family]:
    return [name for name, each in LISTINGS.items() if each.kind in kinds]


def plain_family(kind: OutcomeKind) -> Family:
    """Return the family that allows this kind of outcome no more than its usual variance."""
    return next(name for name in families_of(kind) if not LISTINGS[name].is_overdispersed)


def overdispersed_version(family: Family) -> Family | None:
    """Return the family that lets the same kind of outcome vary more, if there is another that does."""
    wider = (name for name in families_of(kind_of(family)) if LISTINGS[name].is_overdispersed)
    return None if LISTINGS[family].is_overdispersed else next(wider, None)


def one_of(families: Iterable[Family], quote: str = "`") -> str:
    """Return the names as alternatives in a sentence."""
    *others, last = (f"{quote}{name}{quote}" for name in families)
    return f"{', '.join(others)} or {last}" if others else last
