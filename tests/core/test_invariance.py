"""Row order, rotation, translation and units change no slope by more than a hundredth of its standard error."""

from functools import cache

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import spatialme
from tests.support.data import LISTED, MODEL, simulated

METHODS = ["ols", "gam", "gls", "semiparametric", "moments", "transformation", "joint_ml", "spatial_iv"]
DATA = simulated(n=120, covariate_range=15, range=10) | {"z": np.random.default_rng(1).normal(size=120)}


def slopes(data, w_unit=1.0, y_unit=1.0, **fields):
    request = {"error_prone": [{"column": "w", "variance": 0.2 * w_unit**2}], "covariates": ["z"], "methods": METHODS}
    rows = [fit.coefficient("w") for fit in spatialme.fit(data, **MODEL | request | fields).fits]
    return np.array([[row.estimate, row.se, row.ci_low, row.ci_high] for row in rows]) * w_unit / y_unit


@cache
def baseline():
    return slopes(DATA)


def assert_same(changed, expected):
    assert np.all(np.abs(changed - expected) <= 0.01 * expected[:, [1]])


units = st.integers(-6, 6).map(lambda power: 3.0 * 10.0**power)


@settings(max_examples=10, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(st.floats(0, 6.3), st.floats(-1e4, 1e4), units, units, units)
def test_rotation_translation_and_units(angle, shift, length, w_unit, y_unit):
    turned = (DATA["x"] + 1j * DATA["y"]) * np.exp(1j * angle)
    changed = {
        "x": (turned.real + shift) * length,
        "y": (turned.imag - shift) * length,
        "w": (DATA["w"] + shift) * w_unit,
        "z": (DATA["z"] - shift) * length,
        "outcome": (DATA["outcome"] + shift) * y_unit,
    }
    assert_same(slopes(changed, w_unit, y_unit), baseline())


@pytest.mark.parametrize("layout", ["uniform", "grid", "repeated", "areas"])
def test_row_order(layout):
    data = (
        DATA
        if layout in ("uniform", "repeated")
        else simulated(n=121, covariance="car", dependence=0.99, covariate_spatial_variance=4)
    )
    data = data | {"z": np.random.default_rng(1).normal(size=len(data["w"]))}
    if layout == "repeated":
        data |= {axis: np.round(data[axis] / 8) for axis in "xy"}
    fields = {"location": None, "neighbours": LISTED, "methods": METHODS[-4:]} if layout == "areas" else {}
    order = np.random.default_rng(2).permutation(len(data["w"]))
    assert_same(slopes({name: values[order] for name, values in data.items()}, **fields), slopes(data, **fields))


@pytest.mark.parametrize("centre", [10.0, 180.0])
def test_degrees_give_the_planar_fit_in_km_even_across_the_antimeridian(centre):
    degree = 6371.0088 * np.pi / 180
    lon = (centre + (DATA["x"] - 40) / degree + 180) % 360 - 180
    data = DATA | {"lon": lon, "lat": (DATA["y"] - 40) / degree}
    assert_same(slopes(data, location={"lon": "lon", "lat": "lat"}), baseline())
    ranges = [
        spatialme.fit(data, **MODEL | {"location": location}, methods=["gls"]).fits[0].parameter("range").estimate
        for location in ({"lon": "lon", "lat": "lat"}, {"x": "x", "y": "y"})
    ]
    assert ranges[0] == pytest.approx(ranges[1], rel=1e-3)
