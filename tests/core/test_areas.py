"""Rows within areas, weights and incomplete rows: what is read, what is refused, and what must not matter."""

import json

import numpy as np
import polars as pl
import pytest
from scipy.special import expit, logit, ndtr

import spatialme
from tests.support.data import LISTED, MODEL, XY, codes, fit_one, numbers, simulated

SE = {"error_prone": [{"column": "w", "se": "w_se"}]}
GRAPH = {"location": None, "neighbours": LISTED}
PEOPLE = simulated("li2009", n=64, rows_per_area=3, exact_slope=1, covariate_spatial_variance=4)
UNTIDY = simulated(
    n=80,
    covariate_range=25,
    rows_per_area=3,
    exact_slope=1,
    population_spread=0.7,
    missing_covariate=0.1,
    missing_outcome=0.1,
)
UNTIDY_MODEL = MODEL | SE | {"area": "id", "covariates": ["z"], "weights": "population", "incomplete": "keep"}
UNTIDY_MODEL |= {"methods": ["ols", "gls", "spatial_iv", "joint_ml"]}


def all_numbers(result):
    return np.array([numbers(fit) for fit in result.fits])


def test_order_rotation_and_units_do_not_matter():
    rng, baseline = np.random.default_rng(1), spatialme.fit(UNTIDY, **UNTIDY_MODEL)
    order = rng.permutation(240)
    shuffled = spatialme.fit({name: values[order] for name, values in UNTIDY.items()}, **UNTIDY_MODEL)
    assert [fit.label for fit in baseline.fits] == ["ols", "gls", "spatial_iv", "joint_ml"]
    assert all_numbers(shuffled) == pytest.approx(all_numbers(baseline), rel=1e-6)

    turned = (UNTIDY["x"] + 1j * UNTIDY["y"]) * np.exp(2j) * 1000 + 5e5
    changed = {"x": turned.real, "y": turned.imag, "population": UNTIDY["population"] * 1e-7, "z": 5 * UNTIDY["z"] + 99}
    changed |= {"w": UNTIDY["w"] * 50 + 1000, "w_se": UNTIDY["w_se"] * 50, "outcome": UNTIDY["outcome"] * 1e-3 + 7}
    moved = spatialme.fit(UNTIDY | changed, **UNTIDY_MODEL)
    slopes = all_numbers(baseline)[:, 4:8]
    assert np.all(np.abs(all_numbers(moved)[:, 4:8] * 5e4 - slopes) < 0.01 * slopes[:, [1]])
    errors = [result.observations()["fitted_se"].to_numpy() for result in (moved, baseline)]
    assert errors[0] * 1e3 == pytest.approx(errors[1], rel=0.01, nan_ok=True)


def test_known_errors_follow_the_outcomes_units():
    model, se = UNTIDY_MODEL | {"weights": None, "outcome_se": "se"}, 100 / np.sqrt(UNTIDY["population"])
    plain, scaled = (
        all_numbers(spatialme.fit(UNTIDY | {"se": se * unit, "outcome": UNTIDY["outcome"] * unit}, **model)) / unit
        for unit in (1, 1e5)
    )
    assert scaled == pytest.approx(plain, rel=1e-3)


def test_fields_that_change_nothing_give_the_plain_fit():
    data = simulated(covariate_range=15) | {"same": np.full(100, 7.0)}
    model = MODEL | SE | {"methods": ["ols", "gls", "spatial_iv", "joint_ml"]}
    idle = spatialme.fit(data, **model, area="id", weights="same", incomplete="keep")
    assert all_numbers(idle) == pytest.approx(all_numbers(spatialme.fit(data, **model)), rel=1e-6)


def test_people_give_the_fit_of_their_strata_totals():
    data = pl.DataFrame(simulated("li2009", n=49, family="binomial", trials=1, rows_per_area=12, intercept=-1))
    totals = data.group_by("id").agg(pl.col("outcome", "trials").sum(), pl.exclude("outcome", "trials").first())
    for method in ("glmm", "joint_ml"):
        people = fit_one(data, method, **GRAPH, **SE, family="binomial")
        strata = fit_one(totals, method, **GRAPH, **SE, family="binomial", trials="trials")
        assert numbers(people) == pytest.approx(numbers(strata), abs=2e-3)


