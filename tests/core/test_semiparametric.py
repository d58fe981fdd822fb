import tracemalloc

import numpy as np
import pytest
from scipy.linalg import block_diag, null_space
from scipy.spatial.distance import cdist

import spatialme
from spatialme.spatial import splines
from spatialme.spatial.knots import medoids
from tests.support.data import MODEL, codes, fit_one, numbers, simulated
from tests.support.dense import points_of


def basis_and_penalty(points, knots, exact):
    def radial(a, b):
        r = cdist(a, b)
        return r**2 * np.log(np.where(r > 0, r, 1))

    free = null_space(np.column_stack([np.ones(len(knots)), knots]).T)
    fixed = np.column_stack([exact, points])
    penalty = block_diag(np.zeros((fixed.shape[1],) * 2), free.T @ radial(knots, knots) @ free)
    return np.hstack([fixed, radial(points, knots) @ free]), penalty


def paper(data, exact, knots, penalties):
    """Equations (7) to (14) and section 2.4.2 of the 2016 paper, in its own symbols."""
    points = points_of(data)
    centre, scale = points.mean(axis=0), np.sqrt(points.var(axis=0).sum())
    (B1, D1), (B2, D2) = (basis_and_penalty((points - centre) / scale, (k - centre) / scale, exact) for k in knots)
    Y, W, n = data["outcome"], data["w"], len(points)
    Lambda1, Lambda2 = (
        np.linalg.inv(B.T @ B / n + d * D) for B, D, d in zip((B1, B2), (D1, D2), penalties, strict=True)
    )
    theta2 = Lambda2 @ B2.T @ W / n
    R = Lambda1 @ B1.T @ B2 / n
    C = B2.T @ B2 / n - R.T @ np.linalg.inv(Lambda1) @ R
    D, denominator = (B2 - B1 @ R) @ theta2, theta2 @ C @ theta2
    beta = Y @ D / n / denominator
    fitted = B2 @ theta2 * beta + B1 @ (Lambda1 @ B1.T @ Y / n - R @ theta2 * beta)
    L1, L2 = (np.outer(D, D) / denominator + B1 @ Lambda1 @ B1.T) / n, B2 @ Lambda2 @ B2.T / n
    s2e = np.sum((Y - fitted) ** 2) / (n - 2 * np.trace(L1) + np.trace(L1 @ L1.T))
    s2u = np.sum((W - B2 @ theta2) ** 2) / (n - 2 * np.trace(L2) + np.trace(L2 @ L2.T))
    A = fitted @ (B2 - B1 @ R) / n
    F = theta2 @ C @ Lambda2 @ B2.T + B2 @ Lambda2 @ C @ theta2
    H = A @ Lambda2 @ B2.T / denominator - A @ theta2 * F / denominator**2
    rng = np.random.default_rng(0)
    e, U = (rng.normal(0, np.sqrt(variance), (40_000, n)) for variance in (s2e, s2u))
    draws = (A @ theta2 + (U @ (A @ Lambda2 @ B2.T) + e @ D) / n) / (denominator + U @ F / n)
    se = np.sqrt(np.mean(s2e * (D / denominator) ** 2 + s2u * H**2) / n)
    return {"slope": beta, "se": se, "bootstrap_se": draws.std(), "s2e": s2e, "s2u": s2u, "fitted": fitted, "L2": L2}


@pytest.fixture
def data():
    return simulated("huque2016", n=150) | {"z": np.random.default_rng(2).normal(5, 2, 150)}


def on_knots(data, **options):
    knots = points_of(data)[:25], points_of(data)[20:55]
    return knots, {
        "name": "semiparametric",
        "outcome_knots": knots[0].tolist(),
        "covariate_knots": knots[1].tolist(),
        **options,
    }


@pytest.mark.parametrize("covariates", [[], ["z"]])
def test_estimate_and_both_errors_match_the_papers_formulas(data, covariates):
    knots, method = on_knots(data, bootstrap=200_000)
    result = spatialme.fit(data, **MODEL, covariates=covariates, methods=[method])
    fit = result.fits[0]
    exact = np.column_stack([np.ones(150), *(data[name] for name in covariates)])
    expected = paper(
        data, exact, knots, [fit.parameter(f"{part}_penalty").estimate for part in ("outcome", "covariate")]
    )
    slope = fit.coefficient("w")
    assert (slope.estimate, slope.se) == pytest.approx((expected["slope"], expected["se"]), rel=1e-6)
    assert slope.bootstrap_se == pytest.approx(expected["bootstrap_se"], rel=0.015)
    assert fit.parameter("error_variance").estimate == pytest.approx(expected["s2u"], rel=1e-6)
    assert fit.parameter("residual_variance").estimate == pytest.approx(expected["s2e"], rel=1e-6)
    assert result.observations()["fitted"].to_numpy() == pytest.approx(expected["fitted"], abs=1e-6)


