"""Fit the joint model, and report it as an `Estimate`, for `joint_ml` and `glmm`."""

from dataclasses import dataclass

import numpy as np

from spatialme.errors import NumericalError, not_identified
from spatialme.joint import identification, predictions
from spatialme.joint.em import run_em
from spatialme.joint.model import JointModel
from spatialme.joint.parameters import Natural, natural_spread, parameters_of
from spatialme.joint.search import Curvature, climb, curvature
from spatialme.joint.starts import starts
from spatialme.numerics import Array
from spatialme.regression import covariance
from spatialme.regression.estimate import Estimate, coefficient_table, per_term
from spatialme.regression.profile import Components
from spatialme.results.fit import Diagnostics


@dataclass(frozen=True)
class _Maximum:
    found: Curvature
    iterations: int
    trace: list[float] | None = None


def _maximise(model: JointModel, use_em: bool) -> _Maximum:
    if use_em:
        vector, trace = max((run_em(model, start) for start in starts(model)), key=lambda run: run[1][-1])
        return _Maximum(curvature(model.likelihood, vector, model.box, polish=False), len(trace) - 1, trace)
    climbs = [climb(model.likelihood, start, model.box, 1e-5) for start in starts(model)]
    best = max(climbs, key=lambda each: each.log_likelihood)
    return _Maximum(curvature(model.likelihood, best.vector, model.box, polish=True), best.iterations)


def estimate(model: JointModel, use_em: bool = False) -> Estimate:
    warnings = identification.check_reach(model)
    data, maximum = model.observations, _maximise(model, use_em)
    found = maximum.found
    warnings += identification.check_reliability(model, found.state)
    point_spread = _require_curvature(model, found)
    values, spread = Natural.at(model, found.point), natural_spread(model, found.point, point_spread)
    errors = values.shaped_like(np.where(spread.any(axis=1), np.linalg.norm(spread, axis=1), np.nan))
    of_coefficients = spread[: len(values.coefficients)]

    fields = values.components(found.state.covariance.at.thetas)
    parameters, noises = parameters_of(model, fields, values, errors), _mean_noises(model, found)
    curves = [covariance.semivariance_curve(model.structure, *each) for each in zip(fields, noises, strict=True)]
    return Estimate(
        coefficients=coefficient_table(data.problem, values.coefficients, of_coefficients @ of_coefficients.T),
        parameters=parameters,
        log_likelihood=found.state.log_likelihood + data.log_jacobian,
        diagnostics=_diagnostics(model, maximum, fields, noises),
        warnings=warnings + covariance.fit_warnings(model.structure, parameters, found.converged),
        rows=lambda: predictions.row_values(model, found),
        residuals_use_observed=True,
        residual_curve=curves[0] if data.counts is None else None,
        covariate_curves=curves[1:] or None,
    )


def _require_curvature(model: JointModel, found: Curvature) -> Array:
    if found.spread is not None:
        return found.spread
    if model.layout.p:
        raise not_identified(
            "The likelihood is flat at its maximum, so the data do not fix the parameters. Fix the range or "
            "dependence, or check the error variance."
        )
    raise NumericalError("flat_likelihood", "The likelihood is flat. Fix the range or dependence, or use `glm`.")


def _mean_noises(model: JointModel, found: Curvature) -> Array:
    """The independent variance, beyond the nugget, of a typical place's Y - W b and of each W."""
    data, weights = model.observations, found.state.covariance.weights
    errors = np.array([np.mean(1 / weights[measurements]) for measurements in data.measurements])
    rows = np.mean(1 / np.bincount(data.place_among_outcomes, weights[data.outcomes]))
    return np.asarray(np.append(rows + found.state.covariance.at.slopes**2 @ errors, errors) * data.scales**2)


def _diagnostics(model: JointModel, maximum: _Maximum, fields: list[Components], noises: Array) -> Diagnostics:
    data, found = model.observations, maximum.found
    diagnostics = Diagnostics(solver=model.structure.solver, converged=found.converged, iterations=maximum.iterations)
    if maximum.trace is not None:
        diagnostics.log_likelihood_trace = [value + data.log_jacobian for value in maximum.trace]
    if model.layout.p and model.structure.solver:
        trends = data.place_means(found.state.means)
        observed = [
            np.var(data.values[measurements] - trends[k, data.places_of[k]]) * data.scales[k] ** 2
            for k, measurements in enumerate(data.measurements, 1)
        ]
        diagnostics.spatial_share = per_term(
            data.problem, map(covariance.spatial_share, fields[1:], noises[1:], observed)
        )
    return diagnostics
