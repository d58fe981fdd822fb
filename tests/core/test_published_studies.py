"""Real panels, groups and times to an event, beside their papers and R."""

import numpy as np
import pytest

import spatialme
from tests.support.data import data_file, reference

PUBLISHED = reference("published_studies.json")


def fit(study, method, **fields):
    (found,) = spatialme.fit(data_file(f"studies/{study}.csv"), methods=[method], seed=1, **fields).fits
    assert found.status == "ok" and found.diagnostics.converged
    return found


def test_glasgows_slopes_lie_in_the_published_intervals():
    neighbours = {"id": "id", "gal": data_file("studies/glasgow_panel.gal").read_text()}
    counts = {"outcome": "observed", "family": "poisson", "expected": "expected"}
    found = fit(
        "glasgow_panel", "glmm", **counts, covariates=["pm10", "jsa", "price"], time="year", neighbours=neighbours
    )
    for term in ("pm10", "jsa"):
        paper, ours = PUBLISHED["glasgow_panel"]["coefficients"][term], found.coefficient(term)
        assert paper["lower"] < ours.estimate < paper["upper"]
        assert ours.se == pytest.approx((paper["upper"] - paper["lower"]) / 3.92, rel=0.5)


def test_cbpp_matches_lme4s_quadrature():
    counts = {"outcome": "incidence", "family": "binomial", "trials": "size"}
    method = {"name": "glmm", "residual_variance": 0}
    found = fit("cbpp", method, **counts, covariates=["period"], categories={"period": None}, groups=["herd"])
    peer = PUBLISHED["cbpp"]
    for ours, term in zip(found.coefficients, peer["estimate"], strict=True):
        assert ours.estimate == pytest.approx(peer["estimate"][term], abs=0.05 * peer["se"][term])
        assert ours.se == pytest.approx(peer["se"][term], rel=0.01)
    assert np.sqrt(found.parameter("group_variance").estimate) == pytest.approx(peer["random_sd"]["herd"], abs=0.01)
    assert found.log_likelihood == pytest.approx(peer["loglik_full"], abs=0.05)


@pytest.mark.parametrize("method", ["glm", "joint_ml"])
def test_leukaemia_survival_matches_coxph(method):
    times = {"outcome": "time", "family": "survival", "event": "cens"}
    exact = [{"column": "tpi", "variance": 0}]
    found = fit("leuksurv", method, **times, error_prone=exact, covariates=["age", "sex", "wbc"])
    peer = PUBLISHED["leuksurv"]
    for term, estimate in peer["estimate"].items():
        assert found.coefficient(term).estimate == pytest.approx(estimate, abs=0.25 * peer["se"][term])
        assert found.coefficient(term).se == pytest.approx(peer["se"][term], rel=0.02)


@pytest.mark.parametrize("incomplete", ["drop", "keep"])
def test_nhanes_blood_pressure_lies_in_the_published_interval(incomplete):
    times = {"outcome": "t", "family": "survival", "event": "d", "incomplete": incomplete}
    readings = [{"column": "sbp1", "repeats": ["sbp2"], "per": "row"}]
    found = fit(
        "nhanes_survival", "joint_ml", **times, error_prone=readings, covariates=["age", "smoke", "sex", "diabetes"]
    )
    paper, ours = PUBLISHED["nhanes_survival"]["coefficients"]["sbp"], found.coefficient("sbp1")
    assert paper["lower"] < ours.estimate < paper["upper"]
    assert ours.se == pytest.approx(paper["sd"], rel=0.25)
