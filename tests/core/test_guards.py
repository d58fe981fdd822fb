"""Each guard names the cure where its fault is present, and stays quiet on data that only look like it."""

import numpy as np
import polars as pl
import pytest

import spatialme
from tests.support.data import LISTED, MODEL, NY, XY, codes, data_file, simulated

SE = {"error_prone": [{"column": "w", "se": "w_se"}]}
GEOGRAPHIES = [{"location": XY}, {"location": None, "neighbours": LISTED}]


def warned(data, code, **fields):
    return code in codes(spatialme.fit(data, **MODEL | {"methods": ["ols"]} | fields))


@pytest.mark.parametrize("geography", GEOGRAPHIES)
@pytest.mark.parametrize("digits", [9, 1])
def test_tracts_that_inherit_their_countys_value_are_noticed(geography, digits):
    data = simulated("li2009")
    county = (data["x"] // 4 * 5 + data["y"] // 4).astype(int)
    data["w"] = np.round(data["w"][np.unique(county, return_index=True)[1]][county], digits)
    assert warned(data, "shared_covariate_values", **geography)
    assert not warned(data | {"county": county}, "shared_covariate_values", area="county", **geography)


@pytest.mark.parametrize("step", [0.01, 0.1, 0.5, 1, 2])
@pytest.mark.parametrize(
    "design", [{"name": "huque2016"}, {"name": "huque2016", "error_variance": 0}, {"name": "li2009"}]
)
def test_a_rounded_covariate_is_not_taken_for_a_shared_one(design, step):
    for seed in range(3):
        data = simulated(**design, seed=seed)
        assert not warned(data | {"w": np.round(data["w"] / step) * step}, "shared_covariate_values")


def test_nor_is_one_with_a_floor_or_one_rounded_at_repeated_addresses():
    data = simulated("huque2016", error_variance=0.01)
    assert not warned(data | {"w": np.maximum(data["w"], np.median(data["w"]))}, "shared_covariate_values")
    data = simulated(n=400)
    coarse = {"x": data["x"] // 10, "y": data["y"] // 10, "w": np.round(data["w"], 1)}
    assert not warned(data | coarse, "shared_covariate_values")


@pytest.mark.parametrize(
    ("name", "columns"),
    [("ny_leukemia.csv", ["PCTOWNHOME", "PCTAGE65P"]), ("georgia_acs.csv", ["college", "insurance"])],
)
def test_nor_are_real_rounded_covariates(name, columns):
    table = pl.read_csv(data_file(name), null_values="NA")
    fields = {"outcome": "id", "location": XY if "x" in table.columns else {"lon": "lon", "lat": "lat"}}
    for column in columns:
        for digits in (1, 2, 3):
            data = table.with_columns(w=pl.col(column).round_sig_figs(digits))
            assert not warned(data, "shared_covariate_values", **fields)


@pytest.mark.parametrize("method", ["ols", "gls", "spatial_iv", "joint_ml"])
def test_noise_that_follows_the_covariates_error_is_noticed(method):
    data = simulated("li2009", population_spread=1, row_variance=2)
    fields = SE | GEOGRAPHIES[1] | {"methods": [method]}
    assert warned(data, "unequal_variance", **fields)
    assert not warned(data, "unequal_variance", **fields, weights="population")


def test_a_sensitivity_analysis_notices_it_too():
    data = simulated("li2009", population_spread=1, row_variance=2)
    assert "unequal_variance" in codes(spatialme.sensitivity(data, **MODEL | SE | GEOGRAPHIES[1], error_scales=[1]))


def test_unequal_errors_that_joint_ml_allows_for_are_no_fault():
    fields = SE | GEOGRAPHIES[1] | {"methods": ["ols", "joint_ml"]}
    alarms = [
        warned(simulated("li2009", seed=seed, slope=2, error_spread=1), "unequal_variance", **fields)
        for seed in range(20)
    ]
    assert sum(alarms) <= 1


def test_the_real_ratios_of_new_york_need_weights():
    ratio = {"observed": "TRACTCAS", "expected": "expected"}
    assert warned(NY, "unequal_variance", outcome=ratio, error_prone=["PCTOWNHOME"])
