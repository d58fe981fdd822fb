"""The corrected score against literal formulas, exact expectations, known truths and real census data."""

from itertools import product

import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.special import expit

import spatialme
from benchmarks.validation import surveys
from benchmarks.validation.survey_worlds import FURTHER_WORLDS, WORLDS, World
from spatialme.estimators.corrected_score.model import ScoreModel
from spatialme.estimators.corrected_score.residuals import CountResiduals
from spatialme.estimators.corrected_score.solving import solve
from spatialme.problem.assembly import assemble
from spatialme.regression.families import Counts
from spatialme.regression.structures import INSTRUMENTED, structure_for
from spatialme.requests.fit import FitSpec
from tests.support.data import LISTED, XY, codes, data_file, fit_one, numbers, simulated

MARGINS = [{"column": "w", "se": "w_se"}]
POISSON = {"family": "poisson", "expected": "expected"}


def score(data, **fields):
    return fit_one(data, "corrected_score", **{"error_prone": MARGINS} | fields)


def projector(covariance, design):
    inverse = np.linalg.inv(covariance)
    return inverse - inverse @ design @ np.linalg.solve(design.T @ inverse @ design, design.T @ inverse)


def test_the_equations_are_the_literal_dense_ones():
    """With rows in areas, an interaction, and errors that are correlated with each other and with the outcome's."""
    design = {"n": 40, "covariate_range": 20, "error_prone_count": 2, "error_spread": 0.8, "rows_per_area": 3}
    data = simulated(**design, interaction=0.5)
    data["outcome_se"] = np.random.default_rng(1).uniform(0.5, 1.5, 120)
    spec = FitSpec(
        outcome="outcome",
        outcome_se="outcome_se",
        error_prone=[{"column": term, "se": f"{term}_se", "margins": "exact"} for term in ("w", "w2")],
        error_correlations=[["w", "w2", 0.4], ["outcome", "w", -0.2]],
        interactions=[["w", "z"]],
        area="id",
        location=XY,
    )
    problem = assemble(spatialme.read_table(data), spec).problem
    structure = structure_for(problem.places, None, None, INSTRUMENTED)
    model = ScoreModel(problem, structure)
    root = solve(model)

    member, fitted, w = np.eye(40)[problem.places.of_row], root.fit.components, problem.measured
    between = fitted.spatial_variance * structure.correlation(fitted.theta) + fitted.nugget * np.eye(40)
    project = projector(member @ between @ member.T + np.diag(problem.outcome_variances), problem.exact)
    deviations = np.sqrt([error.variances for error in problem.errors])
    smoothers = []
    for fit, variances in zip(model.covariate_fits, deviations**2, strict=True):
        own = fit.components
        whole = own.spatial_variance * structure.correlation(own.theta) + np.diag(own.nugget + variances)
        smoothers.append(np.eye(40) - variances[:, None] * projector(whole, problem.unit_means(problem.exact)))
    z = problem.exact[:, 1]
    columns = [(0, member), (1, member), (0, z[:, None] * member)]
    with_outcome = -0.2 * np.sqrt(problem.outcome_variances)[:, None] * member * deviations[0]

    cross = np.empty((3, 4))
    instruments = [(0, member), (1, member), (0, (z - z.mean())[:, None] * member)]
    for row, (k, loads) in enumerate(instruments):
        weights = project @ loads @ smoothers[k]
        instrument = weights @ (w[:, k] - w[:, k].mean())
        terms = root.weighting.precision.place_products(instrument, instrument)
        terms *= 1 + deviations[k] ** 2 / np.mean(deviations[k] ** 2)
        kept = 1 - terms / terms.sum()
        for column, (j, others) in enumerate(columns):
            covariances = deviations[k] * deviations[j] * (1 if j == k else 0.4)
            cross[row, column] = instrument @ others @ w[:, j] - np.diag(weights.T @ others) @ (covariances * kept)
        cross[row, 3] = instrument @ problem.outcome - (k == 0) * np.diag(weights.T @ with_outcome) @ kept
    slopes = np.linalg.solve(cross[:, :3], cross[:, 3])
    assert (model.restore @ root.solution.coefficients)[2:] == pytest.approx(slopes, rel=1e-8)


