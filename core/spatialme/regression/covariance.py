"""What the covariance-based methods share: their checks, their fits, and how those are reported."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from spatialme.errors import InputError
from spatialme.limits import DENSE_ROWS
from spatialme.numerics import Array, Indices
from spatialme.problem.places import Places
from spatialme.problem.problem import Problem
from spatialme.regression.estimate import Curve, not_applicable
from spatialme.regression.profile import Components, Fixed, Profile, ProfileFit
from spatialme.regression.sample import rows_have_own_noise
from spatialme.regression.stack import Stack
from spatialme.regression.structures import SolverRule, check_geography, default_covariance, structure_for
from spatialme.requests.methods import CovarianceChoice, Options, OutcomeCovariance
from spatialme.results.base import Notice
from spatialme.results.estimates import Diagnostics, Parameter
from spatialme.spatial.kernels import DEFAULT_SMOOTHNESS, SMOOTHEST_SCREENED, Kernel, PointStructure
from spatialme.spatial.latent import Latent
from spatialme.spatial.structure import Structure

C = TypeVar("C", bound=CovarianceChoice)

_FEWEST_SPARE_ROWS = 5
_SPATIAL_OPTIONS = ("covariance", "solver", "range", "dependence", "spatial_variance")
# A theta this close to its bound is on it.
_ON_BOUND = 1e-6
# In diameters of the map. Beyond it, the correlation falls in a straight line over all of the map.
_LONG_RANGE = 3


def resolve(problem: Problem, options: C, rule: SolverRule, needs_map: bool = True) -> C:
    places, name = problem.places, options.name
    _check_fixed_variances(problem, options)
    if not (places.mapped or needs_map):
        return _without_map(options)
    covariance = options.covariance or default_covariance(places)
    areal = covariance == "car"
    wrong, right = ("range", "dependence") if areal else ("dependence", "range")
    if any(getattr(options, prefix + wrong, None) is not None for prefix in ("", "covariate_")):
        raise not_applicable(f"The {covariance} covariance has a `{right}`, not a `{wrong}`. Change the option.")
    check_geography(places, covariance, f"`{name}`")
    if areal and options.solver != "auto":
        raise not_applicable("`solver` is for points; `car` is always sparse. Remove the option.")
    smoothness = options.smoothness or (DEFAULT_SMOOTHNESS if covariance == "matern" else None)
    options = options.model_copy(update={"covariance": covariance, "smoothness": smoothness})
    if not areal:
        _check_solver(places, options, rule)
    return options


def _check_solver(places: Places, options: CovarianceChoice, rule: SolverRule) -> None:
    kernel = Kernel.named(options.covariance or "", options.smoothness)
    limit = f"at most {DENSE_ROWS} {'areas' if places.grouped else 'rows'}"
    if options.solver == "dense" and places.count > DENSE_ROWS:
        message = f"`solver: dense` takes {limit}; there are {places.count}. Remove the option."
        raise InputError("too_large_for_method", message)
    if rule.choose(options.solver, kernel, places.count)[0] is Latent and not kernel.screens:
        raise InputError(
            "method_not_applicable" if places.count <= DENSE_ROWS else "too_large_for_method",
            f"With so smooth a covariance `{options.name}` needs the dense solver, which takes {limit}. Use "
            f"`exponential`, or `matern` with a `smoothness` of at most {SMOOTHEST_SCREENED}.",
        )


def _without_map(options: C) -> C:
    given = options.model_dump(exclude_defaults=True)
    if spatial := [name for name in given if name.removeprefix("covariate_") in _SPATIAL_OPTIONS]:
        raise not_applicable(f"`{spatial[0]}` needs a `location` or `neighbours`. Give one, or remove the option.")
    return options


def _check_fixed_variances(problem: Problem, options: CovarianceChoice) -> None:
    own_noise = rows_have_own_noise(problem, problem.with_outcome) and not problem.kind.is_count
    row_variance = getattr(options, "row_variance", None)
    if row_variance is not None and (not own_noise or problem.outcome_variances is not None):
        raise not_applicable(
            "`row_variance` is for a Gaussian outcome with `weights` or several rows per area. Remove it; otherwise "
            "`residual_variance` is a row's own variance."
        )
    if row_variance == 0 and problem.places.grouped:
        raise not_applicable("Rows of one area differ, so `row_variance` cannot be 0. Leave it free.")
    for prefix in ["covariate_"] if own_noise and row_variance != 0 else ["", "covariate_"]:
        both = [f"{prefix}spatial_variance", f"{prefix}residual_variance"]
        if all(getattr(options, field, None) == 0 for field in both):
            raise not_applicable(f"`{both[0]}` and `{both[1]}` are both fixed at 0. Leave one free.")


def check_size(problem: Problem, name: str, rows: Indices) -> None:
    """Variances between places need more places than there are coefficients that only places can inform."""
    if (needed := len(problem.terms) + _FEWEST_SPARE_ROWS) > len(rows):
        raise InputError("too_few_rows", f"Too few rows: `{name}` needs at least {needed}. Add rows, or use `ols`.")
    if not problem.places.grouped:
        return
    exact, within = problem.exact[rows], np.diff(problem.places.of_row[rows]) == 0
    shared_columns = int(np.sum(~np.diff(exact, axis=0)[within].any(axis=0)))
    if (needed := shared_columns + len(problem.noisy_terms) + _FEWEST_SPARE_ROWS) > len(rows) - within.sum():
        raise InputError(
            "too_few_rows", f"Too few areas: `{name}` needs at least {needed}. Check `area`, or remove covariates."
        )


def check_bootstrap(problem: Problem, options: Options) -> None:
    if options.bootstrap and problem.follow_up is not None:
        raise not_applicable("A `bootstrap` would need a model of the censoring, which a fit has not. Remove it.")


def resolve_on_complete_rows(problem: Problem, options: C, rule: SolverRule) -> C:
    check_size(problem, options.name, problem.complete)
    return resolve(problem, options, rule)


def structure_of(problem: Problem, options: CovarianceChoice, rule: SolverRule) -> Structure:
    solver, kernel = options.solver, Kernel.named(options.covariance or "", options.smoothness)
    # Where a smooth field goes unseen, the approximation is apt to break down.
    if solver == "auto" and "incomplete" in problem.features and not kernel.is_rough:
        rule = replace(rule, dense_places=DENSE_ROWS)
    # The exact solver's work is cubic in all of a place's periods together.
    rule = replace(rule, dense_places=rule.dense_places // problem.cells.period_count)
    return structure_for(problem.places, options.covariance, options.smoothness, rule, solver)


def may_have_broken_down(problem: Problem, options: CovarianceChoice) -> bool:
    """Whether a fit that went wrong may have done so in an approximation for which the exact solver can stand in."""
    approximated = any(
        isinstance(each, Latent) and not each.kernel.is_rough for each in problem.places.structures.values()
    )
    return (
        approximated
        and options.solver == "auto"
        and options.covariance == "matern"
        and problem.places.count <= DENSE_ROWS
    )


def fixed_by(options: OutcomeCovariance, structure: Structure, prefix: str = "") -> Fixed:
    value = getattr(options, prefix + structure.parameter)
    spatial_variance = getattr(options, f"{prefix}spatial_variance") if structure.solver else 0.0
    return Fixed(
        None if value is None else structure.unbounded(value),
        spatial_variance,
        getattr(options, f"{prefix}residual_variance"),
        getattr(options, f"{prefix}row_variance", None),
    )


def fit_response(structure: Structure, design: Array, response: Array, reml: bool, fixed: Fixed) -> ProfileFit:
    return Profile(structure, Stack(design, response[:, None]), reml, fixed).fit(np.ones(1))


def parameters_of(
    fit: ProfileFit, prefix: str = "", term: str | None = None, known_rows: bool = False
) -> list[Parameter]:
    """With `known_rows`, the rows' variances are data and no parameter."""
    profile = fit.profile
    with_rows = profile.stack.noise is not None and not known_rows
    return component_parameters(
        profile.structure, fit.components, profile.fixed, fit.standard_errors(), with_rows, prefix, term, profile.bounds
    )


