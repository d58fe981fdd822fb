"""A panel's slopes within and between places, in words and as a table."""

from collections.abc import Callable, Sequence

from spatialme.results import text
from spatialme.results.effects import Effect
from spatialme.results.estimates import Coefficient, PanelSlopes

EffectOf = Callable[[Coefficient], Effect]
NOTE = (
    "The slope within places rests on change over the periods, so lasting differences do not confound it. The share is "
    "how much of the fit's one slope rests on each, and p tests that the two are equal."
)


def finding(slopes: PanelSlopes, effect_of: EffectOf) -> str:
    """Return what a slope rests on, to follow the sentence that gives it."""
    if slopes.within is None and slopes.between is None:
        return "The data cannot tell change within places from differences between them."
    if slopes.within is None:
        return "It rests on differences between places, since change within them says nothing of it."
    if slopes.between is None:
        return "It rests on change within places, since differences between them say nothing of it."
    share = slopes.within_share or 0.0
    return (
        f"It rests {share:.0%} on change within places, and {1 - share:.0%} on differences between them. "
        f"Within places it is {effect_of(slopes.within)}, and between them {effect_of(slopes.between)}."
    )


def rows(keys: Sequence[str], slopes: PanelSlopes, effect_of: EffectOf) -> list[list[str]]:
    """Return a line for each slope: the `keys`, which slope it is, its effect and interval, its share, and p."""
    share = slopes.within_share
    within = _cells(slopes.within, share, effect_of)
    between = _cells(slopes.between, None if share is None else 1 - share, effect_of)
    return [[*keys, "within", *within, text.p_value(slopes.p_value)], [*keys, "between", *between, ""]]


def _cells(row: Coefficient | None, share: float | None, effect_of: EffectOf) -> list[str]:
    if row is None:
        return ["no estimate", "", ""]
    effect = effect_of(row)
    return [effect.estimate, effect.interval, "" if share is None else f"{share:.0%}"]
