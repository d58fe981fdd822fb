"""Which fit is recommended, and which warnings matter."""

import numpy as np
import polars as pl
import pytest

import spatialme
from benchmarks.validation.survey_worlds import World
from spatialme.results.base import Notice
from tests.support.data import LISTED, MODEL, case, codes, data_file, simulated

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


def test_the_test_of_confounding_warns_and_never_switches_the_fit():
    data = simulated(
        "li2009", n=900, dependence=0.99, covariate_residual_variance=1.5, confounding=0.9, spatial_variance=3
    )
    result = spatialme.fit(data, **GRAPH | KNOWN)
    assert (result.recommended.label, "spatial_confounding" in codes(result)) == ("joint_ml", True)
    assert "joint_ml_confounded" in result.recommended.rivals


def test_where_sound_corrections_disagree_the_headline_gives_both():
    data = simulated("li2009", n=1600, dependence=0.99, error_variance=1.5, error_spread=0.5, slope=1)
    right = spatialme.fit(data, **GRAPH | KNOWN, methods=["spatial_iv", "corrected_score"])
    assert (right.recommended.rivals, len(right.headline())) == ([], 1)
    result = spatialme.fit(
        data | {"w_se": data["w_se"] / 3}, **GRAPH | KNOWN, methods=["spatial_iv", "corrected_score"]
    )
    assert result.recommended.rivals == ["spatial_iv"] and "disagrees with spatial_iv" in result.recommended.reason
    opening = spatialme.render_report(result).partition('class="opening"')[2].partition("</div>")[0]
    for text in (" ".join(result.opening()), opening):
        assert "disagree" in text and "By corrected_score: A rise" in text and "By spatial_iv: A rise" in text


@pytest.mark.parametrize(
    ("margins", "methods", "label"),
    [
        (None, None, "corrected_score"),
        ("exact", None, "joint_ml"),
        (None, ["joint_ml", "spatial_iv"], "spatial_iv"),
        (None, ["joint_ml"], None),
    ],
)
def test_margins_that_follow_the_estimate_are_not_taken_as_exact_unless_the_request_says_so(margins, methods, label):
    world = World("recommendation", mean_share=0.025)
    fields = {"error_prone": [{"column": "w", "se": "w_se", "margins": margins}], "methods": methods}
    result = spatialme.fit(world.data("NC", 1), **world.request("NC") | fields)
    assert (result.recommended.label, "margins_follow_estimate" in codes(result["joint_ml"])) == (label, True)


def test_suppressed_counts_on_a_rare_share_get_a_remedy_that_works():
    world = World("suppressed", mean_share=0.025, error_share=0.7, family="poisson")
    data = world.data("NC", 1).with_columns(pl.when(pl.col("outcome") >= 10).then("outcome"))
    assert (data["w"] == 0).mean() > 0.3
    result = spatialme.fit(data, **world.request("NC"), suppressed={"low": 0, "high": 9, "blank": True})
    assert (result.recommended.label, "pool years or areas" in result.recommended.reason) == (None, True)


def test_margins_that_do_not_follow_the_estimate_raise_no_warning():
    result = spatialme.fit(simulated("li2009", n=144, error_spread=0.9), **GRAPH | KNOWN)
    assert (result.recommended.label, "margins_follow_estimate" in codes(result["joint_ml"])) == (
        "corrected_score",
        False,
    )


def test_an_implausible_correction_is_not_the_headline_and_another_states_its_reliability():
    fields = {"outcome": "observed", "family": "poisson", "expected": "expected", "error_prone": ["aff"]}
    result = spatialme.fit(data_file("scotland_lip.csv"), **fields, neighbours=LISTED)
    assert (result.recommended.label, "reliability" in result.recommended.reason) == (None, True)
    assert "implies a reliability of 0." in spatialme.fit(DATA, **GRAPH).recommended.reason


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


def test_so_does_the_corrected_score_where_the_error_is_known():
    result = case("unequal-variance", methods=None)
    (notice,) = (each for each in result.warnings if each.code == "unequal_variance")
    assert (notice.severity, result.recommended.label) == ("note", "corrected_score")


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
    assert " Use `glmm`." in alone.message
    assert (alone.code, alone.message.replace(" Use `glmm`.", "")) == (beside.code, beside.message)


def test_the_next_step_offers_the_instrument_only_where_it_can_run():
    data = DATA | {"z": np.arange(144) % 2}
    assert "`spatial_iv`, which" in spatialme.fit(data, **GRAPH, methods=["ols"]).recommended.reason
    assert spatialme.fit(data, **GRAPH, interactions=[["w", "z"]]).recommended.reason.endswith("sensitivity analysis.")
