"""The corrected score's solution as an `Estimate`."""

from functools import cache

import numpy as np

from spatialme.estimators.corrected_score import notices
from spatialme.estimators.corrected_score.model import ScoreModel
from spatialme.estimators.corrected_score.predictions import Predictions
from spatialme.estimators.corrected_score.readings import estimated_freedom
from spatialme.estimators.corrected_score.robustness import Examination
from spatialme.estimators.corrected_score.solving import Inversion, Root, solve
from spatialme.numerics import Array
from spatialme.problem.known_errors import KnownError
from spatialme.problem.margins import without_gross_errors
from spatialme.problem.problem import Problem
from spatialme.regression import covariance
from spatialme.regression.estimate import Estimate, Inference, coefficient_table, per_term, unbounded
from spatialme.regression.profile import Components
from spatialme.regression.structures import INSTRUMENTED
from spatialme.requests.methods import CorrectedScore
from spatialme.results.estimates import Diagnostics, Parameter


class _Inferences:
    """Intervals for weighted sums of the problem's terms."""

    def __init__(self, model: ScoreModel, root: Root) -> None:
        self._model = model
        self._root = root
        self._inversions: dict[bytes, Inversion] = {}

    def of(self, terms: dict[str, float]) -> Inversion:
        form = np.array([terms.get(term, 0.0) for term in self._model.problem.terms]) @ self._model.restore
        if form.tobytes() not in self._inversions:
            self._inversions[form.tobytes()] = Inversion(self._model, self._root, form)
        return self._inversions[form.tobytes()]

    def of_mean_slope(self, k: int) -> Inversion:
        """Return covariate k's slope with whatever it interacts with at its mean."""
        problem = self._model.problem
        own = [each for each in problem.interactions if each.noisy == k]
        means = {each.term: float(problem.exact[problem.complete, each.modifier].mean()) for each in own}
        return self.of({problem.noisy_terms[k]: 1.0} | means)

    def infer(self, terms: dict[str, float], estimate: float, _: float) -> Inference:
        problem, inversion = self._model.problem, self.of(terms)
        if problem.wants_intervals and next(iter(terms)) not in problem.exact_terms:
            return inversion.inference
        return Inference.wald(problem, estimate, inversion.at_estimate.se, inversion.at_estimate.freedom)

    def covariance(self) -> Array:
        """Return the coefficients' covariance, with each one's variance raised to what the places' own terms show."""
        restore = self._model.restore
        modelled = restore @ self._root.solution.covariance @ restore.T
        errors = np.array([self.of({term: 1.0}).at_estimate.se for term in self._model.problem.terms])
        factors = errors / np.sqrt(modelled.diagonal())
        return np.asarray(modelled * np.outer(factors, factors))


def estimate(problem: Problem, options: CorrectedScore) -> Estimate:
    structure = covariance.structure_of(problem, options, INSTRUMENTED)
    problem, warnings = without_gross_errors(problem)
    model = ScoreModel(problem, structure)
    root = solve(model)
    inferences = _Inferences(model, root)
    coefficients = model.restore @ root.solution.coefficients
    spread = inferences.covariance()
    table = coefficient_table(problem, coefficients, spread, infer=inferences.infer)
    predictions = Predictions(model, root.fit, coefficients, spread)
    parameters = _parameters(model, root, predictions.components)
    strengths = [inferences.of_mean_slope(k).at_estimate.strength for k in range(len(problem.noisy_terms))]
    converged = root.converged and root.fit.optimum.converged
    warnings += notices.of_weights(problem) + notices.of_validation(problem)
    warnings += notices.of_strengths(problem, strengths)
    warnings += notices.of_averaging(model, predictions.components, table.rows)
    warnings += [unbounded(row.term) for row in table.rows if None in (row.ci_low, row.ci_high)]
    examination = Examination(model, root)
    # New errors would have to be drawn together with the outcome's.
    can_redraw = all(each.second is not None for each in problem.error_correlations)
    return Estimate(
        coefficients=table,
        parameters=parameters,
        diagnostics=Diagnostics(
            solver=structure.solver,
            converged=converged,
            iterations=root.refits,
            instrument_strength=per_term(problem, strengths),
        ),
        warnings=warnings + covariance.fit_warnings(structure, parameters, converged),
        rows=cache(predictions.rows),
        redraw=predictions.redraw if can_redraw else None,
        p_value_at=lambda term, value: inferences.of({term: 1.0}).p_value(value),
        robustness=lambda: examination.of_terms({k: inferences.of_mean_slope(k) for k in problem.classical}),
        residuals_use_observed=not any(error and error.calibration for error in problem.errors),
        residual_curve=covariance.curve_of(root.fit) if problem.exposure is None else None,
    )


def _parameters(model: ScoreModel, root: Root, components: Components) -> list[Parameter]:
    """The covariance only sets weights, so it is fitted loosely and has no standard errors."""
    problem, profile = model.problem, root.fit.profile
    with_rows = problem.exposure is None and profile.stack.noise is not None and profile.fixed.row_variance is None
    no_errors = np.full(4, np.nan)
    parameters = covariance.component_parameters(
        profile.structure, components, profile.fixed, no_errors, with_rows, "", None
    )
    for term, error in zip(problem.noisy_terms, problem.errors, strict=True):
        parameters += [] if error is None else _error_parameters(term, error.subset(model.sample.seen))
    return parameters


def _error_parameters(term: str, error: KnownError) -> list[Parameter]:
    freedom = estimated_freedom(error)
    se = error.reported * np.sqrt(2 / freedom) if freedom else None
    parameters = [Parameter(name="error_variance", term=term, estimate=error.reported, se=se, fixed=not freedom)]
    if (line := error.calibration) is not None:
        shift_se, slope_se = np.sqrt(line.covariance.diagonal())
        parameters.append(Parameter(name="reading_shift", term=term, estimate=line.shift, se=shift_se))
        parameters.append(Parameter(name="reading_scale", term=term, estimate=line.slope, se=slope_se))
    return parameters