def test_without_a_map_it_is_the_method_of_moments():
    data = simulated(n=4000, spatial_variance=0, error_spread=0.9)
    w, y = data["w"], data["outcome"]
    moments = np.cov(w, y)[0, 1] / (w.var(ddof=1) - np.mean(data["w_se"] ** 2))
    assert score(data, location=None).coefficient("w").estimate == pytest.approx(moments, rel=3e-4)


def test_without_error_it_is_the_naive_spatial_fit():
    data = simulated("li2009", n=400)
    fields = {"error_prone": [{"column": "w", "variance": 0}], "location": None, "neighbours": LISTED}
    naive = fit_one(data, {"name": "gls", "likelihood": "reml"}, **fields).coefficient("w")
    found = score(data, **fields).coefficient("w")
    assert found.estimate == pytest.approx(naive.estimate, abs=0.1 * naive.se)
    assert found.se == pytest.approx(naive.se, rel=0.1)


@pytest.mark.parametrize("binomial", [False, True])
def test_count_residuals_have_mean_zero_under_a_symmetric_error(binomial):
    """Every outcome of a place with two rows is listed as a place of its own, so the expectation is exact."""
    exposure, truth = np.array([3.0, 2.0]), np.array([-0.4, 0.3])
    outcomes = np.array(list(product(*(range(int(size) + 1 if binomial else 30) for size in exposure))), float)
    law = stats.binom(exposure.astype(int), expit(truth)) if binomial else stats.poisson(exposure * np.exp(truth))
    chances, places = law.pmf(outcomes).prod(axis=1), len(outcomes)
    counts = Counts("binomial" if binomial else "poisson", outcomes.ravel(), np.tile(exposure, places))
    residuals = CountResiduals(counts, np.ones((2 * places, 1)), np.repeat(np.arange(places), 2))

    def mean_at(eta):
        return chances @ residuals.at(np.tile(eta, places)).reshape(-1, 2)

    assert mean_at(truth + 0.7) + mean_at(truth - 0.7) == pytest.approx([0, 0], abs=1e-9)
    assert (mean_at(truth + 0.7) < -0.05).all()
    # The place's own effect leaves no trace in the comparison of its rows.
    assert np.ptp(mean_at(truth + 0.7)) == pytest.approx(0, abs=1e-9)
    eta, direction = np.tile(truth, places), np.tile([1.0, -0.5], places)
    change = (residuals.at(eta - 1e-6 * direction) - residuals.at(eta + 1e-6 * direction)) / 2e-6
    assert residuals.fall(eta, direction[:, None])[:, 0] == pytest.approx(change, abs=1e-6)


@pytest.mark.parametrize("family", [{}, POISSON])
def test_order_units_and_the_maps_position_change_nothing(family):
    design = {"n": 120, "covariate_range": 15, "error_spread": 0.8, "exact_slope": 0.3, "slope": 0.4}
    data = simulated(**design, family=family.get("family", "gaussian"))
    plain = score(data, covariates=["z"], **family).coefficient("w")
    order = np.random.default_rng(1).permutation(120)
    moved = {name: values[order] for name, values in data.items()}
    moved |= {"w": 1e4 * moved["w"] + 3e6, "w_se": 1e4 * moved["w_se"], "z": 1e-3 * moved["z"] + 5}
    moved["x"], moved["y"] = 600 * moved["x"] + 800 * moved["y"] + 1e6, 800 * moved["x"] - 600 * moved["y"]
    found = score(moved, covariates=["z"], **family).coefficient("w")
    for name in ("estimate", "se", "ci_low", "ci_high"):
        assert 1e4 * getattr(found, name) == pytest.approx(getattr(plain, name), abs=0.01 * plain.se)


def test_swapping_events_and_non_events_turns_the_signs():
    data = simulated(n=120, covariate_range=15, error_spread=0.8, family="binomial", trials=6, slope=0.5, intercept=-1)
    events, others = (
        score(data | {"outcome": outcome}, family="binomial", trials="trials").coefficient("w")
        for outcome in (data["outcome"], 6 - data["outcome"])
    )
    assert [others.estimate, others.ci_low] == pytest.approx([-events.estimate, -events.ci_high], rel=1e-5)