def component_parameters(
    structure: Structure,
    components: Components,
    fixed: Fixed,
    errors: Array,
    with_rows: bool,
    prefix: str,
    term: str | None,
    bounds: tuple[float, float] | None = None,
    has_field: bool = False,
) -> list[Parameter]:
    """Without a spatial effect, its range or dependence means nothing; without a map, nor does its variance."""
    low, high = bounds or structure.bounds
    entries = [
        (
            structure.parameter,
            structure.natural(components.theta),
            fixed.theta,
            not low + _ON_BOUND < components.theta < high - _ON_BOUND,
        ),
        ("spatial_variance", components.spatial_variance, fixed.spatial_variance, components.spatial_variance == 0),
        ("residual_variance", components.nugget, fixed.nugget, components.nugget == 0),
        ("row_variance", components.row_variance, fixed.row_variance, components.row_variance == 0),
    ]
    parameters = [
        Parameter(
            name=prefix + name,
            term=term,
            estimate=value,
            se=None if given is not None or edge else error,
            fixed=given is not None,
            at_boundary=given is None and edge,
        )
        for (name, value, given, edge), error in zip(entries, errors, strict=True)
    ]
    first = 2 if structure.solver is None else 0 if components.spatial_variance > 0 or has_field else 1
    return parameters[first : 4 if with_rows else 3]


