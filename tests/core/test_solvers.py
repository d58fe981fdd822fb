"""Each solver against the dense matrix that it stands for."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from spatialme.problem.neighbours import nearest_graph
from spatialme.spatial import car
from spatialme.spatial.dense import Dense
from spatialme.spatial.kernels import Kernel
from spatialme.spatial.shortcuts import Decoupled
from spatialme.spatial.vecchia import Vecchia
from tests.support import dense
from tests.support.data import LISTED, fit_one, numbers, simulated

N = 70
POINTS = np.random.default_rng(1).uniform(0, 10, (N, 2))
EXPONENTIAL = Kernel.named("exponential", None)


def weighted_graph_with_an_island():
    graph = nearest_graph(POINTS, 4).toarray() * (1 + cdist(POINTS, POINTS))
    graph[5] = graph[:, 5] = 0
    return type(nearest_graph(POINTS, 4))(graph)


def structure_and_matrix(kind):
    if kind == "car":
        graph = weighted_graph_with_an_island()
        return car.Car(graph), lambda theta: dense.car(graph.toarray(), np.tanh(theta))
    structure = Dense(POINTS, EXPONENTIAL)
    return structure, lambda theta: np.exp(-cdist(POINTS, POINTS) / structure.natural(theta))


@pytest.mark.parametrize("smoothness", [0.3, 0.5, 1.0, 1.5, 2.5, 12])
def test_matern_matches_the_bessel_formula(smoothness):
    h = np.geomspace(1e-6, 60, 500)
    x = np.sqrt(2 * smoothness) * h / 2
    expected = 2 ** (1 - smoothness) / gamma(smoothness) * x**smoothness * kv(smoothness, x)
    assert Kernel.named("matern", smoothness)(h, 2.0) == pytest.approx(expected, abs=1e-10)


def test_the_fast_exponential_is_exact_to_rounding():
    h = np.linspace(0, 60, 5000)
    assert EXPONENTIAL(h, 1.0) == pytest.approx(np.exp(-h), abs=1e-15)


@pytest.mark.parametrize("case", ["one", "coupled", "decoupled", "no_nugget"])
@pytest.mark.parametrize("kind", ["dense", "car"])
def test_a_factor_matches_its_dense_matrix(kind, case):
    structure, matrix_at = structure_and_matrix(kind)
    rng, m = np.random.default_rng(2), 3 if "coupled" in case else 1
    thetas = np.array([-1.0, 0.5, -2.0] if case == "coupled" else [-1.0] * m)
    variances = np.array([1.5, 0.3, 2.0])[:m]
    roots = rng.normal(size=(1 if case == "decoupled" else N, m, m + 1))
    noise = roots @ roots.transpose(0, 2, 1) * (case != "no_nugget")
    matrix = block_diag(*(v * matrix_at(theta) for v, theta in zip(variances, thetas, strict=True)))
    for i in range(N):
        matrix[i::N, i::N] += noise[i % len(noise)]
    factor = (
        Decoupled(structure, -1.0, variances, noise[0])
        if case == "decoupled"
        else structure.factor(thetas, variances, noise)
    )
    inverse, right, traces = np.linalg.inv(matrix), rng.normal(size=(m * N, 2)), factor.traces()
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-8)
    assert factor.solve(right) == pytest.approx(inverse @ right, abs=1e-8)
    assert traces.blocks == pytest.approx(np.array([inverse[i::N, i::N] for i in range(N)]), abs=1e-8)
    for j, theta in enumerate(thetas):
        own = inverse[j * N : (j + 1) * N, j * N : (j + 1) * N]
        slope = (matrix_at(theta + 1e-5) - matrix_at(theta - 1e-5)) / 2e-5
        assert (traces.variance[j], traces.theta[j]) == pytest.approx(
            (np.vdot(own, matrix_at(theta)), np.vdot(own, slope)), rel=1e-6
        )


@pytest.mark.parametrize("kind", ["dense", "car", "vecchia"])
def test_diagonals_and_draws_match_the_dense_matrix(kind):
    structure, matrix_at = structure_and_matrix(kind)
    if kind == "vecchia":  # With every predecessor it is exact.
        structure = Vecchia(POINTS, EXPONENTIAL, neighbours=N - 1)
    first, second = (np.linalg.inv(v * matrix_at(theta) + 0.4 * np.eye(N)) for theta, v in ((-1.0, 1), (-2.0, 3)))
    factor = structure.factor_one(-1.0, 1.0, 0.4)
    diagonal, product = factor.inverse_diagonals(structure.factor_one(-2.0, 3.0, 0.4))
    root = structure.draw(-1.0, np.eye(N))
    assert factor.log_determinant == pytest.approx(-np.linalg.slogdet(first)[1])
    assert diagonal == pytest.approx(np.diag(first))
    assert product == pytest.approx(np.diag(first @ second))
    assert root @ root.T == pytest.approx(matrix_at(-1.0), abs=1e-7)


@pytest.mark.parametrize("name", ["gls", "spatial_iv"])
def test_vecchia_fits_agree_with_dense_ones(name):
    data = simulated(n=800, covariate_range=10)
    exact, approximate = (fit_one(data, {"name": name, "solver": solver}) for solver in ("dense", "vecchia"))
    assert (exact.diagnostics.solver, approximate.diagnostics.solver) == ("dense", "vecchia")
    assert numbers(approximate)[4:] == pytest.approx(numbers(exact)[4:], abs=0.1 * exact.coefficient("w").se)


def test_vecchia_is_chosen_above_the_dense_size():
    fit = fit_one(simulated(n=5001, side=500, error_variance=0), "gls")
    assert fit.diagnostics.solver == "vecchia"
    assert fit.coefficient("w").estimate == pytest.approx(2, abs=4 * fit.coefficient("w").se)


@pytest.mark.parametrize("method", ["spatial_iv", "moments"])
def test_probing_a_large_graph_agrees_with_exact_diagonals(method, monkeypatch):
    data = simulated("li2009", n=900)
    fields = {"location": None, "neighbours": LISTED, "error_prone": [{"column": "w", "variance": 0.5}]}
    exact = fit_one(data, method, **fields)
    monkeypatch.setattr(car, "_EXACT_PROBES", 0)
    assert numbers(fit_one(data, method, **fields)) == pytest.approx(
        numbers(exact), abs=0.02 * exact.coefficient("w").se
    )