def test_a_range_beyond_the_map_leaves_a_slope_on_counts_its_precision():
    data = simulated(n=120, covariate_range=15, error_spread=0.8, family="binomial", trials=6, slope=0.5, intercept=-1)
    found, joint = (
        fit_one(data, method, error_prone=MARGINS, family="binomial", trials="trials")
        for method in ("corrected_score", "joint_ml")
    )
    assert "range_beyond_map" in codes(found)
    assert found.coefficient("w").se == pytest.approx(joint.coefficient("w").se, rel=0.25)


def test_the_approximate_solver_gives_the_exact_ones_answer():
    data = simulated("jsm2014", n=450, error_spread=0.8)
    exact, *others = (
        fit_one(data, {"name": "corrected_score", "solver": solver}, error_prone=MARGINS).coefficient("w")
        for solver in ("dense", "auto", "vecchia")
    )
    for found in others:
        assert [found.estimate, found.ci_high] == pytest.approx([exact.estimate, exact.ci_high], abs=0.15 * exact.se)


def test_the_interval_reaches_zero_at_the_level_that_the_p_value_gives():
    data = simulated(n=100, covariate_range=15, error_spread=0.8, slope=0.3)
    found = score(data).coefficient("w")
    assert 1e-4 < found.p_value < 0.4
    touching = score(data, confidence_level=1 - found.p_value).coefficient("w")
    assert touching.ci_low == pytest.approx(0, abs=1e-6)


def test_interactions_missing_rows_and_a_prediction_keep_their_slopes():
    design = {"n": 2500, "error_spread": 0.9, "interaction": 0.4, "rows_per_area": 2, "missing_covariate": 0.1}
    data = simulated("li2009", **design)
    rng = np.random.default_rng(1)
    data["modelled"] = rng.normal(size=2500)[data["id"] - 1]
    data["outcome"] += 0.3 * (data["modelled"] + rng.normal(size=2500)[data["id"] - 1])
    noisy = [*MARGINS, {"column": "modelled", "kind": "berkson", "variance": 1}]
    fields = {"location": None, "neighbours": LISTED, "interactions": [["w", "z"]], "incomplete": "keep"}
    fit = score(data, error_prone=noisy, **fields)
    for term, truth in {"w": 0.5, "w:z": 0.4, "modelled": 0.3, "z": 0}.items():
        assert fit.coefficient(term).estimate == pytest.approx(truth, abs=3 * fit.coefficient(term).se)
        assert fit.coefficient(term).se < 0.1


def test_correlated_errors_give_no_effect_to_a_covariate_that_has_none():
    data = simulated("li2009", n=2500, error_prone_count=2, error_correlation=0.5, error_spread=0.5, slope=1)
    data["outcome"] -= data["w2_true"]
    fields = {"outcome": "outcome", "error_prone": [*MARGINS, {"column": "w2", "se": "w2_se"}], "neighbours": LISTED}
    told, untold = (
        spatialme.fit(data, **fields, methods=["corrected_score"], error_correlations=each)
        for each in ([["w2", "w", 0.5]], [])
    )
    assert abs(told.fits[0].coefficient("w2").estimate) < 2 * told.fits[0].coefficient("w2").se
    assert untold.fits[0].coefficient("w2").ci_high < -0.1
    assert ("error_correlation_unknown" in codes(untold), "error_correlation_unknown" in codes(told)) == (True, False)
    supposed = {each.correlation: each.estimate for each in untold.robustness.terms[1].by_error_correlation}
    assert supposed[0.5] == pytest.approx(told.fits[0].coefficient("w2").estimate, abs=0.01)
    assert "at a correlation of 0.5 with w" in spatialme.render_report(untold)


