import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, logsumexp

import spatialme
from spatialme.joint import propagation
from spatialme.joint import search as joint_search
from spatialme.joint.kriging import Kriged
from spatialme.joint.model import Choices, JointModel
from spatialme.joint.observations import Observations
from spatialme.joint.starts import starts
from spatialme.problem.assembly import assemble
from spatialme.regression import covariance
from spatialme.regression.profile import Fixed
from spatialme.regression.structures import JOINT
from spatialme.requests.fit import FitSpec
from spatialme.requests.methods import JointMl
from tests.support import dense
from tests.support.data import LISTED, MODEL, codes, data_file, fit_one, numbers, simulated

AREAS = {"location": None, "neighbours": LISTED}
FAMILIES = {
    "poisson": {"family": "poisson", "expected": "expected"},
    "binomial": {"family": "binomial", "trials": "trials"},
}
SHAPES = {"plain": {}, "untidy": {"rows_per_area": 3, "missing_covariate": 0.2, "missing_outcome": 0.2}}
SHAPES["full"] = SHAPES["untidy"] | {"interaction": 0.3}


def known(variance=0.5):
    return {"error_prone": [{"column": "w", "variance": variance}]}


def joint_normal(data, fit, terms, errors):
    """Equation (2.7): the mean and covariance of (Y, W), or of (eta, W), from the reported parameters."""
    values = {(p.name, p.term, p.other_term): p.estimate for p in fit.parameters}
    n, p = len(data["id"]), len(terms)

    def between(part):
        own = np.diag([values[f"covariate_{part}_variance", term, None] for term in terms])
        return own + (1 - np.eye(p)) * values.get((f"covariate_{part}_covariance", terms[-1], terms[0]), 0)

    shape = dense.car(dense.adjacency(data), fit.parameter("dependence").estimate)
    true = np.kron(between("spatial"), shape) + np.kron(between("residual"), np.eye(n))
    loading = np.kron(np.vstack([[fit.coefficient(term).estimate for term in terms], np.eye(p)]), np.eye(n))
    matrix = loading @ true @ loading.T + np.diag(np.r_[np.full(n, values["residual_variance", None, None]), errors])
    matrix[:n, :n] += values["spatial_variance", None, None] * shape
    mean = loading @ np.repeat([values["covariate_mean", term, None] for term in terms], n)
    mean[:n] += fit.coefficients[0].estimate
    return mean, matrix


def test_two_covariates_with_per_row_errors_have_the_dense_likelihood():
    data = simulated("li2009", n=144, error_prone_count=2, error_spread=1)
    data["w_se"][:10] = 0
    fit = fit_one(data, "joint_ml", **AREAS, error_prone=[{"column": term, "se": f"{term}_se"} for term in ("w", "w2")])
    mean, matrix = joint_normal(data, fit, ["w", "w2"], np.r_[data["w_se"], data["w2_se"]] ** 2)
    observed = np.r_[data["outcome"], data["w"], data["w2"]]
    assert fit.log_likelihood == pytest.approx(stats.multivariate_normal(mean, matrix).logpdf(observed), abs=1e-5)


def test_repeats_have_the_likelihood_of_all_the_measurements():
    data = simulated("li2009", n=100, repeats=3)
    fit = fit_one(data, "joint_ml", **AREAS, error_prone=[{"column": "w", "repeats": ["w_repeat2", "w_repeat3"]}])
    mean, matrix = joint_normal(data, fit, ["w"], np.zeros(100))
    observed = np.r_[data["outcome"], data["w"], data["w_repeat2"], data["w_repeat3"]]
    rows = np.r_[:200, 100:200, 100:200][~np.isnan(observed)]
    matrix = matrix[np.ix_(rows, rows)] + np.diag(fit.parameter("error_variance").estimate * (rows >= 100))
    expected = stats.multivariate_normal(mean[rows], matrix).logpdf(observed[~np.isnan(observed)])
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("method", ["joint_ml", "moments", "transformation"])
def test_the_uncertainty_of_repeats_reaches_the_slope(method):
    data = simulated("li2009", n=225, repeats=2, slope=2)
    data["w_repeat2"][30:] = np.nan
    pooled = fit_one(data, method, **AREAS, error_prone=[{"column": "w", "repeats": ["w_repeat2"]}])
    stack = np.array([data["w"], data["w_repeat2"]])
    error = pooled.parameter("error_variance")
    as_known = data | {"w": np.nanmean(stack, axis=0), "se": np.sqrt(error.estimate / np.sum(~np.isnan(stack), axis=0))}
    certain = fit_one(as_known, method, **AREAS, error_prone=[{"column": "w", "se": "se"}])
    assert error.se > 0
    assert pooled.coefficient("w").estimate == pytest.approx(certain.coefficient("w").estimate, rel=1e-3)
    assert pooled.coefficient("w").se > 1.1 * certain.coefficient("w").se


