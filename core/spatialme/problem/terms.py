"""Terms that are made from others."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Interaction:
    """The product of error-prone covariate number `noisy` and the exact design's column `modifier`."""

    term: str
    noisy: int
    modifier: int


@dataclass(frozen=True)
class LevelSlope:
    """The slope of `term` where the category `by` is at `level`: a sum of coefficients, with the weights `parts`."""

    term: str
    by: str
    level: str
    parts: dict[str, float]
