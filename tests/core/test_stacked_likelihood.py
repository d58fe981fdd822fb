"""Each kind of observation, alone and with the others, against the plain covariance of all observations."""

import numpy as np
import pytest

import spatialme
from tests.support.data import LISTED, XY, simulated
from tests.support.stacked import stacked

MAPS = {"points": {"location": XY}, "graph": {"neighbours": LISTED}, "none": {}}
AREAS, KEEP = {"rows_per_area": 3, "exact_slope": 0.5}, {"incomplete": "keep"}
GAPS = {"missing_covariate": 0.2, "missing_outcome": 0.2}
WITHIN = {"area": "id", "covariates": ["z"]}
FEATURES = {
    "plain": ({}, {}),
    "area": (AREAS, WITHIN),
    "weights": ({"population_spread": 1}, {"weights": "size"}),
    "outcome_se": ({"population_spread": 1}, {"outcome_se": "se"}),
    "gaps": (GAPS, KEEP),
    "monitors": ({"monitors": 0.4}, KEEP),
    "all, weights": (
        AREAS | GAPS | {"population_spread": 1, "error_prone_count": 2},
        WITHIN | KEEP | {"weights": "size"},
    ),
    "all, outcome_se": (AREAS | GAPS | {"population_spread": 1}, WITHIN | KEEP | {"outcome_se": "se"}),
}
CASES = [
    (feature, geography) for feature in FEATURES for geography in MAPS if (feature, geography) != ("monitors", "none")
]


def prepared(feature, geography):
    """Areas have unequal numbers of rows, rows unequal weights, and some measurements are exact."""
    design, fields = FEATURES[feature]
    data = simulated("li2009", n=100, slope=1, covariate_spatial_variance=3, residual_variance=0.6, **design)
    rng = np.random.default_rng(1)
    data["size"] = data.get("population", 1) * rng.uniform(0.5, 2, len(data["id"]))
    data["se"] = np.sqrt(data["size"].mean() / data["size"]) / 2
    data["w_se"][data["id"] % 11 == 0] = 0
    keep = np.r_[True, np.diff(data["id"]) != 0] | (rng.uniform(size=len(data["id"])) < 0.6)
    noisy = [{"column": term, "se": f"{term}_se"} for term in ("w", "w2") if term in data]
    request = {"outcome": "outcome", "error_prone": noisy} | fields | MAPS[geography]
    return {name: values[keep] for name, values in data.items()}, request


def assert_likelihood_is(fit, model):
    # A variance reported as 0 is 1e-9 of the data's in the fit.
    on_floor = any(parameter.at_boundary for parameter in fit.parameters)
    assert fit.log_likelihood == pytest.approx(model.log_likelihood, **{"rel" if on_floor else "abs": 1e-8})


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(("feature", "geography"), CASES)
def test_joint_ml_has_the_stacked_likelihood_and_its_conditional_means(feature, geography, shared):
    data, request = prepared(feature, geography)
    result = spatialme.fit(data, **request, methods=[{"name": "joint_ml", "shared_correlation": shared}])
    fit, rows = result.fits[0], result.observations()
    model = stacked(data, fit, request)
    assert_likelihood_is(fit, model)
    assert fit.diagnostics.converged

    mean, covariance = model.posterior()
    of_x = 100 + model.place
    assert rows["estimated_w"].to_numpy() == pytest.approx(mean[of_x], abs=1e-6)
    # The parameters are uncertain too, most of all where no place has both an outcome and a measurement.
    ratio = np.mean(rows["estimated_w_se"].to_numpy() ** 2) / covariance.diagonal()[of_x].mean()
    assert 1 < ratio < (4 if feature == "monitors" else 1.5)
    if {"area", "weights", "outcome_se"} & request.keys():
        assert rows["fitted"].to_numpy() == pytest.approx(model.row_offsets + model.row_loadings @ mean, abs=1e-6)


@pytest.mark.parametrize(
    ("feature", "geography"),
    [(f, geography) for f, geography in CASES if f != "monitors" and (geography != "none" or "area" in FEATURES[f][1])],
)
def test_gls_has_the_stacked_likelihood(feature, geography):
    data, request = prepared(feature, geography)
    fit = spatialme.fit(data, **request, methods=["gls"]).fits[0]
    assert_likelihood_is(fit, stacked(data, fit, request))


