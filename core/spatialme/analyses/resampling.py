"""The refits that a method's options ask for, in parts that workers can share."""

from dataclasses import dataclass, replace
from typing import Any

from spatialme.analyses import bootstrap, dispatch, jackknife
from spatialme.estimators import METHODS
from spatialme.problem.problem import Problem
from spatialme.requests.methods import Options, TwoStep
from spatialme.results.estimates import Fit

_DRAWS_PER_PART = 20


@dataclass(frozen=True)
class Part:
    """One block of a jackknife, or some draws of a bootstrap."""

    options: Options
    work: int | range

    def run(self, problem: Problem) -> Any:
        if isinstance(self.work, range):
            return bootstrap.refit_draws(problem, self.options, self.work)
        rest = jackknife.without_block(replace(problem, wants_intervals=False), _blocks(self.options), self.work)
        return rest and dispatch.estimates_of(rest, self.options)


def _blocks(options: Options) -> int:
    return (options.blocks or 0) if isinstance(options, TwoStep) else 0


def parts_of(options: Options) -> list[Part]:
    draws = range(0 if METHODS[options.name].own_bootstrap else options.bootstrap)
    batches = [draws[start : start + _DRAWS_PER_PART] for start in draws[::_DRAWS_PER_PART]]
    return [*(Part(options, block) for block in range(_blocks(options))), *(Part(options, batch) for batch in batches)]


def add_errors(fit: Fit, done: list[tuple[Part, Any]]) -> None:
    if blocks := [refit for part, refit in done if isinstance(part.work, int)]:
        jackknife.add_errors(fit, blocks)
    if draws := [refit for part, refits in done if isinstance(part.work, range) for refit in refits]:
        bootstrap.add_errors(fit, draws)


def fit_and_resample(problem: Problem, options: Options) -> Fit:
    """One method, with its refits computed here rather than shared out."""
    fit = dispatch.run(problem, options)[0]
    if fit.status == "ok":
        add_errors(fit, [(part, part.run(problem)) for part in parts_of(options)])
    return fit
