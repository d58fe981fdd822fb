"""Each solver against the dense matrix that it stands for."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from spatialme.errors import NumericalError
from spatialme.problem.neighbours import nearest_graph
from spatialme.spatial import car
from spatialme.spatial.block_cholesky import BlockCholesky, BlockPattern
from spatialme.spatial.dense import Dense
from spatialme.spatial.kernels import Kernel
from spatialme.spatial.latent import Latent
from spatialme.spatial.shortcuts import Decoupled, Spectrum
from spatialme.spatial.sparse_cholesky import fill_reducing_order
from spatialme.spatial.vecchia import Vecchia
from tests.support import dense
from tests.support.data import fit_one, numbers, simulated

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
    # With every predecessor, both approximations are exact.
    approximation = {"vecchia": Vecchia, "latent": Latent}.get(kind)
    structure = approximation(POINTS, EXPONENTIAL, neighbours=N - 1) if approximation else Dense(POINTS, EXPONENTIAL)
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


@pytest.mark.parametrize("case", ["coupled", "singular", "decoupled", "spectral"])
@pytest.mark.parametrize("kind", ["dense", "car", "latent"])
def test_a_coupling_matches_its_dense_matrix(kind, case):
    structure, matrix_at = structure_and_matrix(kind)
    rng, alike = np.random.default_rng(2), case in ("decoupled", "spectral")
    thetas, variances = np.array([-1.0] * 3 if alike else [-1.0, 0.5, -2.0]), np.array([1.5, 0.3, 2.0])
    roots = np.broadcast_to(rng.normal(size=(1 if alike else N, 3, 3)), (N, 3, 3)).copy()
    if case == "singular":
        roots[rng.uniform(size=(N, 3)) < 0.6] = 0
    shapes, precision = block_diag(*map(matrix_at, thetas)), np.zeros((3 * N, 3 * N))
    for i in range(N):
        precision[i::N, i::N] = roots[i].T @ roots[i]
    prior = np.repeat(variances, N)[:, None] * shapes
    matrix = precision @ np.linalg.inv(np.eye(3 * N) + prior @ precision)

    def single(variance):
        return structure.couple(thetas[:1], np.array([variance]), np.ones((1, 1, 1)))

    def blocks(whole):
        return pytest.approx(np.array([whole[i::N, i::N] for i in range(N)]), abs=1e-8)

    single = Spectrum(structure, -1.0).single if case == "spectral" else single
    coupling = Decoupled(single, variances, roots[0]) if alike else structure.couple(thetas, variances, roots)
    right, traces = rng.normal(size=(3, N, 2)), coupling.traces()
    assert coupling.log_determinant == pytest.approx(np.linalg.slogdet(np.eye(3 * N) + prior @ precision)[1], abs=1e-8)
    assert coupling.solve(right).reshape(-1, 2) == pytest.approx(matrix @ right.reshape(-1, 2), abs=1e-8)
    assert (traces.blocks, traces.gains) == (blocks(matrix), blocks(shapes @ matrix))
    assert coupling.posterior_blocks() == blocks(prior - prior @ matrix @ prior)
    for j, theta in enumerate(thetas if case != "spectral" else []):
        slope = (matrix_at(theta + 1e-5) - matrix_at(theta - 1e-5)) / 2e-5
        own = matrix[j * N : (j + 1) * N, j * N : (j + 1) * N]
        assert traces.theta[j] == pytest.approx(np.vdot(own, slope), rel=1e-6)
        assert structure.slope_form(theta, *right[j].T) == pytest.approx(right[j, :, 0] @ slope @ right[j, :, 1])


@pytest.mark.parametrize("noise", [0.0, 0.4])
@pytest.mark.parametrize("kind", ["dense", "car", "latent"])
def test_the_trace_against_another_correlation_matches_the_dense_matrix(kind, noise):
    structure, matrix_at = structure_and_matrix(kind)
    inverse = np.linalg.inv(2 * matrix_at(-1.0) + noise * np.eye(N))
    trace, diagonal = structure.traces_against(-2.0, -1.0, 2.0, noise)
    assert trace == pytest.approx(np.vdot(inverse, matrix_at(-2.0)), rel=1e-5)
    assert diagonal == pytest.approx(inverse.diagonal(), rel=1e-5)


@pytest.mark.parametrize("nugget", [0.0, 0.3])
@pytest.mark.parametrize("kind", ["dense", "car", "vecchia", "latent"])
def test_part_of_a_map_is_factorised_and_kriged_as_its_dense_matrix(kind, nugget):
    structure, matrix_at = structure_and_matrix(kind)
    seen, prior = np.flatnonzero(np.arange(N) % 3), 2 * matrix_at(-1.0)
    noise, right = nugget * np.linspace(1, 2, len(seen)), np.random.default_rng(3).normal(size=(len(seen), 2))
    inverse = np.linalg.inv(prior[np.ix_(seen, seen)] + np.diag(noise))
    factor = structure.restricted(seen).factor(-1.0, 2.0, noise)
    means, variances = structure.krige(-1.0, 2.0, seen, noise, right)
    assert factor.log_determinant == pytest.approx(-np.linalg.slogdet(inverse)[1], abs=1e-8)
    assert factor.solve(right) == pytest.approx(inverse @ right, abs=1e-8)
    assert factor.product_diagonal(right[:, 0], factor) == pytest.approx(np.diag(inverse * right[:, 0] @ inverse))
    assert means == pytest.approx(prior[:, seen] @ inverse @ right, abs=1e-6)
    assert variances == pytest.approx(np.diag(prior - prior[:, seen] @ inverse @ prior[seen]), abs=1e-6)


@pytest.mark.parametrize("kind", ["dense", "car", "vecchia", "latent"])
def test_diagonals_and_draws_match_the_dense_matrix(kind):
    structure, matrix_at = structure_and_matrix(kind)
    first, second = (np.linalg.inv(v * matrix_at(theta) + 0.4 * np.eye(N)) for theta, v in ((-1.0, 1), (-2.0, 3)))
    factor = structure.factor(-1.0, 1.0, 0.4)
    diagonal, product = factor.inverse_diagonal(), factor.product_diagonal(np.ones(N), structure.factor(-2.0, 3.0, 0.4))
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


@pytest.mark.parametrize("m", [1, 3])
def test_the_factorisation_for_large_blocks_matches_its_dense_matrix(m):
    rng = np.random.default_rng(3)
    # It has two pieces and an island.
    pieces = [nearest_graph(rng.uniform(size=(n, 2)), 3) for n in (40, 15)]
    graph = sparse.block_diag([*pieces, [[0.0]]], format="csr")
    graph.eliminate_zeros()
    n, links, weights = graph.shape[0], graph.tocoo(), np.linspace(-0.9, 0.4, m)
    roots = rng.normal(size=(n, m, m))
    nodes = roots @ roots.mT + (1 + np.diff(graph.indptr))[:, None, None] * np.eye(m)
    whole = np.einsum("sab,st->asbt", nodes, np.eye(n)).reshape(m * n, -1) + np.kron(np.diag(weights), graph.toarray())
    pattern = BlockPattern(graph, fill_reducing_order(graph))
    found = BlockCholesky(pattern, nodes, graph.data[:, None] * weights)
    inverse, right = np.linalg.inv(whole).reshape(m, n, m, n), rng.normal(size=(m * n, 2))
    assert found.log_determinant == pytest.approx(np.linalg.slogdet(whole)[1])
    assert found.solve(right) == pytest.approx(np.linalg.solve(whole, right))
    assert found.inverse_blocks()[0] == pytest.approx(np.einsum("asbs->sab", inverse))
    assert found.inverse_blocks()[1] == pytest.approx(inverse[:, links.row, :, links.col])
    with pytest.raises(NumericalError):
        BlockCholesky(pattern, -nodes, graph.data[:, None] * weights)