@pytest.mark.parametrize("geography", ["points", "graph"])
@pytest.mark.parametrize("feature", ["area", "weights", "outcome_se", "all, outcome_se"])
def test_gls_predicts_by_universal_kriging(feature, geography):
    data, request = prepared(feature, geography)
    result = spatialme.fit(data, **request, methods=["gls"])
    model, rows = stacked(data, result.fits[0], request), result.observations()
    design = np.column_stack(
        [np.ones(len(data["w"])), data["w"], *(data[name] for name in request.get("covariates", []))]
    )
    used, (mean, covariance) = ~np.isnan(data["outcome"] + data["w"]), model.posterior()
    solved = np.linalg.solve(model.covariance, design[used])
    moved = design - model.row_loadings @ model.prior @ model.loadings.T @ solved
    variances = covariance.diagonal()[model.place] + np.diag(
        moved @ np.linalg.inv(design[used].T @ solved) @ np.nan_to_num(moved.T)
    )
    assert rows["fitted"].to_numpy() == pytest.approx(model.row_offsets + mean[model.place], abs=1e-6, nan_ok=True)
    assert rows["fitted_se"].to_numpy() == pytest.approx(np.sqrt(variances), abs=1e-6, nan_ok=True)


def test_a_predictions_error_includes_the_coefficients_uncertainty():
    """Far outside the data, a prediction is as uncertain as the coefficient that takes it there."""
    data, request = prepared("all, outcome_se", "graph")
    data["z"][0], data["outcome"][0] = 40.0, np.nan
    result = spatialme.fit(data, **request, methods=["joint_ml"])
    assert result.observations()["fitted_se"][0] == pytest.approx(40 * result.fits[0].coefficient("z").se, rel=0.1)


@pytest.mark.parametrize("feature", ["area", "weights", "outcome_se"])
def test_without_error_joint_ml_finds_the_optimum_of_gls(feature):
    """The two reach the same maximum by separate code, so neither search stops short."""
    data, request = prepared(feature, "graph")
    request["error_prone"] = [{"column": "w", "variance": 0}]
    naive, joint = spatialme.fit(
        data, **request, methods=["gls", {"name": "joint_ml", "shared_correlation": False}]
    ).fits
    assert joint.coefficient("w").estimate == pytest.approx(naive.coefficient("w").estimate, rel=1e-3)
    assert joint.parameter("spatial_variance").estimate == pytest.approx(
        naive.parameter("spatial_variance").estimate, rel=0.02
    )
    errors = [fit.parameter("residual_variance").se or 0 for fit in (joint, naive)]
    assert errors[0] == pytest.approx(errors[1], rel=0.05)


@pytest.mark.parametrize("geography", ["points", "graph"])
@pytest.mark.parametrize("feature", ["plain", "all, weights"])
@pytest.mark.parametrize("extras", ["interaction", "berkson", "confounding", "interaction berkson confounding"])
def test_interactions_berkson_error_and_confounding_have_the_stacked_likelihood(extras, feature, geography):
    data, request = prepared(feature, geography)
    rng = np.random.default_rng(2)
    if "interaction" in extras:
        data["age"] = rng.normal(40, 5, len(data["id"]))
        request |= {"covariates": [*request.get("covariates", []), "age"], "interactions": [["w", "age"]]}
    if "berkson" in extras:
        data["model"], data["model_se"] = rng.normal(3, 2, 101)[data["id"]], rng.uniform(0.1, 0.5, 101)[data["id"]]
        data["outcome"] += 0.5 * data["model"]
        request["error_prone"].append({"column": "model", "se": "model_se", "kind": "berkson"})
    method = {"name": "joint_ml", "confounding": "confounding" in extras}
    if feature == "plain":  # So that the slope is identified whatever the draw.
        data["w"] += rng.normal(size=100)
    else:
        data["w"], data["w2"] = (data[name] + rng.normal(size=101)[data["id"]] for name in ("w", "w2"))
    result = spatialme.fit(data, **request, methods=[method])
    model = stacked(data, result.fits[0], request)
    assert_likelihood_is(result.fits[0], model)
    for j, item in enumerate(request["error_prone"], 1):
        estimated = result.observations()[f"estimated_{item['column']}"].to_numpy()
        assert estimated == pytest.approx(model.posterior()[0][100 * j + model.place], abs=1e-6)
