"""What sets the beta-binomial apart from the other families."""

import numpy as np
import pytest

import spatialme
from spatialme.families import FAMILIES
from spatialme.regression.families import Counts
from tests.support.data import LISTED, codes, simulated

MODEL = {"outcome": "outcome", "family": "beta_binomial", "covariates": ["w"], "methods": ["glm"]}
W = np.linspace(-2, 2, 80)


@pytest.mark.parametrize("trials", [None, "trials"])
def test_single_trials_are_refused_with_the_remedy(trials):
    data = {"outcome": np.arange(80) % 2, "w": W, "trials": np.ones(80)}
    with pytest.raises(spatialme.InputError, match=r"single trial.*Set `family: binomial`"):
        spatialme.fit(data, **MODEL, trials=trials)


def test_a_design_of_single_trials_is_refused():
    with pytest.raises(spatialme.InputError, match="needs more `trials`"):
        simulated("li2009", family="beta_binomial", trials=1)


def test_the_instrument_is_refused_with_the_remedy():
    data = simulated("li2009", n=49, family="beta_binomial", slope=0.3)
    fields = {"covariates": [], "error_prone": ["w"], "trials": "trials", "neighbours": LISTED}
    with pytest.raises(spatialme.InputError, match=r"error's size.*set `family: binomial`"):
        spatialme.fit(data, **MODEL | fields | {"methods": ["spatial_iv"]})


def test_rows_of_all_or_nothing_put_the_dispersion_on_its_upper_bound():
    events = np.random.default_rng(0).random(80) < 1 / (1 + np.exp(-W))
    fit = spatialme.fit({"outcome": 10 * events, "w": W, "trials": np.full(80, 10)}, **MODEL, trials="trials").fits[0]
    binary = spatialme.fit({"outcome": 1 * events, "w": W}, **MODEL | {"family": "binomial"}).fits[0]
    assert fit.parameters[0].at_boundary and "boundary_estimate" in codes(fit)
    assert fit.coefficient("w").estimate == pytest.approx(binary.coefficient("w").estimate, rel=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_huge_rows_that_are_nearly_all_or_nothing_converge(seed):
    trials = np.full(80, 2e7)
    events = FAMILIES["beta_binomial"].draw(trials, 2 * W - 1, 10.0, np.random.default_rng(seed))
    fit = spatialme.fit({"outcome": events, "w": W, "trials": trials}, **MODEL, trials="trials").fits[0]
    assert fit.coefficient("w").estimate == pytest.approx(2, abs=3 * fit.coefficient("w").se)


def test_the_log_density_is_not_concave_and_only_the_floored_weights_hide_that():
    counts = Counts("beta_binomial", np.array([50.0]), np.array([50.0]), dispersion=0.02)
    eta = np.array([-3.0])
    assert counts.derivatives(eta).weight > 0 > counts.exact_derivatives(eta).weight
