"""What would overturn a fit's answer, in sentences and in warnings."""

from collections.abc import Iterator

from spatialme.analyses.diagnostics import tests_confounding
from spatialme.results import FitResult
from spatialme.results.base import Notice
from spatialme.results.effects import Effect
from spatialme.results.estimates import Coefficient
from spatialme.results.robustness import MOST_ERROR_SCALE, Robustness, ScaleSlope, TermRobustness
from spatialme.results.text import number, p_equals

# Strict, since a fault in the covariate's model or its margins also looks like confounding.
_CONFOUNDING_LEVEL = 0.01


def add_to(result: FitResult, terms: list[TermRobustness]) -> None:
    """Give the result its `robustness`, and warn of whatever in it should change the answer."""
    wordings = [_Wording(result, found) for found in terms]
    sentences = [sentence for each in wordings for sentence in each.sentences()]
    result.robustness = Robustness(method="corrected_score", terms=terms, sentences=sentences)
    # One test of confounding is enough, and two would raise twice the false alarms.
    if not any(tests_confounding(fit) for fit in result.fits):
        result.warnings += [notice for each in wordings for notice in each.scale_warnings()][:1]
    result.warnings += [notice for each in wordings for notice in each.correlation_warnings()]


class _Wording:
    def __init__(self, result: FitResult, found: TermRobustness) -> None:
        self._result = result
        self._found = found
        self._measure = result.kind.measure

    def _effect(self, estimate: float, low: float | None, high: float | None) -> Effect:
        return self._result.effect(Coefficient(term=self._found.term, estimate=estimate, ci_low=low, ci_high=high))

    def _shown(self, estimate: float | None) -> str:
        """Return a slope for the covariate's step, with as many digits as the main interval has."""
        found = self._found
        return "not identified" if estimate is None else self._effect(estimate, found.ci_low, found.ci_high).estimate

    def sentences(self) -> Iterator[str]:
        found = self._found
        effect = self._effect(found.estimate, found.ci_low, found.ci_high)
        interacts = any(found.term in pair for pair in self._result.provenance.request.get("interactions", []))
        opening = f"By corrected_score, the {'mean ' if interacts else ''}{self._measure} for a rise of "
        yield f"{opening}{number(effect.step)} in {found.term} is {effect}." + self._by_scale()
        yield self._confounding(effect)
        yield self._error_size(effect)
        if found.by_error_correlation:
            yield self._correlation()

    def _by_scale(self) -> str:
        if not self._found.scales:
            return ""
        broad, middle, fine = self._found.scales
        sentences = (
            f" From its broad pattern alone, across more than about {number(broad.smallest, 2)} places, it is "
            f"{self._of_scale(broad)}. From the middle scale it is {self._of_scale(middle)}, and from differences "
            f"between neighbours {self._of_scale(fine)}."
        )
        return f"{sentences} The test that these agree has {p_equals(self._found.scales_p_value)}."

    def _of_scale(self, slope: ScaleSlope) -> str:
        if slope.estimate is None:
            return "not identified"
        return str(self._effect(slope.estimate, slope.ci_low, slope.ci_high))

    def _confounding(self, effect: Effect) -> str:
        found = self._found
        if not effect.sign:
            return "The interval already allows no effect, without any confounding."
        if found.confounding is None:
            return f"{found.term} has no pattern on the map for an unmeasured cause to share."
        followed = f"the map's pattern of {found.term}" if found.scales else found.term
        return (
            f"An unmeasured cause that follows {followed} would take the interval to no effect if it were "
            f"{found.confounding / found.estimate:.0%} as strong as the effect found ({self._measure} "
            f"{self._shown(found.confounding)} for the same rise)."
        )

    def _error_size(self, effect: Effect) -> str:
        found = self._found
        less, more = found.by_error_scale
        errors = "every error variance" if len(self._result.error_prone_terms) > 1 else "the error variance"
        sentence = (
            f"With {less.error_scale:g} times {errors} given, the {self._measure} would be "
            f"{self._shown(less.estimate)}; with {more.error_scale:g} times, {self._shown(more.estimate)}."
        )
        if not effect.sign:
            return sentence
        if found.error_scale is not None:
            return f"{sentence} The interval would reach no effect at {found.error_scale:.2g} times."
        most = found.largest_error_scale or MOST_ERROR_SCALE
        sentence += f" No error variance up to {most:.2g} times would take the interval to no effect"
        return f"{sentence}, and more would leave no true variation." if found.largest_error_scale else f"{sentence}."

    def _correlation(self) -> str:
        cases = [
            f"{self._shown(each.estimate)} at a correlation of {each.correlation:g} with {each.other_term}"
            for each in self._found.by_error_correlation
        ]
        return (
            f"The errors were taken as uncorrelated. Otherwise the {self._measure} for "
            f"{self._found.term} would be {', and '.join(cases)}."
        )

    def scale_warnings(self) -> Iterator[Notice]:
        found = self._found
        if found.scales_p_value is not None and found.scales_p_value < _CONFOUNDING_LEVEL:
            yield Notice.of("spatial_confounding", "by_scale", term=found.term, test=p_equals(found.scales_p_value))

    def correlation_warnings(self) -> Iterator[Notice]:
        found = self._found
        supposed = [each.estimate for each in found.by_error_correlation]
        if any(slope is None or abs(slope - found.estimate) > found.se for slope in supposed):
            yield Notice.of("error_correlation_unknown", term=found.term, finding=self._correlation())
