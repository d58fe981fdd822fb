from itertools import combinations

import numpy as np
import pytest

import spatialme
from tests.support import dense
from tests.support.data import LISTED, MODEL, codes, fit_one, simulated

ALL = ["ols", "gam", "gls", "semiparametric", "moments", "transformation", "joint_ml", "spatial_iv"]


def test_morans_i_matches_its_definition_and_a_permutation_test():
    data = simulated("li2009", n=100, spatial_variance=0.15)
    result = spatialme.fit(data, outcome="outcome", error_prone=["w"], neighbours=LISTED, methods=["ols"])
    graph, residuals = dense.adjacency(data), result.observations()["residual"].to_numpy()
    shuffled = np.random.default_rng(1).permuted(np.tile(residuals, (20_000, 1)), axis=1)
    values = np.einsum("ij,ij->i", shuffled @ graph, shuffled) * 100 / graph.sum() / (residuals @ residuals)
    moran = result.fits[0].diagnostics.morans_i
    assert moran.value == pytest.approx(100 / graph.sum() * residuals @ graph @ residuals / (residuals @ residuals))
    assert moran.p_value == pytest.approx(np.mean(values >= moran.value), abs=0.015)


def test_autocorrelated_residuals_warn_until_the_spatial_effect_is_modelled():
    data = simulated(n=200, range=15, spatial_variance=2)
    assert "residual_autocorrelation" in codes(fit_one(data, "ols"))
    assert "residual_autocorrelation" not in codes(fit_one(data, "gls"))


def test_the_variogram_is_matherons_with_the_fitted_curve():
    data = simulated(n=150, covariate_range=10, covariate_residual_variance=0, error_variance=0.5)
    fit = fit_one(data, "spatial_iv")
    points, variogram = dense.points_of(data), fit.diagnostics.covariate_variograms[0]
    pairs = sorted(
        (np.hypot(*(points[i] - points[j])), (data["w"][i] - data["w"][j]) ** 2 / 2)
        for i, j in combinations(range(150), 2)
    )
    assert (variogram.distance[0], variogram.semivariance[0]) == pytest.approx(
        np.mean(pairs[: variogram.pairs[0]], axis=0)
    )
    reach, spatial, nugget = (
        fit.parameter(f"covariate_{name}").estimate for name in ("range", "spatial_variance", "nugget")
    )
    assert variogram.fitted == pytest.approx(nugget + spatial * (1 - np.exp(-np.array(variogram.distance) / reach)))
    assert fit.diagnostics.spatial_share[0].value == pytest.approx(1 / 1.5, abs=0.2)


def test_corrections_that_disagree_are_pointed_out():
    data = simulated("huque2016", n=300)
    wrong, right = (
        spatialme.fit(
            data,
            **MODEL | {"error_prone": [{"column": "w", "variance": variance}]},
            methods=["transformation", "spatial_iv"],
        )
        for variance in (0.02, 0.5)
    )
    assert "methods_disagree" in codes(wrong)
    assert wrong.diagnostics.disagreements[0].labels == ("transformation", "spatial_iv")
    assert not right.diagnostics.disagreements


def test_rows_that_share_a_location_and_a_value_are_pointed_out():
    data = {name: np.r_[values, values[:10]] for name, values in simulated().items()}
    data["outcome"][100:] += 0.3
    result = spatialme.fit(data, **MODEL, methods=["ols"])
    assert "shared_covariate_values" in codes(result)
    assert result.diagnostics.shared_values[0].rows == 20
    data["w"][100:] += 0.1
    assert codes(spatialme.fit(data, **MODEL, methods=["ols"])) == {"not_corrected"}


@pytest.mark.parametrize("method", ALL)
def test_observations_follow_the_input_rows_and_add_up(method):
    data = simulated("huque2016", n=200)
    result = spatialme.fit(data, **MODEL | {"error_prone": [{"column": "w", "variance": 0.5}]}, methods=[method])
    rows, fit = {column.name: column.to_numpy() for column in result.observations()}, result.fits[0]
    trend = fit.coefficients[0].estimate + fit.coefficients[1].estimate * rows["estimated_w"]
    assert rows["observed_w"] == pytest.approx(data["w"])
    assert rows["fitted"] == pytest.approx(trend + rows["spatial_effect"])
    assert rows["fitted"] + rows["residual"] == pytest.approx(data["outcome"])
    if fit.corrected:
        assert np.std(rows["estimated_w"] - data["w_true"]) < 0.85 * np.std(data["w"] - data["w_true"])