def test_an_area_is_at_the_mean_of_its_rows_even_across_the_antimeridian():
    offsets = np.tile([-0.02, 0.05, -0.03], 64)
    at_centres = PEOPLE | {"lon": 179.7 + PEOPLE["x"] / 10, "lat": PEOPLE["y"] / 10}
    scattered = at_centres | {
        "lon": (at_centres["lon"] + offsets + 180) % 360 - 180,
        "lat": at_centres["lat"] - offsets,
    }
    fields = {"area": "id", "location": {"lon": "lon", "lat": "lat"}}
    assert numbers(fit_one(scattered, "gls", **fields)) == pytest.approx(
        numbers(fit_one(at_centres, "gls", **fields)), rel=1e-4
    )


def test_what_belongs_to_an_area_need_be_written_in_one_of_its_rows():
    once = np.arange(192) % 3 == 1
    sparse = PEOPLE | {name: np.where(once, PEOPLE[name], np.nan) for name in ("w", "w_se", "x", "y")}
    sparse["neighbours"] = np.where(once, PEOPLE["neighbours"], None)
    for fields in ({"area": "id"}, GRAPH):
        assert fit_one(sparse, "joint_ml", **SE, **fields) == fit_one(PEOPLE, "joint_ml", **SE, **fields)


def squares(count, size, data):
    def square(x, y):
        return [[[x, y], [x + size, y], [x + size, y + size], [x, y + size], [x, y]]]

    features = [
        {
            "type": "Feature",
            "properties": {name: data[name][row].item() for name in ("id", "w", "outcome")},
            "geometry": {"type": "Polygon", "coordinates": square(data["x"][row], data["y"][row])},
        }
        for row in range(count)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}).encode()


def test_areas_are_neighbours_where_their_rows_are():
    listed = numbers(fit_one(PEOPLE, "gls", **GRAPH))
    by_polygons = fit_one(squares(192, 1, PEOPLE), "gls", location=None, neighbours={"contiguity": "rook"}, area="id")
    parts = [f"{area}-{row % 3}" for row, area in enumerate(PEOPLE["id"])]
    lists = [" ".join(f"{other}-{row % 3}" for other in each.split()) for row, each in enumerate(PEOPLE["neighbours"])]
    by_parts = fit_one(
        PEOPLE | {"part": parts, "lists": lists},
        "gls",
        location=None,
        neighbours={"id": "part", "column": "lists"},
        area="id",
    )
    assert numbers(by_polygons) == pytest.approx(listed, rel=1e-4)
    assert numbers(by_parts) == pytest.approx(listed, rel=1e-4)


def test_strata_that_every_area_has_are_estimated_within_areas():
    data = PEOPLE | {"age": np.tile(["old", "middle", "young"], 64)}
    data["outcome"] = data["outcome"] + 3 * (data["age"] == "old")
    result = spatialme.fit(data, **MODEL | SE | GRAPH, covariates=["age"])
    contrast = np.mean(data["outcome"][0::3] - data["outcome"][1::3])
    assert [fit.coefficient("age[old]").estimate for fit in result.fits[:4]] == pytest.approx([contrast] * 4)


def test_monitors_need_none_of_the_peoples_covariates():
    data = simulated(n=150, covariate_range=30, monitors=0.4, exact_slope=1, covariate_residual_variance=0)
    monitor = np.isnan(data["outcome"])
    data["z"] = np.where(monitor, np.nan, data["z"])
    with pytest.raises(spatialme.InputError, match=r"0 of 150 are complete.*`incomplete: keep`"):
        spatialme.fit(data, **MODEL | SE, covariates=["z"])
    result = spatialme.fit(data, **MODEL | SE, covariates=["z"], incomplete="keep")
    (fit,), rows = result.fits, result.observations()
    assert "covariate_unknown_at_monitors" in codes(fit)
    assert fit.coefficient("w").ci_low < 2 < fit.coefficient("w").ci_high
    assert np.corrcoef(rows["estimated_w"], data["w_true"])[0, 1] > 0.8
    assert rows["fitted"].is_null().to_list() == monitor.tolist()
    assert "joint_ml" in spatialme.render_report(result)