def test_quartic_smoothing_minimises_its_criterion():
    data = simulated(n=150, covariate_range=15)
    knots, method = on_knots(data, smoothing="quartic")
    chosen = fit_one(data, method).parameter("covariate_penalty").estimate

    def criterion(penalty):
        smoother = paper(data, np.ones(150), knots, [1, penalty])["L2"]
        return np.mean((data["w"] - smoother @ data["w"]) ** 4) / (1 - np.trace(smoother) / 150) ** 2

    assert criterion(chosen) < min(criterion(chosen * factor) for factor in (0.01, 0.9, 1.1, 100))


def test_reported_penalties_reproduce_the_fit_when_fixed(data):
    free = fit_one(data, "semiparametric")
    penalties = {name: free.parameter(name).estimate for name in ("outcome_penalty", "covariate_penalty")}
    fixed = fit_one(data, {"name": "semiparametric", **penalties})
    assert numbers(fixed) == pytest.approx(numbers(free), rel=1e-9)
    assert fixed.parameter("outcome_penalty").fixed


def test_a_further_covariates_error_is_no_smaller_than_its_sampling_spread(data):
    rng, fits = np.random.default_rng(3), []
    for _ in range(150):
        noisy = {
            "w": data["w_true"] + rng.normal(0, 0.5, 150),
            "outcome": 2 * data["w_true"] + data["z"] + rng.normal(0, 0.7, 150),
        }
        fits.append(
            fit_one(data | noisy, {"name": "semiparametric", "covariate_knots": 60}, covariates=["z"]).coefficient("z")
        )
    # The paper's residual variance takes in the smooth's own error, which makes this one conservative.
    assert 0.95 < np.mean([row.se for row in fits]) / np.std([row.estimate for row in fits]) < 1.5


@pytest.mark.parametrize("method", ["semiparametric", {"name": "semiparametric", "smoothing": "quartic"}, "gam"])
def test_the_chunked_pass_equals_the_direct_one(method, monkeypatch):
    data = simulated("huque2016", n=600)
    direct = fit_one(data, method)
    monkeypatch.setattr(splines, "_KEEP_ROWS", 0)
    monkeypatch.setattr(splines, "_CHUNK_CELLS", 20_000)
    assert numbers(fit_one(data, method)) == pytest.approx(numbers(direct), rel=1e-4)


def test_many_rows_need_neither_a_square_matrix_nor_the_whole_basis():
    rng, n = np.random.default_rng(1), 60_000
    x, y = rng.uniform(size=(2, n))
    true = np.sin(14 * x) * np.cos(11 * y)
    data = {"x": x, "y": y, "w": true + rng.normal(0, 0.5, n), "outcome": 2 * true + x**2 + rng.normal(0, 0.5, n)}
    tracemalloc.start()
    fit = fit_one(data, "semiparametric")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * 330 / 2
    assert fit.coefficient("w").estimate == pytest.approx(2, abs=3 * fit.coefficient("w").se)


def test_noise_is_never_given_a_bare_slope():
    for seed in range(30):
        data = simulated(n=200, seed=seed, covariate_spatial_variance=0, covariate_residual_variance=1)
        fit = fit_one(data, "semiparametric")
        assert codes(fit) & {"not_identified", "weak_identification"}
        assert (fit.status == "ok") == bool(fit.coefficients)


def test_the_papers_design_is_identified_and_a_rough_covariate_is_noticed():
    def counts(design):
        method = {"name": "semiparametric", "smoothing": "gcv"}
        return (
            spatialme.simulate(design=design, methods=[method], replicates=30, seed=1)
            .cells[0]
            .methods[0]
            .warning_counts
        )

    smooth = counts("huque2016")
    assert not smooth.keys() & {"not_identified", "weak_identification"}
    assert smooth.get("rough_covariate", 0) <= 5 < 20 <= counts("jsm2014")["rough_covariate"]


def test_no_swap_improves_the_medoids():
    points = np.random.default_rng(4).uniform(size=(60, 2))
    chosen = medoids(points, [6])[0]
    swaps = [np.vstack([np.delete(chosen, slot, axis=0), point]) for slot in range(6) for point in points]
    assert cdist(points, chosen).min(axis=1).sum() <= min(cdist(points, s).min(axis=1).sum() for s in swaps) + 1e-8
