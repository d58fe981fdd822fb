"""Coefficients in the reader's terms: for a step of the covariate, and as ratios for counts."""

from dataclasses import dataclass
from typing import Any

from spatialme.requests.families import OutcomeKind
from spatialme.results import text
from spatialme.results.estimates import Coefficient


def outcome_name(request: dict[str, Any]) -> str:
    outcome = request.get("event") or request["outcome"]
    if isinstance(outcome, str):
        return outcome
    ratio = f"{outcome['observed']} / {outcome['expected']}"
    return ratio if outcome["transform"] == "none" else f"{outcome['transform']}({ratio})"


def title_of(request: dict[str, Any]) -> str:
    noisy = ", ".join(item["column"] for item in request["error_prone"])
    return outcome_name(request) + f" and {noisy}" * bool(noisy)


def level(request: dict[str, Any]) -> str:
    return f"{100 * request['confidence_level']:g}%"


@dataclass(frozen=True)
class Effect:
    """`value`, `low` and `high` are for `step` units, on the link scale. An unbounded end is None."""

    value: float
    low: float | None
    high: float | None
    step: float
    is_ratio: bool

    @classmethod
    def of(cls, row: Coefficient, step: float, kind: OutcomeKind) -> "Effect":
        low, high = (None if end is None else end * step for end in (row.ci_low, row.ci_high))
        return cls(row.estimate * step, low, high, step, kind.is_count)

    @property
    def sign(self) -> int:
        """Of the whole interval; 0 if that allows no effect."""
        return (self.low is not None and self.low > 0) - (self.high is not None and self.high < 0)

    def _shown(self, value: float | None) -> str:
        spread = abs(self.value) if self.low is None or self.high is None else self.high - self.low
        return text.ratio(value, spread) if self.is_ratio else text.number(value, 3)

    @property
    def estimate(self) -> str:
        return self._shown(self.value)

    @property
    def interval(self) -> str:
        return f"{self._shown(self.low) or ('0' if self.is_ratio else '-inf')} to {self._shown(self.high) or 'inf'}"

    def __str__(self) -> str:
        return f"{self.estimate} ({self.interval})"
