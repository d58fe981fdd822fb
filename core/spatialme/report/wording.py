"""The report's sentences: what was found, and how."""

from typing import Any

from spatialme.estimators import METHODS
from spatialme.regression.references import HUQUE_2014, LI_2009
from spatialme.results import AttenuationResult, FitResult, Result, SensitivityResult, SimulationResult
from spatialme.results.fit import Fit
from spatialme.results.text import interval, number

_FIELDS = {
    "area": "Rows with the same {} shared their area's measurements and its random effect.",
    "weights": "Each row's own variance was taken to be inversely proportional to {}.",
    "outcome_se": "The outcome's standard errors, {}, were taken as known.",
    "suppressed": "Each suppressed count entered the likelihood as the range from {0[low]} to {0[high]}.",
}
_DOUBTS = {"weak_identification", "not_converged", "unbounded_interval", "se_understates_interval"}


def is_doubtful(fit: Fit) -> bool:
    return any(notice.code in _DOUBTS for notice in fit.warnings)


def leading_fit(fits: list[Fit]) -> Fit | None:
    """The fit that the maps and variograms show."""
    usable = [fit for fit in fits if fit.status == "ok"]
    return min(
        usable, key=lambda fit: (not fit.corrected, is_doubtful(fit), list(METHODS).index(fit.method)), default=None
    )


def recommendation(result: FitResult, terms: list[str]) -> list[str]:
    if result.recommended is None:
        return []
    if (label := result.recommended.label) is None:
        return [f"No fit is recommended. {result.recommended.reason}"]
    slopes = "".join(
        f" For {term} it gives {_estimate(result[label], term, result.provenance.request)}." for term in terms
    )
    return [f"The fit to report is {label}. {result.recommended.reason}{slopes}"]


def outcome_name(request: dict[str, Any]) -> str:
    outcome = request["outcome"]
    if isinstance(outcome, str):
        return outcome
    ratio = f"{outcome['observed']} / {outcome['expected']}"
    return ratio if outcome["transform"] == "none" else f"{outcome['transform']}({ratio})"


def _estimate(fit: Fit, term: str, request: dict[str, Any]) -> str:
    row, level = fit.coefficient(term), f"{100 * request['confidence_level']:g}%"
    if row.ratio is None:
        return f"{number(row.estimate)} ({level} interval {interval(row.ci_low, row.ci_high)})"
    kind = "rate" if request["family"] == "poisson" else "odds"
    return f"{kind} ratio {number(row.ratio)} ({level} interval {interval(row.ratio_ci_low, row.ratio_ci_high)})"


def fit_summary(result: FitResult, terms: list[str]) -> list[str]:
    request, sentences = result.provenance.request, []
    naive = leading_fit([fit for fit in result.fits if not fit.corrected])
    corrected = [fit for fit in result.fits if fit.corrected]
    for term in terms:
        parts = [f"The slope says how much {outcome_name(request)} differs between places one unit apart in {term}."]
        if request["family"] != "gaussian":
            parts = [f"The ratio compares {outcome_name(request)} between places one unit apart in {term}."]
        if others := [
            other for pair in request.get("interactions", []) if term in pair for other in pair if other != term
        ]:
            parts.append(f"It holds at 0, or the reference level, of {' and '.join(others)}; the table has the rest.")
        if naive:
            parts.append(f"Ignoring measurement error, {naive.label} gives {_estimate(naive, term, request)}.")
        for fit in corrected:
            if fit.status != "ok":
                parts.append(f"{fit.label} could not give an estimate.")
            else:
                doubt = ", but is unreliable here (see its warning or note)" if is_doubtful(fit) else ""
                parts.append(f"Corrected, {fit.label} gives {_estimate(fit, term, request)}{doubt}.")
        sentences.append(" ".join(parts))
    if any(fit.status == "ok" for fit in corrected):
        sentences.append(
            "Every correction assumes that errors are independent between places. Unless it allows for confounding, it "
            "also assumes that no unmeasured cause of the outcome follows the covariate's pattern on the map."
        )
    return sentences or ["No covariate was fitted; the table gives the intercept."]