def test_validation_finds_the_readings_shift_scale_and_error_and_carries_their_uncertainty():
    data = simulated("li2009", n=2500)
    data["w"] = 10 - 2 * data["w"]

    def validated(count):
        known = np.where(np.random.default_rng(1).permutation(2500) < count, data["w_true"], np.nan)
        noisy = [{"column": "w", "validation": "known"}]
        return score(data | {"known": known}, error_prone=noisy, location=None, neighbours=LISTED)

    many, few = validated(500), validated(25)
    for name, truth in {"reading_shift": 10, "reading_scale": -2, "error_variance": 2}.items():
        assert many.parameter(name).estimate == pytest.approx(truth, abs=3 * many.parameter(name).se)
    assert many.coefficient("w").estimate == pytest.approx(0.5, abs=2.5 * many.coefficient("w").se)
    assert few.coefficient("w").se > 2 * many.coefficient("w").se


def test_an_error_that_leaves_nothing_beyond_the_other_covariates_is_not_identified():
    data = simulated(n=200, covariate_range=15)
    close = data["w"] + np.random.default_rng(1).normal(0, 0.1, 200)
    fit = score(data | {"close": close}, covariates=["close"])
    assert (fit.status, numbers(fit)) == ("not_identified", [])
    assert "Check the error's size" in fit.warnings[0].message


def test_risks_and_true_values_are_predicted_with_intervals_that_hold():
    world = World("predictions", family="poisson", uneven=True)
    covered = []
    for data in (world.data("NC", replicate) for replicate in range(5)):
        rows = spatialme.fit(data, **world.request("NC"), methods=["corrected_score"]).observations()
        risk, miss = data["linear_true"].exp(), (rows["estimated_w"] - data["w_true"]).abs()
        inside = risk.is_between(rows["relative_risk_ci_low"], rows["relative_risk_ci_high"])
        covered.append([inside.mean(), (miss < 1.96 * rows["estimated_w_se"]).mean()])
    assert np.mean(covered, axis=0) == pytest.approx([0.95, 0.95], abs=0.04)


@pytest.mark.parametrize("family", [{}, POISSON])
def test_the_bootstrap_agrees_with_the_standard_error(family):
    data = simulated("li2009", n=225, error_spread=0.8, family=family.get("family", "gaussian"))
    method = {"name": "corrected_score", "bootstrap": 40}
    found = fit_one(data, method, error_prone=MARGINS, location=None, neighbours=LISTED, **family).coefficient("w")
    assert found.bootstrap_se == pytest.approx(found.se, rel=0.35)


def test_an_outcomes_margins_that_follow_it_set_no_weights():
    rng = np.random.default_rng(1)
    data = simulated("li2009", n=2500, error_spread=0.5)
    share = np.clip(2.5 + 0.5 * (data["w_true"] - 1.4), 0.2, None)
    estimate = rng.binomial(110, share / 100) / 1.1
    data |= {"outcome": estimate, "se": np.sqrt(np.maximum(estimate, 0.1) * (100 - estimate) / 109)}
    fields = {"outcome": "outcome", "outcome_se": "se", "error_prone": MARGINS, "neighbours": LISTED}
    result = spatialme.fit(data, **fields, methods=["joint_ml", "corrected_score"])
    found = result["corrected_score"].coefficient("w")
    assert result["joint_ml"].coefficient("w").estimate < found.ci_low < 0.5 < found.ci_high
    assert "margins_follow_estimate" in codes(result["joint_ml"])
    assert "outcome_se_not_weights" in codes(result["corrected_score"])


@pytest.mark.parametrize("direction", [1, -1])
def test_the_margin_printed_for_a_share_at_its_limit_changes_nothing(direction):
    world = World("limits", mean_share=0.025, error_share=0.6)
    data = world.data("NC", 1)
    assert (data["w"] == 0).sum() > 10
    printed = data.with_columns(w=100 + direction * pl.col("w"), w_se=pl.when(w=0).then(0.8).otherwise("w_se"))
    plain, found = (
        spatialme.fit(each, **world.request("NC"), methods=["corrected_score"]).fits[0].coefficient("w")
        for each in (data, printed)
    )
    assert direction * found.estimate == pytest.approx(plain.estimate, rel=1e-4)


def test_a_few_gross_margins_do_not_swamp_the_rest():
    data = simulated("li2009", n=400, error_spread=0.5)
    fields = {"location": None, "neighbours": LISTED}
    plain = score(data, **fields).coefficient("w")
    data["w_se"][::40] = 6
    fit = score(data, **fields)
    assert fit.coefficient("w").estimate == pytest.approx(plain.estimate, abs=0.5 * plain.se)
    assert "rows 1, 41, 81" in next(each.message for each in fit.warnings if each.code == "imprecise_readings")


