"""With no map, the likelihood of counts is a product of small integrals, which a plain grid can check."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import spatialme
from benchmarks.performance.rows import people
from spatialme.joint.model import Choices, JointModel
from spatialme.joint.observations import Observations
from spatialme.joint.rules import nodes
from spatialme.joint.starts import starts
from spatialme.problem.assembly import assemble
from spatialme.regression.profile import Fixed
from spatialme.requests.fit import FitSpec
from spatialme.spatial.car import Car

GRID = np.linspace(-8, 8, 321)
LOG_WEIGHTS = stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])
ERROR = {"error_prone": [{"column": "w", "variance": 0.5}]}
CASES = {
    "binary": ({"family": "binomial"}, 1, 1),
    "binary rows in areas": ({"family": "binomial"}, 1, 4),
    "binomial": ({"family": "binomial", "trials": "size"}, 6, 1),
    "rare counts": ({"family": "poisson", "expected": "size"}, 0.3, 1),
    "counts in areas": ({"family": "poisson", "expected": "size"}, 2, 3),
}


def draw(family, size, rows, places=60):
    rng = np.random.default_rng(4)
    true = np.exp(0.5 * rng.standard_normal(places)) * 2
    area = np.repeat(np.arange(places), rows)
    z = rng.standard_normal(len(area))
    eta = (0.7 * (true - 2) + 0.6 * rng.standard_normal(places))[area] + 0.3 * z
    y = rng.poisson(size * np.exp(eta)) if family == "poisson" else rng.binomial(size, expit(eta))
    w = rng.normal(true, 0.5**0.5)[area]
    return {"y": y, "w": w, "z": z, "area": area, "size": np.full(len(area), size)}


def log_density(family, y, size, eta):
    return (
        stats.poisson.logpmf(y, size * np.exp(eta)) if family == "poisson" else stats.binom.logpmf(y, size, expit(eta))
    )


def by_grid(data, family, fit):
    """Integrate over each area's effect and true covariate, from the parameters as reported."""
    value = {parameter.name: parameter.estimate for parameter in fit.parameters}
    intercept, slope, of_z = (row.estimate for row in fit.coefficients)
    effects = np.sqrt(value["residual_variance"]) * GRID[:, None]
    centre, total = data["w"].mean(), 0.0
    for area in np.unique(data["area"]):
        rows = np.flatnonzero(data["area"] == area)
        true, logs = data["w"][rows[0]], LOG_WEIGHTS[:, None]
        if fit.corrected:
            latent = value["covariate_mean"] + value["covariate_slope"] * data["z"][rows].mean()
            latent = latent + np.sqrt(value["covariate_residual_variance"]) * GRID
            true = centre + np.expm1(value["covariate_skew"] * (latent - centre)) / value["covariate_skew"]
            logs = logs + LOG_WEIGHTS + stats.norm.logpdf(data["w"][rows[0]], true, 0.5**0.5)
        for row in rows:
            eta = np.clip(intercept + slope * true + of_z * data["z"][row] + effects, -30, 30)
            logs = logs + log_density(family, data["y"][row], data["size"][row], eta)
        total += logsumexp(logs)
    return total


@pytest.mark.parametrize("case", CASES)
def test_with_no_map_the_log_likelihood_is_the_integral(case):
    fields, size, rows = CASES[case]
    data = draw(fields["family"], size, rows)
    methods = ["joint_ml", "glmm"] if rows > 1 else ["joint_ml"]
    for fit in spatialme.fit(data, outcome="y", covariates=["z"], area="area", methods=methods, **ERROR, **fields).fits:
        assert fit.log_likelihood == pytest.approx(by_grid(data, fields["family"], fit), abs=1e-6), fit.label


@pytest.mark.parametrize(("order", "dimensions"), [(3, 0), (5, 1), (7, 3), (3, 8)])
def test_every_rule_has_the_moments_of_a_standard_normal(order, dimensions):
    points, log_weights = nodes(order, dimensions)
    weights = np.exp(log_weights - np.sum(points**2, axis=0) / 2)
    assert weights.sum() == pytest.approx(1)
    assert points @ weights == pytest.approx(np.zeros(dimensions), abs=1e-12)
    assert points * weights @ points.T == pytest.approx(np.eye(dimensions), abs=1e-12)


def test_with_many_rows_the_intercept_is_at_the_maximum_however_loosely_the_map_holds_it():
    """A strongly dependent field leaves so little information that a small error in each row's score would move it."""
    table, adjacency = people(60_000, 300)
    fields = {"outcome": "count", "family": "poisson", "expected": "size", "covariates": ["w"]}
    spec = FitSpec(**fields, neighbours={"id": "id", "adjacency": adjacency})
    problem = assemble(spatialme.read_table(table), spec).problem
    data = Observations(problem, problem.design, problem.measured, [])
    model = JointModel.of(data, Car(problem.places.graph), Choices((Fixed(theta=4.0), Fixed())))
    centre = model.evaluate(starts(model, data.measured)[0], None, 1e-12)
    step = 0.01 * (np.arange(model.layout.size) == model.means.indices[0])
    above, below = (model.evaluate(centre.vector + sign * step, centre, 1e-12).log_likelihood for sign in (1, -1))
    assert centre.gradient[model.means.indices[0]] == pytest.approx((above - below) / 0.02, abs=0.01)