def sensitivity_summary(result: SensitivityResult) -> list[str]:
    sentences = []
    for index, first in enumerate(result.points[0].fits):
        fitted = sorted(
            (p.value, p.fits[index].coefficient(result.term).estimate)
            for p in result.points
            if p.fits[index].status == "ok"
        )
        if not fitted:
            sentences.append(f"{first.label} gave no estimate at any point.")
        elif len({slope for _, slope in fitted}) == 1:
            sentences.append(f"{first.label} gives a slope of {number(fitted[0][1])}.")
        else:
            (low, start), (high, end) = fitted[0], fitted[-1]
            sentences.append(
                f"As the assumed {result.axis} of {result.term} goes from {number(low)} to {number(high)}, the slope "
                f"from {first.label} goes from {number(start)} to {number(end)}."
            )
    return [" ".join(sentences)]


def attenuation_summary(result: AttenuationResult) -> list[str]:
    worst = [max(curve.points, key=lambda point: point.error_variance) for curve in result.curves]

    def span(name: str) -> str:
        shares = sorted({round(100 * (getattr(point, name) or 0)) for point in worst})
        return f"{shares[0]}%" if len(shares) == 1 else f"{shares[0]}% to {shares[-1]}%"

    return [
        f"On this map of {result.n} places, at an error variance of {number(worst[0].error_variance)}, ordinary least "
        f"squares keeps {span('ols_factor')} of the true slope, and a fit that adjusts for spatial correlation keeps "
        f"{span('gls_factor')}, depending on the covariate's {result.axis}."
    ]


def simulation_summary(result: SimulationResult) -> list[str]:
    def span(values: list[float | None], factor: float = 1) -> str:
        known = sorted(factor * value for value in values if value is not None)
        return " to ".join(dict.fromkeys(number(value, 3) for value in known[:1] + known[-1:])) or "unknown"

    sentences = [f"Each of {len(result.cells)} design(s) was simulated {result.replicates} times."]
    for index, method in enumerate(result.cells[0].methods):
        rows = [cell.methods[index].coefficient("w") for cell in result.cells]
        sentences.append(
            f"{method.label}: the slope's bias is {span([row.bias for row in rows])}, and its interval covers the "
            "truth "
            f"{span([row.coverage for row in rows], 100)}% of the time."
        )
    return sentences


def methods_paragraph(result: Result, used: dict[str, str]) -> tuple[str, list[str]]:
    """The paragraph and its references. `used` maps labels to method names."""
    origin = result.provenance
    options = {each.get("label"): each for each in origin.request.get("methods", [])}
    sentences, references = [], []
    for label, name in used.items():
        description, reference = METHODS[name].description, METHODS[name].reference
        shown = ("covariance", "smoothness", "likelihood", "smoothing", "rank")
        details = ", ".join(f"{key} {options[label][key]}" for key in shown if key in options.get(label, {}))
        if options.get(label, {}).get("confounding"):
            description += ", with a spatial effect that may follow the covariate's spatial part"
        sentences.append(f"{label}{f' ({details})' if details else ''} is {description}.")
        references += [reference] if reference else []
    sentences += [text.format(origin.request[name]) for name, text in _FIELDS.items() if name in origin.request]
    sentences += [
        f"{item['column']} was taken as a prediction about which the true value varies (Berkson error)."
        for item in origin.request.get("error_prone", [])
        if item.get("kind") == "berkson"
    ]
    if origin.request.get("incomplete") == "keep":
        sentences.append("Rows that lacked the outcome or an error-prone value stayed on the map, and were predicted.")
    if isinstance(result, AttenuationResult):
        sentences.append(
            f"Under the {origin.request['covariance']} covariance, attenuation factors follow Huque et al. (2014), "
            "equations 6 and 7, and the limits and bounds follow Li et al. (2009), Theorems 1 and 2."
        )
        references += [HUQUE_2014, LI_2009]
    seed = "" if origin.seed is None else f" and seed {origin.seed}"
    return " ".join([f"Computed with spatialme {origin.version}{seed}.", *sentences]), sorted(set(references))
