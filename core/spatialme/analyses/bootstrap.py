"""The parametric bootstrap: draw from a method's fitted model, and refit everything."""

from dataclasses import replace

import numpy as np

from spatialme.analyses import dispatch
from spatialme.errors import NumericalError
from spatialme.problem.problem import Problem
from spatialme.requests.methods import Options
from spatialme.results.base import Notice
from spatialme.results.estimates import Fit

# Beyond this share, the draws that are left may be the tame ones.
_MANY_FAILURES = 0.05


def refit_draws(problem: Problem, options: Options, draws: range) -> list[list[float] | None]:
    """Each draw has its own stream, so it depends on nothing but the seed and its number."""
    problem = replace(problem, wants_intervals=False)
    key = options, tuple(problem.errors)
    estimate = problem.latest("bootstrap", key, lambda: dispatch.run(problem, options)[1])
    refits: list[list[float] | None] = []
    for draw in draws:
        rng = np.random.default_rng(np.random.SeedSequence(problem.seed, spawn_key=(draw,)))
        try:
            refits.append(
                dispatch.estimates_of(estimate.redraw(rng), options) if estimate and estimate.redraw else None
            )
        except (NumericalError, np.linalg.LinAlgError):
            # The fitted model cannot be drawn from, as when its counts overflow.
            refits.append(None)
    return refits


def add_errors(fit: Fit, refits: list[list[float] | None]) -> None:
    if fit.status != "ok":
        return
    kept = [refit for refit in refits if refit is not None]
    fit.diagnostics.bootstrap_failures = lost = len(refits) - len(kept)
    if lost:
        many = lost > _MANY_FAILURES * len(refits)
        fit.warnings.append(Notice.of("bootstrap_incomplete", None if many else "few", lost=lost, count=len(refits)))
    if len(kept) > 1:
        for coefficient, error in zip(fit.coefficients, np.std(kept, axis=0, ddof=1), strict=True):
            coefficient.bootstrap_se = float(error)
