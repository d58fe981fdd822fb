import numpy as np
import pytest

import spatialme
from tests.support.data import MODEL, codes, fit_one, numbers, simulated

PREDICTED = {"error_prone": [{"column": "w", "se": "w_se", "kind": "berkson"}]}


def test_equal_independent_errors_leave_the_naive_slope_alone():
    data = simulated(n=200, range=20, spatial_variance=2, error_kind="berkson", residual_variance=1)
    naive, joint = spatialme.fit(data, **MODEL | PREDICTED, methods=["gls", "joint_ml"]).fits
    slope = joint.coefficient("w").estimate
    assert slope == pytest.approx(naive.coefficient("w").estimate, rel=1e-3)
    assert joint.parameter("residual_variance").estimate + 0.2 * slope**2 == pytest.approx(
        naive.parameter("residual_variance").estimate, rel=0.01
    )


def test_errors_that_neighbours_share_do_not_shrink_the_slope():
    design = {"covariate_range": 20, "error_kind": "berkson", "error_spatial_share": 0.9, "error_variance": 0.5}
    fits = [fit_one(simulated(seed=seed, **design), "joint_ml", **PREDICTED) for seed in range(20)]
    assert np.median([fit.coefficient("w").estimate for fit in fits]) == pytest.approx(2, abs=0.15)
    assert fits[0].parameter("independent_error_share").estimate < 0.5
    assert fits[0].parameter("error_variance").estimate == pytest.approx(0.5)


def test_an_error_larger_than_the_predictions_spread_is_no_fault():
    data = simulated(covariate_range=15, error_kind="berkson", error_variance=3)
    result = spatialme.fit(data, **MODEL | PREDICTED)
    assert [(fit.label, fit.status) for fit in result.fits] == [
        (name, "ok") for name in ("ols", "gam", "gls", "joint_ml")
    ]
    assert codes(result) == {"method_left_out"}


def test_a_sensitivity_analysis_varies_a_prediction_error():
    data = simulated(covariate_range=15, error_kind="berkson", family="binomial", intercept=0, slope=1)
    fields = MODEL | PREDICTED | {"family": "binomial", "trials": "trials", "methods": ["glmm", "joint_ml"]}
    naive, joint = spatialme.sensitivity(data, **fields, error_scales=[0]).points[0].fits
    assert numbers(joint) == pytest.approx(numbers(naive), abs=2e-3)


def test_a_surface_kriged_from_few_readings_does_not_shrink_it_either():
    design = {"name": "huque2014", "n": 200, "kriged_from": 0.15, "covariate_range": 15}
    data = spatialme.generate(design=design, seed=2, replicate=14)
    naive, joint = (fit_one(data, name, **PREDICTED).coefficient("w") for name in ("gls", "joint_ml"))
    assert joint.estimate == pytest.approx(naive.estimate, abs=0.5 * naive.se)
