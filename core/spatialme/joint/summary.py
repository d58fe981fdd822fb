"""Fit the joint model and report it in the data's own units, for `joint_ml` and `glmm`."""

from dataclasses import dataclass

import numpy as np

from spatialme.errors import NumericalError, not_identified
from spatialme.joint.em import run_em
from spatialme.joint.fields import FLOOR
from spatialme.joint.model import JointModel
from spatialme.joint.search import Curvature, climb, curvature
from spatialme.numerics import Array
from spatialme.problem.problem import Problem
from spatialme.regression import count_regression, covariance
from spatialme.regression.estimate import Estimate, RowValues, coefficient_table, per_term, weak
from spatialme.regression.profile import Components, Fixed
from spatialme.results.base import Notice
from spatialme.results.fit import Diagnostics, Parameter

_LOWEST_RELIABILITY = 0.02
_LOW_RELIABILITY = 0.2


@dataclass(frozen=True)
class _Natural:
    """Per field j (the outcome's first): `trends[j]` on the design, and `correlations[j]`, its range or
    dependence. `spatial` and `nugget` are covariances between the outcome's own effects and the true X."""

    slopes: Array
    trends: Array
    correlations: Array
    spatial: Array
    nugget: Array
    errors: Array

    def flat(self) -> Array:
        return np.concatenate([part.ravel() for part in vars(self).values()])

    def shaped_like(self, flat: Array) -> "_Natural":
        parts = list(vars(self).values())
        pieces = np.split(flat, np.cumsum([part.size for part in parts])[:-1])
        return _Natural(*(piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=True)))


def _natural(model: JointModel, point: Array) -> _Natural:
    """From the parameter vector followed by the means."""
    layout, scales = model.layout, model.scales
    at = layout.unpack(point[: layout.size])
    slopes = point[layout.slopes] * scales[0] / scales[1:]
    unmix = np.eye(layout.m)
    unmix[1:, 1:] = np.linalg.inv(at.transform[1:, 1:])
    unmix *= scales[:, None]
    trends = unmix @ point[layout.size :].reshape(layout.m, -1) @ model.restore.T
    trends[:, 0] += model.centres
    trends[0, 0] -= slopes @ model.centres[1:]
    root = unmix @ at.nugget_root
    errors = np.array([error.reported for error in model.likelihood.errors])
    return _Natural(
        slopes=slopes,
        trends=trends,
        correlations=np.array([model.structure.natural(theta) for theta in at.thetas]),
        spatial=(unmix * (at.spatial - FLOOR)) @ unmix.T * model.structure.unit_variance,
        nugget=(root * (at.nuggets - FLOOR)) @ root.T,
        errors=errors * at.error_scales * scales[1:] ** 2,
    )


def estimate(problem: Problem, model: JointModel, use_em: bool = False) -> Estimate:
    if model.counts is not None:
        count_regression.solve(problem)  # Refuses separated data, on which this likelihood has no maximum either.
    trace = None
    if use_em:
        vector, trace = max((run_em(model, start) for start in model.starts()), key=lambda run: run[1][-1])
        iterations = len(trace) - 1
    else:
        climbs = [climb(model.likelihood, start, model.box, 1e-5) for start in model.starts()]
        best = max(climbs, key=lambda each: each.log_likelihood)
        vector, iterations = best.vector, best.iterations
    found = curvature(model.likelihood, vector, model.box, polish=not use_em)
    point = np.concatenate([found.vector, found.state.means.ravel()])
    values = _natural(model, point)
    terms = problem.noisy_terms[: model.layout.p]
    true_covariates = _true_covariates(model, found)
    warnings = _check_identified(problem, model, terms, true_covariates)
    if found.covariance is None:
        if terms:
            raise not_identified(
                "The likelihood is flat at its maximum, so the data do not fix the parameters. Fix the range or "
                "dependence, or check the error variance."
            )
        raise NumericalError("flat_likelihood", "The likelihood is flat. Fix the range or dependence, or use `glm`.")

    # The delta method, by central differences.
    moving = np.flatnonzero(found.covariance.diagonal() > 0)
    steps = 1e-6 * np.eye(len(point))[moving]
    jacobian = np.array([_natural(model, point + h).flat() - _natural(model, point - h).flat() for h in steps]).T / 2e-6
    spread = jacobian @ found.covariance[np.ix_(moving, moving)] @ jacobian.T
    errors = values.shaped_like(np.sqrt(np.where(spread.diagonal() > 0, spread.diagonal(), np.nan)))
    p, q = len(terms), values.trends.shape[1]
    order = np.r_[p : p + q, :p]
    estimates = values.flat()[order]

    fields = [Components(found.state.at.thetas[j], values.spatial[j, j], values.nugget[j, j]) for j in range(p + 1)]
    parameters = _parameters(problem, model, fields, values, errors)
    mean_errors = model.likelihood.error_variances(found.state.at).mean(axis=0) * model.scales**2
    diagnostics = Diagnostics(solver=model.structure.solver, converged=found.converged, iterations=iterations)
    if trace is not None:
        diagnostics.log_likelihood_trace = [value + model.log_jacobian for value in trace]
    if terms:
        observed = (problem.noisy - problem.exact @ values.trends[1:].T).var(axis=0)
        diagnostics.spatial_share = per_term(
            problem, map(covariance.spatial_share, fields[1:], mean_errors[1:], observed)
        )
    # Y - W b also carries each covariate's error.
    mean_errors[0] = values.slopes**2 @ mean_errors[1:]
    curves = [covariance.semivariance_curve(model.structure, *each) for each in zip(fields, mean_errors, strict=True)]

    def rows() -> RowValues:
        covariates = true_covariates if terms else problem.noisy
        state = found.state
        linear = problem.outcome if state.mode is None else state.mode
        linear = linear - model.scales[0] * state.at.nuggets[0] * model.likelihood.in_rows(state.solved)[0]
        effect = linear - np.hstack([problem.exact, covariates]) @ estimates
        return RowValues(covariates, effect, linear if model.counts is None else model.counts.mean(linear))

    return Estimate(
        coefficients=coefficient_table(problem, estimates, spread[np.ix_(order, order)]),
        parameters=parameters,
        log_likelihood=found.state.log_likelihood + model.log_jacobian,
        diagnostics=diagnostics,
        warnings=warnings + covariance.fit_warnings(model.structure, parameters, found.converged),
        rows=rows,
        residuals_use_observed=True,
        residual_curve=curves[0] if model.counts is None else None,
        covariate_curves=curves[1:] or None,
    )


