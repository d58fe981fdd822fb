"""`gls` options, `moments` and `transformation`."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from spatialme.spatial.knots import medoids
from tests.support import dense
from tests.support.data import LISTED, codes, fit_one, numbers, simulated


def covariance_of(data, fit, prefix=""):
    reach, spatial, nugget = (
        fit.parameter(prefix + name).estimate for name in ("range", "spatial_variance", "residual_variance")
    )
    return spatial * dense.exponential(data, reach) + nugget * np.eye(len(data["x"]))


@pytest.fixture
def data():
    return simulated(covariate_range=10, range=10, error_spread=0.9) | {"z": np.random.default_rng(1).normal(size=100)}


@pytest.mark.parametrize(
    "fixed", [{"range": 4.0}, {"spatial_variance": 0.7}, {"residual_variance": 0.3}, {"residual_variance": 0}]
)
def test_gls_holds_a_fixed_parameter_and_reports_the_likelihood_there(data, fixed):
    fit, free = fit_one(data, {"name": "gls", **fixed}), fit_one(data, "gls")
    ((name, value),) = fixed.items()
    mean = fit.coefficients[0].estimate + fit.coefficient("w").estimate * data["w"]
    assert (fit.parameter(name).estimate, fit.parameter(name).fixed) == (pytest.approx(value), True)
    assert fit.log_likelihood == pytest.approx(
        multivariate_normal(mean, covariance_of(data, fit)).logpdf(data["outcome"])
    )
    assert fit.log_likelihood < free.log_likelihood


def test_fixing_a_parameter_at_its_estimate_changes_nothing(data):
    free = fit_one(data, "gls")
    for parameter in free.parameters:
        assert numbers(fit_one(data, {"name": "gls", parameter.name: parameter.estimate})) == pytest.approx(
            numbers(free), rel=1e-4
        )


@pytest.mark.parametrize("geography", [{}, {"location": None, "neighbours": LISTED}])
@pytest.mark.parametrize("method", ["moments", "transformation"])
def test_without_error_the_corrections_equal_gls(method, geography):
    data, exact = simulated("li2009", n=100), {"error_prone": [{"column": "w", "variance": 0}], **geography}
    corrected, plain = (numbers(fit_one(data, name, **exact)) for name in (method, "gls"))
    assert corrected[:-2] == pytest.approx(plain[:-2], rel=1e-9)
    # The slope's interval also allows for the estimated covariance.
    assert 1 < (corrected[-1] - corrected[-2]) / (plain[-1] - plain[-2]) < 1.15


@pytest.mark.parametrize("error", [{"variance": 0.1}, {"variance": 0.6}, {"se": "w_se"}])
def test_both_corrections_match_their_dense_formulas(data, error):
    fields = {"error_prone": [{"column": "w", **error}], "covariates": ["z"]}
    moments, transformation, naive = (fit_one(data, name, **fields) for name in ("moments", "transformation", "gls"))
    exact = np.column_stack([np.ones(100), data["z"]])
    true = covariance_of(data, moments, "covariate_")
    observed = true + np.diag(np.broadcast_to(error.get("variance", data["w_se"] ** 2), 100))
    assumed = covariance_of(data, naive)
    rho = np.trace(np.linalg.solve(assumed, true)) / np.trace(np.linalg.solve(assumed, observed))
    slope = naive.coefficient("w").estimate / rho
    assert moments.parameter("covariate_residual_variance").estimate >= 0
    assert numbers(moments)[4:6] == pytest.approx([slope, naive.coefficient("w").se / rho])
    assert moments.coefficient("z").estimate == pytest.approx(
        dense.gls(assumed, exact, data["outcome"] - slope * data["w"])[1]
    )

    mean = exact @ dense.gls(observed, exact, data["w"])
    transformed = data | {"w": mean + true @ np.linalg.solve(observed, data["w"] - mean)}
    ours, theirs = numbers(transformation), numbers(fit_one(transformed, "gls", covariates=["z"]))
    assert ours[:6] + ours[8:] == pytest.approx(theirs[:6] + theirs[8:], rel=1e-5)
    # The slope's interval also allows for the first step.
    assert ours[6] < theirs[6] < theirs[7] < ours[7]


def test_moments_on_ols_uses_the_classical_factor(data):
    fit = fit_one(data, {"name": "moments", "naive": "ols"}, error_prone=[{"column": "w", "variance": 0.2}])
    true = covariance_of(data, fit, "covariate_")[0, 0]
    assert fit.coefficient("w").estimate == pytest.approx(
        fit_one(data, "ols").coefficient("w").estimate * (true + 0.2) / true
    )


@pytest.mark.parametrize("method", ["moments", "transformation"])
def test_an_estimated_error_variance_never_gives_a_bare_slope_for_noise(method):
    for seed in range(12):
        fit = fit_one(simulated(seed=seed, covariate_spatial_variance=0, covariate_residual_variance=1), method)
        assert codes(fit) & {"not_identified", "weak_identification"}


def test_the_jackknife_refits_without_each_medoid_cluster(data):
    fields = {"error_prone": [{"column": "w", "variance": 0.2}]}
    fit = fit_one(data, {"name": "transformation", "blocks": 4}, **fields)
    points = dense.points_of(data)
    ordered = points[np.argsort(np.hypot(*(points - points.mean(axis=0)).T))]
    cluster = cdist(points, medoids(ordered, [4])[0]).argmin(axis=1)
    parts = [{name: values[cluster != block] for name, values in data.items()} for block in range(4)]
    slopes = [fit_one(part, "transformation", **fields).coefficient("w").estimate for part in parts]
    assert fit.coefficient("w").jackknife_se == pytest.approx(np.sqrt(3 * np.var(slopes)), rel=1e-4)