def test_margins_of_error_are_converted_at_their_level():
    data = simulated("li2009", n=100, error_spread=1)
    data["moe"] = 1.6448536269514722 * data["w_se"]
    forms = ({"se": "w_se"}, {"moe": "moe", "moe_level": 0.9})
    by_se, by_moe = (fit_one(data, "joint_ml", **AREAS, error_prone=[{"column": "w", **form}]) for form in forms)
    assert numbers(by_moe) == pytest.approx(numbers(by_se), rel=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_expectation_propagation_is_within_a_hundredth_of_importance_sampling(family):
    data, n = simulated("li2009", n=25, family=family, seed=2, intercept=-0.5), 25
    method = {"name": "joint_ml", "dependence": 0.9, "spatial_variance": 1, "covariate_skew": False}
    fit = fit_one(data, method, **AREAS, **known(), **FAMILIES[family])
    mean, matrix = joint_normal(data, fit, ["w"], np.full(n, 0.5))
    gain = matrix[:n, n:] @ np.linalg.inv(matrix[n:, n:])
    prior = stats.multivariate_normal(mean[:n] + gain @ (data["w"] - mean[n:]), matrix[:n, :n] - gain @ matrix[n:, :n])

    def log_joint(eta):
        counts = stats.poisson(20 * np.exp(eta)) if family == "poisson" else stats.binom(50, expit(eta))
        return counts.logpmf(data["outcome"]).sum(axis=-1) + prior.logpdf(eta)

    mode = minimize(lambda eta: -log_joint(eta), prior.mean).x
    weights = 20 * np.exp(mode) if family == "poisson" else 50 * expit(mode) * expit(-mode)
    proposal = stats.multivariate_t(mode, np.linalg.inv(np.linalg.inv(prior.cov) + np.diag(weights)), df=30, seed=1)
    draws = proposal.rvs(100_000)
    sampled = logsumexp(log_joint(draws) - proposal.logpdf(draws)) - np.log(len(draws))
    sampled += stats.multivariate_normal(mean[n:], matrix[n:, n:]).logpdf(data["w"])
    assert fit.log_likelihood == pytest.approx(sampled, abs=0.01)


@pytest.mark.parametrize("geography", [{}, AREAS])
@pytest.mark.parametrize("family", FAMILIES)
def test_without_error_and_with_separate_correlations_counts_give_the_glmm_slope(family, geography):
    data = simulated("li2009", n=100, family=family, intercept=-3)
    fields = {**geography, **known(0), **FAMILIES[family]}
    joint, naive = (
        fit_one(data, {"name": "joint_ml", "shared_correlation": False}, **fields),
        fit_one(data, "glmm", **fields),
    )
    assert (data["outcome"] == 0).any()
    assert numbers(joint)[4:] == pytest.approx(numbers(naive)[4:], abs=0.01 * naive.coefficient("w").se)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("kernel", ["car", "exponential"])
@pytest.mark.parametrize("family", ["gaussian", *FAMILIES])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_gradient_matches_finite_differences(shape, family, kernel, shared, monkeypatch):
    monkeypatch.setattr(propagation, "_SEARCH_ERROR", 1e-6)
    design = {"error_prone_count": 2, "repeats": 2, "exact_slope": 0.5} | SHAPES[shape]
    data = simulated("li2009", n=36, family=family, **design) | {
        "weight": np.linspace(1, 4, 36 * design.get("rows_per_area", 1))
    }
    noisy = [
        {"column": "w", "repeats": ["w_repeat2"]} if not shared else {"column": "w", "variance": 0.2},
        {"column": "w2", "variance": 0.3},
    ]
    fields = {"error_prone": noisy, "neighbours": LISTED, "covariates": ["z"], "incomplete": "keep"}
    fields |= FAMILIES.get(family, {"weights": "weight"} if SHAPES[shape] else {})
    if shape == "full":
        data |= {"model": np.cos(data["id"]), "model_se": 1 + np.sin(data["id"]) / 2}
        noisy.insert(1, {"column": "model", "se": "model_se", "kind": "berkson"})
        fields["interactions"] = [["w", "z"], ["model", "z"]]
        if family != "gaussian":
            # Each further covariate multiplies the nodes.
            noisy.pop()
            data["outcome"] = np.where(data["outcome"] < np.nanquantile(data["outcome"], 0.2), np.nan, data["outcome"])
            fields["suppressed"] = {"low": 1, "high": 4, "blank": True}
    problem = assemble(spatialme.read_table(data), FitSpec(**MODEL | fields)).problem
    structure = covariance.structure_of(problem, JointMl(covariance=kernel), JOINT)
    observations = Observations(problem, problem.exact, problem.measured, problem.errors)
    is_count = family != "gaussian"
    choices = Choices((Fixed(), Fixed()), shared, skewed=is_count, confounded=True, free_shares=True)
    model = JointModel.of(observations, structure, choices)
    point = starts(model, Kriged.of(observations, structure).values)[0]
    point += np.random.default_rng(1).uniform(0.01, 0.2, model.layout.size)
    centre = model.evaluate(point, None, 1e-14)

    def value(vector):
        return model.evaluate(vector, centre, 1e-10)

    # An error in any one entry shows along almost every direction.
    directions = np.random.default_rng(2).uniform(-1, 1, (3, len(point)))
    steps = 1e-4 * directions
    expected = [(value(point + h).log_likelihood - value(point - h).log_likelihood) / 2e-4 for h in steps]
    assert directions @ centre.gradient == pytest.approx(expected, rel=1e-4, abs=2e-3)


def assert_em_agrees(data, options, **fields):
    direct, em = (
        fit_one(data, {"name": "joint_ml", "algorithm": name, **options}, **fields) for name in ("direct", "em")
    )
    assert em.log_likelihood == pytest.approx(direct.log_likelihood, abs=1e-4)
    assert em.diagnostics.log_likelihood_trace[-1] == pytest.approx(em.log_likelihood)
    assert np.diff(em.diagnostics.log_likelihood_trace).min() > -1e-9


@pytest.mark.parametrize("variance", [0.02, 0.035])
@pytest.mark.parametrize("shared", [True, False])
def test_em_climbs_to_the_direct_optimum_in_scotland(variance, shared):
    model = {"outcome": "sqrt_smr", "error_prone": [{"column": "aff10", "variance": variance}]}
    assert_em_agrees(data_file("scotland_lip.csv"), {"shared_correlation": shared}, **AREAS, **model)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("kernel", "options"), [("car", {"dependence": 0.95}), ("exponential", {"range": 1}), ("gaussian", {})]
)
def test_em_climbs_to_the_direct_optimum_on_lis_designs(kernel, options, seed):
    data = simulated("li2009", n=100, covariance=kernel, seed=seed)
    assert_em_agrees(data, {"covariance": kernel, **options}, **known(), **(AREAS if kernel == "car" else {}))