def _true_covariates(model: JointModel, found: Curvature) -> Array:
    """E[X | Y, W] = W - Var(U) (S^-1 r)_W, as (n, p)."""
    at = found.state.at
    solved = model.likelihood.in_rows(at.transform.T @ found.state.solved)
    standardised = model.data.T - model.likelihood.error_variances(at) * solved.T
    return np.asarray(standardised * model.scales + model.centres)[:, 1:]


def _check_identified(problem: Problem, model: JointModel, terms: list[str], true_covariates: Array) -> list[Notice]:
    """Judge each covariate by how much of its variation, beyond the other covariates, is left as true."""
    notices = []
    for k, term in enumerate(terms):
        kept, whole = (_own_spread(model.design, values, k) for values in (true_covariates, problem.noisy))
        if kept < _LOWEST_RELIABILITY * whole:
            raise not_identified(
                f"With the error variance given, '{term}' has no true variation left beyond the other covariates. "
                "Check that it is a variance, in the column's own units."
            )
        if kept < _LOW_RELIABILITY * whole:
            notices.append(weak(f"Most of the variation in '{term}' is error, so the slope is unreliable."))
    return notices


def _own_spread(design: Array, values: Array, k: int) -> float:
    centred = values - values.mean(axis=0)
    others = np.hstack([design, np.delete(centred / (centred.std(axis=0) + 1e-300), k, axis=1)])
    return float(np.std(centred[:, k] - others @ np.linalg.lstsq(others, centred[:, k], rcond=1e-8)[0]))


def _parameters(
    problem: Problem, model: JointModel, fields: list[Components], values: _Natural, errors: _Natural
) -> list[Parameter]:
    def components(j: int, fixed: Fixed, prefix: str, term: str | None) -> list[Parameter]:
        spread = np.array([errors.correlations[j], errors.spatial[j, j], errors.nugget[j, j]])
        return covariance.component_parameters(model.structure, fields[j], fixed, spread, prefix, term)

    parameters = components(0, model.fixed[0], "", None)
    terms = problem.noisy_terms[: model.layout.p]
    for j, term in enumerate(terms, 1):
        own = components(j, model.fixed[1], "covariate_", term)
        # A shared correlation is reported once, under the outcome's name unless only X has a spatial effect.
        parameters += own[-2:] if model.shared and fields[0].spatial_variance > 0 else own
        known = model.likelihood.errors[j - 1].freedom is None
        parameters.append(
            Parameter(
                name="error_variance", term=term, estimate=values.errors[j - 1], se=errors.errors[j - 1], fixed=known
            )
        )
        entries: list[tuple[str, str | None, str, int]] = [("covariate_mean", None, "trends", 0)]
        entries += [("covariate_slope", other, "trends", k) for k, other in enumerate(problem.exact_terms[1:], 1)]
        for k, other in enumerate(terms[: j - 1], 1):
            entries += [
                ("covariate_spatial_covariance", other, "spatial", k),
                ("covariate_residual_covariance", other, "nugget", k),
            ]
        parameters += [
            Parameter(
                name=name,
                term=term,
                other_term=other,
                estimate=getattr(values, part)[j, k],
                se=getattr(errors, part)[j, k],
            )
            for name, other, part, k in entries
        ]
    return parameters
