"""Rows within areas, weights and known errors, against glmmTMB, lme4, sandwich and metafor."""

import numpy as np
import pytest

import spatialme
from tests.support.data import REFERENCE, XY, data_file, reference

R = reference("r_areas.json")
MIXED = {"area": "id", "location": XY}
POISSON = {"outcome": "count", "family": "poisson", "expected": "size"}
BINARY = {"outcome": "event", "family": "binomial"}
WEIGHTED = {"outcome": "measure", "weights": "size"}


def fitted(method, fields):
    return spatialme.fit(REFERENCE / "r_areas.csv", covariates=["w", "z"], methods=[method], **fields).fits[0]


@pytest.mark.parametrize(
    ("name", "method", "fields"),
    [
        ("gaussian", "gls", MIXED | {"outcome": "measure"}),
        ("poisson", "glmm", MIXED | POISSON),
        ("binomial", "glmm", MIXED | {"outcome": "events", "family": "binomial", "trials": "size"}),
        ("binary", "glmm", MIXED | BINARY),
        ("poisson_without_map", "glmm", {"area": "id"} | POISSON),
    ],
)
def test_mixed_models_match_glmmtmb(name, method, fields):
    fit = fitted(method, fields)
    estimates, gain = [row.estimate for row in fit.coefficients], fit.log_likelihood - R[name]["logLik"]
    assert [row.se for row in fit.coefficients] == pytest.approx(R[name]["se"], rel=0.03)
    if method == "glmm":  # glmmTMB's Laplace approximation is a little off; `test_quadrature` has exact values.
        assert 0 < gain < 0.5
        assert np.abs(np.subtract(estimates, R[name]["coef"]) / R[name]["se"]).max() < 0.03
    else:
        assert gain == pytest.approx(0, abs=1e-4)
        assert estimates == pytest.approx(R[name]["coef"], rel=1e-3)


@pytest.mark.parametrize(
    ("name", "method", "fields"),
    [
        ("weighted_without_map", {"name": "gls", "likelihood": "reml"}, WEIGHTED | {"area": "id"}),
        ("weighted_lm", "ols", WEIGHTED),
        ("clustered_lm", "ols", WEIGHTED | {"area": "id"}),
        ("clustered_glm", "glm", BINARY | {"area": "id"}),
        ("meta_regression", "ols", {"outcome": "measure", "outcome_se": "se"}),
    ],
)
def test_coefficients_and_errors_match_r(name, method, fields):
    fit = fitted(method, fields)
    assert [row.estimate for row in fit.coefficients] == pytest.approx(R[name]["coef"], rel=1e-4)
    assert [row.se for row in fit.coefficients] == pytest.approx(R[name]["se"], rel=1e-4)


def test_framingham_without_a_map_matches_the_published_fit():
    """Muff et al. (2015), as fitted by the R package inlamemi: 1.897 with a posterior SD of 0.560."""
    model = {"outcome": "y", "family": "binomial", "covariates": ["z"]}
    result = spatialme.fit(data_file("framingham.csv"), **model, error_prone=[{"column": "w1", "repeats": ["w2"]}])
    slope = result["joint_ml"].coefficient("w1")
    assert slope.estimate == pytest.approx(1.897, abs=0.1)
    assert slope.se == pytest.approx(0.560, abs=0.03)
    assert result["glm"].coefficient("w1").estimate < 1.7
