"""A method that breaks down fails alone, and says whether the numbers or spatialme are at fault."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import spatialme
from spatialme import progress
from spatialme.estimators import METHODS
from spatialme.results.estimates import Parameter

DATA = spatialme.generate(design={"name": "huque2016", "n": 50}, seed=1)
REQUEST = {"outcome": "outcome", "error_prone": ["w"], "location": {"x": "x", "y": "y"}, "methods": ["gls", "ols"]}


@pytest.fixture
def fit_with(monkeypatch):
    """Return a function that fits with `gls` replaced."""

    def fit(estimate, **fields):
        monkeypatch.setitem(METHODS, "gls", replace(METHODS["gls"], estimate=estimate))
        return spatialme.fit(DATA, **REQUEST, **fields)

    return fit


def raising(error):
    def estimate(*_):
        raise error

    return estimate


def outcomes(result):
    return [result["gls"].status, result["gls"].warnings[0].code, result["gls"].covariance, result["ols"].status]


@pytest.mark.parametrize(
    "estimate",
    [
        lambda *_: np.linalg.cholesky(-np.eye(2)),
        lambda *_: 1 / 0,
        lambda *_: Parameter(name="range", estimate=np.nan),
        lambda *_: scipy.linalg.cholesky(np.full((2, 2), np.nan)),
        lambda *_: scipy.optimize.brentq(lambda _: np.nan, 0, 1),
    ],
)
def test_numbers_that_break_down_are_a_numerical_failure(fit_with, estimate):
    assert outcomes(fit_with(estimate)) == ["failed", "numerical_failure", None, "ok"]


@pytest.mark.parametrize(
    "estimate",
    [raising(ValueError("secret")), raising(KeyError("secret")), lambda *_: Parameter(name="range", estimate="secret")],
)
def test_a_bug_is_called_ours_and_is_logged_without_its_text(fit_with, estimate, caplog, method_faults):
    result = fit_with(estimate)
    assert outcomes(result) == ["failed", "internal_error", None, "ok"]
    assert "Please report it" in result["gls"].warnings[0].message
    fault = method_faults.pop()
    assert fault["exception"] in caplog.text
    assert "test_method_faults.py:" in caplog.text
    assert "secret" not in f"{caplog.text} {fault} {result.model_dump_json()}"


def test_a_bug_in_a_methods_deferred_work_fails_only_that_fit(fit_with, method_faults):
    sound = METHODS["gls"].estimate
    result = fit_with(lambda *arguments: replace(sound(*arguments), rows=raising(IndexError())))
    assert outcomes(result) == ["failed", "internal_error", None, "ok"]
    assert method_faults.pop()["exception"] == "IndexError"


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt, RuntimeWarning])
def test_what_should_stop_the_whole_analysis_does(fit_with, error):
    with pytest.raises(error):
        fit_with(raising(error()))


def test_a_listener_can_cancel_from_within_a_method(fit_with):
    def cancel(fraction):
        if fraction > 0:
            raise LookupError

    with pytest.raises(LookupError):
        fit_with(lambda *_: [progress.step() for _ in range(10)], progress=cancel)
