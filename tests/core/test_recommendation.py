"""Which fit is recommended, and which warnings matter."""

import numpy as np
import pytest

import spatialme
from spatialme.results.base import Notice
from tests.support.data import LISTED, MODEL, case, codes, simulated

GRAPH = MODEL | {"location": None, "neighbours": LISTED}
KNOWN = {"error_prone": [{"column": "w", "se": "w_se"}]}
DATA = simulated("li2009", n=144, dependence=0.99, covariate_spatial_variance=3)


@pytest.mark.parametrize(
    ("fields", "label"),
    [
        (KNOWN, "joint_ml"),
        ({}, "spatial_iv"),
        (KNOWN | {"methods": ["moments", "spatial_iv"]}, "spatial_iv"),
        (
            KNOWN | {"methods": [{"name": "joint_ml", "confounding": True}, {"name": "joint_ml", "label": "mine"}]},
            "mine",
        ),
        (KNOWN | {"methods": ["gls", "moments"]}, None),
        ({"error_prone": [], "covariates": ["w"]}, "gls"),
        ({"error_prone": [{"column": "w", "kind": "berkson"}]}, "gls"),
    ],
)
def test_the_choice_follows_what_is_known_of_the_error(fields, label):
    result = spatialme.fit(DATA, **GRAPH | fields)
    assert result.recommended.label == label
    assert str(result).startswith(f"Recommended: {label}." if label else "No fit is recommended.")


def test_the_size_of_a_slope_plays_no_part():
    unrelated = DATA | {"outcome": DATA["outcome"] - 0.5 * DATA["w_true"]}
    assert [spatialme.fit(unrelated, **GRAPH | each).recommended.label for each in (KNOWN, {})] == [
        "joint_ml",
        "spatial_iv",
    ]


def test_where_the_test_rejects_it_is_the_confounded_fit():
    data = simulated(
        "li2009", n=900, dependence=0.99, covariate_residual_variance=1.5, confounding=0.9, spatial_variance=3
    )
    assert spatialme.fit(data, **GRAPH | KNOWN).recommended.label == "joint_ml_confounded"


@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("people-in-areas", "`area`"),
        ("unequal-variance", "`weights`"),
        ("interaction", "`interactions`"),
        ("modelled-exposure", "`kind: berkson`"),
    ],
)
def test_a_guard_rules_every_fit_out_and_names_the_next_step(name, step):
    recommended = case(name, methods=["gls", "joint_ml"]).recommended
    assert (recommended.label, step in recommended.reason) == (None, True)


def test_the_instrument_allows_for_unequal_variance():
    result = case("unequal-variance", error_prone=["w"], methods=None)
    assert ("unequal_variance" in codes(result), result.recommended.label) == (True, "spatial_iv")


def test_fits_that_correct_nothing_say_so():
    assert "not_corrected" in codes(spatialme.fit(DATA, **GRAPH, methods=["ols", "gls"]))
    assert "not_corrected" not in codes(spatialme.fit(DATA, **GRAPH, methods=["spatial_iv"]))


def test_a_healthy_fit_has_notes_at_most():
    results = [
        spatialme.fit(simulated("li2009", n=225, seed=seed), **GRAPH | KNOWN, methods=["ols", "joint_ml"])
        for seed in range(10)
    ]
    found = [notice for result in results for _, notice in result.all_warnings()]
    assert {notice.code for notice in found} >= {"boundary_estimate", "residual_autocorrelation"}
    assert np.mean([any(each.severity == "warning" for _, each in result.all_warnings()) for result in results]) <= 0.1


def test_a_stored_warning_gets_its_severity():
    assert [
        Notice.model_validate({"code": code, "message": ""}).severity for code in ("boundary_estimate", "islands")
    ] == ["note", "warning"]


def test_no_warning_advises_a_method_that_was_run():
    data, fields = simulated("li2009", n=100, family="poisson"), GRAPH | {"family": "poisson", "expected": "expected"}
    alone, beside = (
        spatialme.fit(data, **fields, methods=methods)["glm"].warnings[0] for methods in (["glm"], ["glm", "glmm"])
    )
    assert (alone.code, alone.message) == (beside.code, f"{beside.message} Use `glmm`.")


def test_the_next_step_offers_the_instrument_only_where_it_can_run():
    data = DATA | {"z": np.arange(144) % 2}
    assert "`spatial_iv`, which" in spatialme.fit(data, **GRAPH, methods=["ols"]).recommended.reason
    assert spatialme.fit(data, **GRAPH, interactions=[["w", "z"]]).recommended.reason.endswith("sensitivity analysis.")
