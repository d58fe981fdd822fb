"""A fit that takes a survey's margins as exact trusts a place most where its sample happened to fall low."""

from spatialme.estimators import METHODS
from spatialme.notices.wording import use
from spatialme.problem.margins import following_terms, outcome_margins_follow
from spatialme.problem.problem import Problem
from spatialme.requests.methods import CorrectedScore, JointMl, Options
from spatialme.results.base import Notice


def takes_estimated_margins(options: Options) -> bool:
    """Return whether a fit with these options allows for covariates' margins that are a survey's own estimates."""
    if isinstance(options, JointMl):
        return bool(options.estimated_margins)
    return "margins" in METHODS[options.name].error_features


def check(problem: Problem, options: Options) -> list[Notice]:
    if isinstance(options, CorrectedScore):
        return []
    suits_score = all(map(METHODS["corrected_score"].can_use, problem.features))
    remedy = use("corrected_score") if problem.classical and suits_score else None
    takes_as_exact = METHODS[options.name].uses_error and not takes_estimated_margins(options)
    notices = [
        Notice.of("margins_follow_estimate", None, remedy, term=problem.noisy_terms[k])
        for k in (following_terms(problem) if takes_as_exact else [])
    ]
    if outcome_margins_follow(problem):
        notices.append(Notice.of("margins_follow_estimate", "outcome", remedy))
    return notices