def test_monitors_of_a_covariate_without_a_pattern_give_no_confident_slope():
    for seed in range(5):
        data = simulated(n=120, seed=seed, monitors=0.5, covariate_spatial_variance=0, covariate_residual_variance=1)
        fit = fit_one(data, "joint_ml", **SE, incomplete="keep")
        assert fit.status == "not_identified" or "weak_identification" in codes(fit)


def test_a_naive_fit_says_which_kept_rows_it_cannot_use():
    result = spatialme.fit(UNTIDY, **UNTIDY_MODEL)
    assert ["rows_not_used" in codes(fit) for fit in result.fits] == [True, True, True, False]
    lacking = result.observations().group_by("label", maintain_order=True).agg(pl.col("fitted").null_count())
    assert lacking["fitted"].to_list() == [24, 24, 0, 0]


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_counts_get_relative_risks_that_hold_the_truth(family):
    data = simulated("li2009", n=400, family=family, intercept=-1, missing_outcome=0.2, missing_covariate=0.2)
    exposure = {"expected": "expected"} if family == "poisson" else {"trials": "trials"}
    result = spatialme.fit(
        data, **MODEL | SE | GRAPH, family=family, **exposure, incomplete="keep", methods=["joint_ml"]
    )
    rows = {column.name: column.to_numpy() for column in result.observations()}
    overall = np.nansum(data["outcome"]) / (320 * 50)
    assert result.diagnostics.reference_risk == pytest.approx(1 if family == "poisson" else overall)
    truth = data["risk_true"] / result.diagnostics.reference_risk
    assert 0.92 < np.mean((rows["relative_risk_ci_low"] < truth) & (truth < rows["relative_risk_ci_high"])) < 0.98
    assert np.array_equal(rows["exceedance"] > 0.975, rows["relative_risk_ci_low"] > 1)
    if family == "poisson":
        se = np.log(rows["relative_risk_ci_high"] / rows["relative_risk"]) / 1.959964
        assert rows["exceedance"] == pytest.approx(ndtr(np.log(rows["relative_risk"]) / se), abs=1e-6)


def test_a_population_at_risk_gives_risks_relative_to_the_overall_rate():
    data = simulated("li2009", n=64, family="poisson", intercept=-1)
    data["expected"] *= data["outcome"].sum() / data["expected"].sum()
    model = MODEL | GRAPH | {"family": "poisson", "expected": "expected", "methods": ["glmm"]}
    risks = [
        spatialme.fit(data | {"expected": data["expected"] * unit}, **model).observations()["relative_risk"].to_numpy()
        for unit in (1, 1e4)
    ]
    assert risks[1] == pytest.approx(risks[0], rel=1e-3)


def test_a_sensitivity_analysis_takes_the_same_fields():
    analysis = spatialme.sensitivity(UNTIDY, **UNTIDY_MODEL | {"methods": ["joint_ml"]}, error_scales=[0, 1])
    assert numbers(analysis.points[1].fits[0]) == pytest.approx(numbers(spatialme.fit(UNTIDY, **UNTIDY_MODEL).fits[-1]))


def test_gls_on_many_points_takes_areas_and_gaps():
    data = simulated(n=600, covariate_range=10, rows_per_area=2, missing_outcome=0.2)
    model = MODEL | {"area": "id", "incomplete": "keep", "location": XY}
    exact, approximate = (
        spatialme.fit(data, **model, methods=[{"name": "gls", "solver": each}]) for each in ("dense", "vecchia")
    )
    assert numbers(approximate.fits[0])[4:] == pytest.approx(
        numbers(exact.fits[0])[4:], abs=0.1 * exact.fits[0].coefficients[1].se
    )
    for column in ("fitted", "fitted_se"):
        assert approximate.observations()[column].to_numpy() == pytest.approx(
            exact.observations()[column].to_numpy(), abs=0.1
        )


