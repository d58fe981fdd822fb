"""A fit gives the covariance of its coefficients, and says how each interval was made."""

import numpy as np
import polars as pl
import pytest

import spatialme
from spatialme.analyses.fitting import Fitting
from spatialme.estimators import METHODS
from spatialme.limits import DEFAULT_LIMITS
from spatialme.requests.fit import FitSpec
from spatialme.results.estimates import Fit
from spatialme.tables.reading import read_table

RANDOM = np.random.default_rng(1)
DATA = spatialme.generate(design={"name": "huque2016", "n": 150}, seed=1).with_columns(
    z=RANDOM.normal(size=150), count=RANDOM.poisson(8, 150), expected=8.0
)
MODEL = {"error_prone": [{"column": "w", "variance": 0.05}], "covariates": ["z"], "location": {"x": "x", "y": "y"}}
SLOPE_INTERVALS = {
    "glmm": "profile",
    "joint_ml": "profile",
    "spatial_iv": "test_inversion",
    "corrected_score": "test_inversion",
}


def test_the_covariance_of_least_squares_is_the_textbooks():
    fit = spatialme.fit(DATA, outcome="outcome", **MODEL, interactions=[["w", "z"]], methods=["ols"])["ols"]
    assert [row.term for row in fit.coefficients] == ["(Intercept)", "w", "z", "w:z"]
    design = np.column_stack([np.ones(150), DATA["w"], DATA["z"], DATA["w"] * DATA["z"]])
    squares = np.linalg.lstsq(design, DATA["outcome"].to_numpy())[1][0]
    np.testing.assert_allclose(fit.covariance, squares / (150 - 4) * np.linalg.inv(design.T @ design), rtol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_its_covariance_and_its_kind_of_interval(method):
    counts = {"outcome": "count", "family": "poisson", "expected": "expected"}
    outcome = {"outcome": "outcome"} if METHODS[method].gaussian else counts
    fit = spatialme.fit(DATA, **outcome, **MODEL, methods=[method])[method]
    covariance = np.array(fit.covariance)
    np.testing.assert_allclose(covariance.diagonal(), [row.se**2 for row in fit.coefficients])
    assert (covariance == covariance.T).all()
    assert np.linalg.eigvalsh(covariance).min() > 0
    assert fit.coefficient("z").interval == "wald"
    assert fit.coefficient("w").interval == SLOPE_INTERVALS.get(method, "wald")


def test_an_interval_from_the_variances_alone_says_so():
    noise = DATA["z"].to_numpy()
    data = DATA.with_columns(outcome=noise + np.random.default_rng(2).normal(0, 0.3, 150))
    result = spatialme.fit(
        data, outcome="outcome", error_prone=["z"], location=MODEL["location"], methods=["spatial_iv"]
    )
    assert result.coefficients()["interval"].to_list() == ["wald", "bounds"]


def test_a_fit_of_an_earlier_release_has_neither():
    stored = {"method": "ols", "label": "ols", "corrected": False, "status": "ok"}
    fit = Fit.model_validate(stored | {"coefficients": [{"term": "w", "estimate": 1}]})
    assert (fit.covariance, fit.coefficient("w").interval) == (None, None)


def test_the_room_for_a_result_holds_a_large_covariance():
    names = [f"z{index}" for index in range(60)]
    data = DATA.hstack(pl.DataFrame(np.random.default_rng(3).normal(size=(150, 60)), names))
    spec = FitSpec(outcome="outcome", error_prone=["w"], covariates=names, methods=["ols"])
    analysis = Fitting(spec, read_table(data), DEFAULT_LIMITS)
    assert len(analysis.run().model_dump_json()) < analysis.result_bytes
