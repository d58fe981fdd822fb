"""A fit that takes a survey's margins as exact trusts a place most where its sample happened to fall low."""

from spatialme.notices.wording import use
from spatialme.problem.margins import following_terms, outcome_margins_follow
from spatialme.problem.problem import Problem
from spatialme.regression.method import Method
from spatialme.results.base import Notice


def check(problem: Problem, method: Method) -> list[Notice]:
    if "margins" in method.error_features:
        return []
    remedy = use("corrected_score") if problem.classical and problem.suppressed is None else None
    notices = [
        Notice.of("margins_follow_estimate", None, remedy, term=problem.noisy_terms[k])
        for k in (following_terms(problem) if method.uses_error else [])
    ]
    if outcome_margins_follow(problem):
        notices.append(Notice.of("margins_follow_estimate", "outcome", remedy))
    return notices