def _named(parameter: Parameter) -> str:
    term = f" of '{parameter.term}'" if parameter.term else ""
    grouping = f" for '{parameter.other_term}'" if parameter.other_term else ""
    return f"{parameter.name}{term}{grouping}"


def fit_warnings(structure: Structure, parameters: list[Parameter], converged: bool) -> list[Notice]:
    notices = []
    if not converged:
        notices.append(Notice.of("not_converged"))
    if edges := [_named(each) for each in parameters if each.at_boundary]:
        notices.append(Notice.of("boundary_estimate", parameters=", ".join(edges)))
    ranges = [p.estimate for p in parameters if p.name == "range" and not p.fixed]
    if isinstance(structure, PointStructure) and any(value > _LONG_RANGE * structure.diameter for value in ranges):
        notices.append(Notice.of("range_beyond_map"))
    return notices


def diagnostics_of(*fits: ProfileFit) -> Diagnostics:
    return Diagnostics(
        solver=fits[0].profile.structure.solver,
        converged=all(fit.optimum.converged for fit in fits),
        iterations=sum(fit.optimum.iterations for fit in fits),
    )


def _mean_error(fit: ProfileFit) -> float:
    """The independent variance of a typical place, beyond the nugget."""
    known = 0.0 if fit.profile.fixed.errors is None else fit.profile.fixed.errors
    return float(np.mean(known + fit.profile.row_noise(fit.components)))


def semivariance_curve(structure: Structure, components: Components, error: float = 0.0) -> Curve:
    def curve(distance: Array) -> Array | None:
        shape = structure.semivariance(components.theta, distance)
        return None if shape is None else components.nugget + error + components.spatial_variance * shape

    return curve


def curve_of(fit: ProfileFit) -> Curve:
    return semivariance_curve(fit.profile.structure, fit.components, _mean_error(fit))


def spatial_share(components: Components, error: float, observed_variance: float) -> float:
    """One less the independent part's share of the observed variance, which a long range cannot inflate."""
    return max(0.0, 1 - (components.nugget + error) / observed_variance) if components.spatial_variance > 0 else 0.0


def spatial_share_of(fit: ProfileFit) -> float:
    return spatial_share(fit.components, _mean_error(fit), float(fit.residuals.var()))
