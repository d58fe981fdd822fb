"""Categories and interactions."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import spatialme
from tests.support.data import LISTED, MODEL, fit_one, numbers, simulated

GROUP = np.array(["low", "mid", "high"] * 48)
DATA = simulated("li2009", n=144) | {"g": GROUP, "z": np.random.default_rng(1).normal(50, 10, 144)}
DATA["outcome"] += DATA["w_true"] * (GROUP == "high")
KNOWN = {"error_prone": [{"column": "w", "variance": 0.5}], "location": None, "neighbours": LISTED}


def terms(data, **fields):
    return [row.term for row in fit_one(data, "ols", **fields).coefficients[2:]]


@pytest.mark.parametrize("reference", [10, 10.0, "10", "10.0"])
def test_numbers_become_categories_in_their_own_order(reference):
    data = DATA | {"code": np.tile([10, 2, 1], 48)}
    assert terms(data, covariates=["code"], categories={"code": None}) == ["code[2]", "code[10]"]
    assert terms(data, covariates=["code"], categories={"CODE": reference}) == ["code[1]", "code[2]"]


@pytest.mark.parametrize("library", ["pandas", "polars", "stored"])
def test_an_ordered_category_keeps_its_order_and_its_old_reference_until_it_is_named(library):
    order = ["low", "unused", "mid", "high"]
    data = pl.DataFrame(DATA).cast({"g": pl.Enum(order)})
    if library == "pandas":
        data = pd.DataFrame(DATA | {"g": pd.Categorical(GROUP, order, ordered=True)})
    elif library == "stored":
        data = spatialme.Table.from_bytes(spatialme.read_table(data).to_bytes())
    assert terms(data, covariates=["g"]) == ["g[low]", "g[mid]"]
    assert terms(data, covariates=["g"], categories={"g": None}) == ["g[mid]", "g[high]"]
    assert terms(data, covariates=["g"], categories={"g": "mid"}) == ["g[low]", "g[high]"]


@pytest.mark.parametrize("method", ["ols", "gam", "gls"])
def test_a_naive_interaction_is_the_product_made_by_hand(method):
    by_hand = DATA | {
        "zl": DATA["z"] * (GROUP == "low"),
        "zm": DATA["z"] * (GROUP == "mid"),
        "wz": DATA["w"] * DATA["z"],
    }
    fit = fit_one(DATA, method, interactions=[["z", "g"], ["w", "z"]])
    assert [row.term for row in fit.coefficients[2:]] == ["z", "g[low]", "g[mid]", "z:g[low]", "z:g[mid]", "w:z"]
    assert numbers(fit) == pytest.approx(
        numbers(fit_one(by_hand, method, covariates=["z", "g", "zl", "zm", "wz"])), rel=1e-4
    )


@pytest.mark.parametrize("method", ["ols", "gls", "joint_ml"])
def test_the_slope_within_a_level_is_the_slope_with_that_level_as_reference(method):
    fit = fit_one(DATA, method, **KNOWN, interactions=[["w", "g"]])
    assert [(row.term, row.by, row.level) for row in fit.level_slopes] == [
        ("w", "g", g) for g in ("high", "low", "mid")
    ]
    for row in fit.level_slopes:
        rebased = fit_one(DATA, method, **KNOWN, interactions=[["g", "w"]], categories={"g": row.level})
        assert [row.estimate, row.se, row.ci_low, row.ci_high] == pytest.approx(
            numbers(rebased)[4:8], abs=0.01 * row.se
        )


def test_the_modifiers_origin_and_units_change_only_the_coefficients_that_they_should():
    plain, moved = (
        fit_one(DATA | {"z": z}, "joint_ml", **KNOWN, interactions=[["w", "z"]])
        for z in (DATA["z"], DATA["z"] / 10 - 5)
    )
    product = plain.coefficient("w:z")
    assert moved.coefficient("w:z").estimate == pytest.approx(10 * product.estimate, rel=1e-3)
    assert moved.coefficient("w").estimate == pytest.approx(
        plain.coefficient("w").estimate + 50 * product.estimate, rel=1e-3
    )


def test_level_slopes_are_printed_and_reported_and_follow_a_sensitivity_analysis():
    result = spatialme.fit(DATA, **MODEL | KNOWN, interactions=[["w", "g"]])
    analysis = spatialme.sensitivity(DATA, **MODEL | KNOWN, interactions=[["w", "g"]], error_variances=[0.5])
    assert all("w where g = mid" in text for text in (str(result), spatialme.render_report(result), str(analysis)))
    assert analysis.points[0].fits[-1].level_slopes == result["joint_ml"].level_slopes


@pytest.mark.parametrize("method", ["ols", "joint_ml"])
def test_a_level_slope_does_not_depend_on_the_origin_of_another_modifier(method):
    slopes = [
        [
            value
            for row in fit_one(DATA | {"z": z}, method, **KNOWN, interactions=[["w", "g"], ["z", "w"]]).level_slopes
            for value in (row.estimate, row.ci_low)
        ]
        for z in (DATA["z"] - DATA["z"].mean(), DATA["z"] + 2000)
    ]
    assert slopes[1] == pytest.approx(slopes[0], abs=2e-3)
