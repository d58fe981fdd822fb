"""A fit that takes a survey's margins as exact trusts a place most where its sample happened to fall low."""

from spatialme.problem.margins import following_terms, outcome_margins_follow
from spatialme.problem.problem import Problem
from spatialme.regression.method import Method
from spatialme.results.base import Notice

CODE = "margins_follow_estimate"


def check(problem: Problem, method: Method) -> list[Notice]:
    if "margins" in method.error_features:
        return []
    messages = [
        f"The margins of '{problem.noisy_terms[k]}' follow its values, as a survey's own estimates do. This fit takes "
        "them as exact, which can make its slope far too large where the error is large."
        for k in (following_terms(problem) if method.uses_error else [])
    ]
    if outcome_margins_follow(problem):
        messages.append(
            "The outcome's standard errors follow its values, as a survey's own estimates do. This fit weights the "
            "rows by them, which can bias its slopes. Give a column such as population as `weights` instead."
        )
    advice = " Use `corrected_score`." if problem.classical and problem.suppressed is None else ""
    return [Notice(code=CODE, message=message + advice) for message in messages]