def test_rare_counts_with_a_large_spatial_effect_keep_their_slope():
    design = {"n": 10_000, "family": "poisson", "expected": 0.5, "error_spread": 0.5, "spatial_variance": 1.5}
    found = score(simulated("li2009", **design), location=None, neighbours=LISTED, **POISSON).coefficient("w")
    assert found.estimate == pytest.approx(0.5, abs=2 * found.se) and found.se < 0.03


def test_an_odds_ratio_that_is_averaged_over_places_says_so_and_gives_way():
    design = {"n": 2500, "family": "binomial", "trials": 2, "spatial_variance": 4, "intercept": -1.4, "slope": 1}
    fields = {"outcome": "outcome", "family": "binomial", "trials": "trials", "neighbours": LISTED}
    data = simulated("li2009", **design, error_spread=0.5)
    result = spatialme.fit(data, **fields, error_prone=MARGINS, methods=["joint_ml", "corrected_score"])
    assert "population_averaged" in codes(result["corrected_score"])
    assert (result.recommended.label, result.recommended.rivals) == ("joint_ml", [])


def test_validating_the_extreme_readings_is_warned_of_in_the_headline():
    data = simulated("li2009", n=400)
    extreme = np.abs(data["w"] - data["w"].mean()) > 1.3 * data["w"].std()
    data["known"] = np.where(extreme, data["w_true"], np.nan)
    noisy = [{"column": "w", "validation": "known"}]
    result = spatialme.fit(data, outcome="outcome", error_prone=noisy, neighbours=LISTED)
    assert "validate a random sample" in result.recommended.reason


def study(name, **fields):
    graph = {"id": "id", "gal": data_file(f"studies/{name}.gal").read_text()}
    return spatialme.fit(data_file(f"studies/{name}.csv"), neighbours=graph, **fields)


def georgia(share):
    noisy = [{"column": f"EP_{share}", "moe": f"MP_{share}", "moe_level": 0.9}]
    return study("ga_tracts", outcome="life_exp", error_prone=noisy)


def test_crowding_in_georgia_agrees_with_two_independent_corrections():
    result = georgia("CROWD")
    assert (result.recommended.label, result.recommended.rivals) == ("corrected_score", [])
    assert -1.1 < result["corrected_score"].coefficient("EP_CROWD").estimate < -0.5
    assert result["joint_ml"].coefficient("EP_CROWD").estimate == pytest.approx(-3.24, abs=0.02)
    assert "margins_follow_estimate" in codes(result["joint_ml"])


@pytest.mark.parametrize("share", ["POV", "UNEMP", "NOVEH"])
def test_georgias_other_shares_get_an_answer_though_outcomes_are_unequally_precise(share):
    result = georgia(share)
    assert (result.recommended.label, "unequal_variance" in codes(result)) == ("corrected_score", True)


def test_county_mortality_agrees_with_its_paper_though_the_test_of_confounding_rejects():
    fields = {"outcome": "deaths_female", "family": "poisson", "expected": "pop_female"}
    result = study("us_county_mortality", **fields, error_prone=[{"column": "ice", "se": "ice_se"}])
    assert -1.85 < result[result.recommended.label].coefficient("ice").estimate < -1.45
    assert (result.recommended.rivals, "spatial_confounding" in codes(result["joint_ml_confounded"])) == ([], True)


@pytest.mark.study
@pytest.mark.parametrize("world", [WORLDS[0], WORLDS[5], WORLDS[7], FURTHER_WORLDS[9]], ids=lambda world: world.name)
def test_the_recommended_fit_holds_on_a_small_map_with_a_surveys_margins(world):
    lines = [surveys.line(world, "NC", replicate) for replicate in range(150)]
    found = pl.DataFrame([line["w"] for line in lines if line], ["estimate", "low", "high"], orient="row") / world.truth
    assert found.height >= 142
    assert found["estimate"].median() == pytest.approx(1, abs=0.08)
    assert ((found["low"] < 1) & (found["high"] > 1)).mean() >= 0.9
