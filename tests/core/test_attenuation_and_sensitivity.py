import numpy as np
import pytest

import spatialme
from tests.support import dense
from tests.support.data import LISTED, MODEL, XY, codes, fit_one, simulated

GRID = {"rows": 20, "columns": 20}


def test_the_limits_on_lis_grid():
    point = spatialme.attenuation(grid=GRID, dependences=[0.95], error_variances=[0.5]).curves[0].points[0]
    limits = point.naive_limits
    expected = (0.2545, 0.3182, 1.0397, 0.3672)
    assert (limits.intercept, limits.slope, limits.spatial_variance, limits.residual_variance) == pytest.approx(
        expected, abs=5e-5
    )
    assert point.lower_bound == pytest.approx((1.2 + 0.5 * 7.8) / (1.2 + 7.8))


@pytest.mark.parametrize("covariance", ["car", "exponential", "gaussian"])
def test_the_bounds_hold_where_they_are_given(covariance):
    curves = {"dependences": [-0.5, 0.2, 0.95]} if covariance == "car" else {"ranges": [0.5, 1]}
    for curve in spatialme.attenuation(grid=GRID, covariance=covariance, **curves).curves:
        for point in curve.points:
            assert (point.lower_bound is None) != (point.upper_bound is None)
            assert (point.lower_bound or 0) <= point.naive_limits.attenuation_factor <= (point.upper_bound or 1)


@pytest.mark.parametrize("outcome_range", [None, 3.0])
def test_the_factors_are_ratios_of_traces_on_the_users_map(outcome_range):
    data = simulated(n=80)
    point = (
        spatialme.attenuation(data, location=XY, ranges=[12], outcome_range=outcome_range, error_variances=[0.4])
        .curves[0]
        .points[0]
    )
    true = 1.2 * dense.exponential(data, 12) + 0.5 * np.eye(80)
    weights = np.linalg.inv(dense.exponential(data, outcome_range or 12) + 0.3 * np.eye(80))
    assert point.ols_factor == pytest.approx(1.7 / 2.1)
    assert point.gls_factor == pytest.approx(1 / (1 + 0.4 * np.trace(weights) / np.trace(weights @ true)))
    assert (point.naive_limits is None) == (outcome_range is not None)


def test_each_point_equals_its_own_fit_and_an_impossible_one_is_marked():
    data, methods = simulated(), ["gls", "moments", "transformation", "joint_ml"]
    result = spatialme.sensitivity(data, **MODEL, methods=methods, error_variances=[0.1, 0.4, 99])
    for point in result.points[:2]:
        alone = spatialme.fit(
            data, **MODEL | {"error_prone": [{"column": "w", "variance": point.error_variance}]}, methods=methods
        )
        assert [fit.coefficients for fit in point.fits] == [fit.coefficients for fit in alone.fits]
    assert [fit.status for fit in result.points[2].fits] == ["ok", *["not_identified"] * 3]
    assert codes(result.points[2].fits[1]) == {"error_variance_too_large"}


def test_the_default_grid_reaches_half_the_variance():
    data = simulated()
    result = spatialme.sensitivity(data, **MODEL, methods=["moments"])
    assert (result.points[0].error_variance, result.points[-1].error_variance) == pytest.approx(
        (0, data["w"].var(ddof=1) / 2)
    )


def test_per_row_errors_of_one_of_two_covariates_are_scaled_for_counts():
    data = simulated("li2009", n=100, family="poisson", error_spread=1, error_prone_count=2)
    model = {"location": None, "neighbours": LISTED, "family": "poisson", "expected": "expected"}
    model["error_prone"] = [{"column": term, "se": f"{term}_se"} for term in ("w", "w2")]
    result = spatialme.sensitivity(data, **MODEL | model, term="w2", error_scales=[0, 0.25])
    alone = fit_one(data | {"w2_se": data["w2_se"] / 2}, "joint_ml", **model)
    assert [fit.method for fit in result.points[1].fits] == ["glm", "glmm", "joint_ml", "corrected_score"]
    assert result.points[1].fits[2].coefficient("w2").estimate == pytest.approx(
        alone.coefficient("w2").estimate, rel=1e-4
    )