def confounded_by_z(n, rows_each=1):
    """X follows z, which has no effect of its own."""
    rng, area = np.random.default_rng(0), np.repeat(np.arange(n), rows_each)
    z = rng.normal(size=n)
    true = z + 0.7 * rng.normal(size=n)
    w, noise = true + 0.3**0.5 * rng.normal(size=n), 0.5 * rng.normal(size=len(area))
    return {"a": area, "z": z[area] + 0.1 * rng.normal(size=len(area)), "w": w[area], "outcome": true[area] + noise}


NO_MAP = {"location": None, "error_prone": [{"column": "w", "variance": 0.3}]}


def test_one_measurement_without_its_covariates_does_not_cost_the_rest_theirs():
    data = confounded_by_z(500)
    data["outcome"][0] = data["z"][0] = np.nan
    dropped, kept = (
        fit_one(data, "joint_ml", **NO_MAP, covariates=["z"], incomplete=each) for each in ("drop", "keep")
    )
    assert numbers(kept) == pytest.approx(numbers(dropped), abs=1e-4)
    assert "row 1." in kept.warnings[0].message


def test_rows_added_for_prediction_change_no_coefficient():
    data = confounded_by_z(300, 2)
    scenario = {name: values[:200:2] for name, values in data.items()} | {"outcome": np.full(100, np.nan)}
    both = {name: np.r_[values, scenario[name] + 3 * (name == "z")] for name, values in data.items()}
    fits = [fit_one(each, "joint_ml", **NO_MAP, covariates=["z"], area="a", incomplete="keep") for each in (data, both)]
    assert numbers(fits[1]) == pytest.approx(numbers(fits[0]), abs=1e-4)


@pytest.mark.parametrize("second_rows", [1, 100])
def test_rare_events_in_tiny_areas_give_no_absurd_fit(second_rows):
    rng, area = np.random.default_rng(0), np.r_[:1000, :second_rows]
    true = rng.normal(size=1000)
    events = rng.uniform(size=len(area)) < expit(-3 + true + rng.normal(size=1000))[area]
    data = {"a": area, "w": (true + 0.3**0.5 * rng.normal(size=1000))[area], "outcome": events}
    fit = fit_one(data, "joint_ml", **NO_MAP, family="binomial", area="a")
    # With too few pairs to show the nugget, it is held at zero and the intercept is the population's.
    assert fit.coefficients[0].estimate == pytest.approx(logit(events.mean()) if second_rows == 1 else -3, abs=0.5)
    assert 0 < fit.coefficient("w").ci_low < 1 < fit.coefficient("w").ci_high


def test_a_clustered_error_that_rests_on_one_area_is_pointed_out():
    fit = fit_one(
        PEOPLE | {"group": np.where(PEOPLE["id"] == 9, "rare", "common")}, "ols", area="id", covariates=["group"]
    )
    assert "inform 'group[rare]'," in next(each.message for each in fit.warnings if each.code == "few_areas")


def test_a_common_outcome_in_a_population_is_not_taken_for_a_low_risk():
    population = np.arange(100, 164)
    data = simulated("li2009", n=64) | {"outcome": np.round(0.3 * population) + np.arange(64) % 3}
    model = MODEL | {"family": "poisson", "expected": "e", "methods": ["glm"]}
    assert spatialme.fit(data | {"e": population}, **model).diagnostics.reference_risk == pytest.approx(0.31, abs=0.01)
    assert "reference_risk_in_doubt" in codes(spatialme.fit(data | {"e": population + 0.5}, **model))


def test_a_refusal_for_too_few_rows_says_what_was_dropped():
    with pytest.raises(spatialme.InputError, match="Dropped 192 for missing values in 'blank'"):
        fit_one(PEOPLE | {"blank": np.full(192, np.nan)}, "ols", area="blank")