def test_an_optimiser_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(joint_search, "MOST_ITERATIONS", 0)
    fit = fit_one(simulated("li2009"), "joint_ml", **AREAS, **known())
    assert "not_converged" in codes(fit)
    assert fit.diagnostics.converged is False


def test_a_category_without_events_is_not_identified():
    data = simulated("li2009", n=100, family="poisson")
    data["group"] = ["a"] * 90 + ["b"] * 10
    data["outcome"][90:] = 0
    result = spatialme.fit(data, **MODEL | AREAS | known() | FAMILIES["poisson"], covariates=["group"])
    assert [(fit.method, fit.status) for fit in result.fits] == [
        (name, "not_identified") for name in ("glm", "glmm", "joint_ml", "spatial_iv", "joint_ml", "corrected_score")
    ]


def test_one_well_predicted_extreme_row_is_not_separation():
    data = simulated("li2009", n=100, family="poisson", error_variance=0)
    data["w"][0], data["outcome"][0] = -90, 0
    rest = {name: values[1:] for name, values in data.items()}
    assert numbers(fit_one(data, "glm", **FAMILIES["poisson"])) == pytest.approx(
        numbers(fit_one(rest, "glm", **FAMILIES["poisson"]))
    )


def test_equal_exact_values_at_one_location_are_refused_and_each_remedy_works():
    twins = {name: np.repeat(values, 2) for name, values in simulated(n=40, covariate_range=20).items()}
    twins["outcome"] += np.random.default_rng(1).normal(0, 0.3, 80)
    twins["w_se"][:10] = 0
    fields = {"error_prone": [{"column": "w", "se": "w_se"}]}
    with pytest.raises(spatialme.InputError, match=r"has no maximum.*`area`.*`covariate_residual_variance`"):
        fit_one(twins, "joint_ml", **fields)
    assert fit_one(twins, "joint_ml", area="id", **fields).status == "ok"
    assert fit_one(twins, {"name": "joint_ml", "covariate_residual_variance": 0.1}, **fields).status == "ok"
