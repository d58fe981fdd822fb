"""Periods: how they are read, what a panel's slope rests on, and what is warned of."""

import numpy as np
import polars as pl
import pytest

import spatialme
from spatialme.estimators import joint_ml
from spatialme.joint.curvature import Curvature
from spatialme.limits import DEFAULT_LIMITS
from spatialme.problem.assembly import assemble
from spatialme.requests.fit import FitSpec
from spatialme.requests.methods import JointMl
from tests.support import nested
from tests.support.data import codes, numbers

PANEL = nested.study()
COUNTS = {"outcome": "count", "family": "poisson", "expected": "expected"}


def assembled(data, **fields):
    return assemble(spatialme.read_table(data), FitSpec(**nested.request(**fields)))


def independent_places(within=1.0, between=1.0, change=1.0, places=400, years=4, seed=1):
    """Return a panel without a map. `w` has the error variance 0.5, and `rolling` shares most of it between years."""
    rng = np.random.default_rng(seed)
    true = rng.normal(size=(places, 1)) + change * rng.normal(size=(places, years))
    means = true.mean(axis=1, keepdims=True)
    outcome = between * means + within * (true - means) + rng.normal(0, 0.5, (places, 1))
    samples = np.lib.stride_tricks.sliding_window_view(rng.normal(size=(places, years + 4)), 5, axis=1)
    columns = {
        "area": np.repeat(np.arange(places), years),
        "year": np.tile(2010 + np.arange(years), places),
        "outcome": rng.normal(outcome, 0.5),
        "w": rng.normal(true, np.sqrt(0.5)),
        "rolling": true + samples.sum(axis=2) * np.sqrt(0.5 / 5),
    }
    return {name: values.ravel() for name, values in columns.items()}


def fit_without_map(data, column="w", **changes):
    fields = {"outcome": "outcome", "area": "area", "time": "year", "seed": 1}
    return spatialme.fit(data, **fields | {"error_prone": [{"column": column, "variance": 0.5}]} | changes)


@pytest.mark.parametrize(
    "spellings",
    [
        ["2010-06-30", "2011-06-30", "2012-06-30", "2015-06-30"],
        ["2020-01-01", "2020-02-01", "2020-03-01", "2020-06-01"],
        ["2020-01-06", "2020-01-13", "2020-01-20", "2020-02-10"],
        ["2019Q4", "2020Q1", "2020Q2", "2021Q1"],
        ["2010/11", "2011/12", "2012/13", "2015/16"],
        ["2006-2010", "2011-2015", "2016-2020", "2031-2035"],
        [202011, 202012, 202101, 202104],
        [20204, 20211, 20212, 20221],
        [20201228, 20210104, 20210111, 20210201],
        ["10", "20", "30", "60"],
    ],
)
def test_periods_keep_their_gaps_however_they_are_written(spellings):
    data = PANEL.with_columns(pl.col("year").replace_strict(nested.YEARS, spellings))
    periods = assembled(data, time="year").problem.cells.periods
    assert periods.times.tolist() == [0, 1, 2, 5]
    assert periods.names == list(map(str, spellings))


def test_repeated_areas_under_a_column_of_years_are_told_of_time():
    result = spatialme.fit(nested.study(level="place"), **nested.request(), methods=["gls"])
    (notice,) = [each for each in result.warnings if each.code == "periods_not_named"]
    assert "'year'" in notice.message and "`time`" in notice.message


def test_years_of_birth_are_not_taken_for_periods():
    data = nested.study((2010,), 12, "place")
    data = data.with_columns(year=np.random.default_rng(1).integers(1940, 1990, len(data)))
    assert "periods_not_named" not in codes(spatialme.fit(data, **nested.request(), methods=["gls"]))


def test_both_slopes_are_corrected_and_their_difference_is_warned_of():
    found = fit_without_map(independent_places(within=0.5, between=1.5))["joint_ml"]
    (slopes,) = found.panel_slopes
    assert slopes.within.estimate == pytest.approx(0.5, abs=3 * slopes.within.se)
    assert slopes.between.estimate == pytest.approx(1.5, abs=3 * slopes.between.se)
    assert slopes.within.se < 0.05 and slopes.between.se < 0.07
    assert "slopes_differ" in codes(found)


def test_equal_slopes_mix_into_the_one_slope():
    found = fit_without_map(independent_places())["joint_ml"]
    (slopes,) = found.panel_slopes
    mixture = slopes.within_share * slopes.within.estimate + (1 - slopes.within_share) * slopes.between.estimate
    assert mixture == pytest.approx(found.coefficient("w").estimate, abs=0.2 * found.coefficient("w").se)
    assert "slopes_differ" not in codes(found)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_change_that_is_all_error_gives_no_slope_within_places(seed):
    result = fit_without_map(independent_places(change=0, seed=seed))
    (slopes,) = result["joint_ml"].panel_slopes
    assert slopes.within is None
    assert slopes.between.estimate == pytest.approx(1, abs=3 * slopes.between.se)
    assert "It rests on differences between places" in str(result)


def test_errors_that_periods_share_are_warned_of():
    data = independent_places(change=0.2)
    overlapping, independent = fit_without_map(data, "rolling"), fit_without_map(data)
    assert "errors_overlap" in codes(overlapping) and overlapping.recommended.label is None
    assert "errors_taken_as_independent" in codes(independent) and independent.recommended.label == "joint_ml"


def test_a_period_without_an_outcome_is_predicted_with_an_honest_error():
    data = independent_places()
    hidden = np.random.default_rng(2).random(len(data["w"])) < 0.25
    shown = data | {"outcome": np.where(hidden, np.nan, data["outcome"])}
    fields = {"outcome": "outcome", "area": "area", "time": "year", "incomplete": "keep", "methods": ["joint_ml"]}
    result = spatialme.fit(shown, error_prone=[{"column": "w", "variance": 0.5}], **fields, seed=1)
    rows = result.observations().filter(hidden)
    noise = result.fits[0].parameter("changing_residual_variance").estimate
    scores = (data["outcome"][hidden] - rows["fitted"].to_numpy()) / np.sqrt(rows["fitted_se"].to_numpy() ** 2 + noise)
    assert scores.std() == pytest.approx(1, abs=0.1)
    assert rows["period"].cast(int).to_list() == data["year"][hidden].tolist()


@pytest.mark.parametrize("fields", [{}, COUNTS])
def test_the_means_information_is_that_of_whole_evaluations(fields):
    problem = assembled(PANEL, time="year", groups=["state"], **fields).problem
    found = joint_ml._maximise(problem, joint_ml.resolve(problem, JointMl(), DEFAULT_LIMITS)).maximum
    objective, means = found.model.objective(), found.model.means.indices
    vars(objective)["shortcut"] = None
    exact = Curvature.at(objective, found.point, 1e-4).spreads()[0]
    errors = [np.linalg.norm(each[means], axis=1) for each in (found.curvature.spreads()[0], exact)]
    assert errors[0] == pytest.approx(errors[1], rel=0.01)


def test_row_order_units_and_the_first_year_change_nothing():
    moved = PANEL.with_columns(pl.col("w", "w_se") * 100, pl.col("year") * 5 - 9000, state=9 - pl.col("state"))
    moved = moved.sample(fraction=1, shuffle=True, seed=1)
    before, after = (nested.fit(each, time="year", groups=["state"], **COUNTS) for each in (PANEL, moved))
    assert 100 * np.array(numbers(after)[4:8]) == pytest.approx(numbers(before)[4:8], rel=2e-3)
    assert after.log_likelihood + len(PANEL) * np.log(100) == pytest.approx(before.log_likelihood, abs=1e-3)


def test_the_approximate_solver_gives_a_panels_dense_answer():
    dense, vecchia = (
        nested.fit(PANEL, {"name": "joint_ml", "solver": solver}, place="points", time="year").coefficient("w")
        for solver in ("dense", "vecchia")
    )
    assert vecchia.estimate == pytest.approx(dense.estimate, abs=0.05 * dense.se)
    assert vecchia.se == pytest.approx(dense.se, rel=0.02)


def test_a_panel_too_long_to_fit_is_refused_with_the_limit():
    data = independent_places(places=3000, years=40)
    with pytest.raises(spatialme.InputError, match=r"at most \d+ periods, and there are 40. Pool them") as refusal:
        spatialme.fit(
            data,
            outcome="outcome",
            error_prone=[{"column": "w", "variance": 0.5}],
            area="area",
            time="year",
            methods=["joint_ml"],
        )
    assert refusal.value.code == "too_large_for_method"


def test_a_panels_fit_tells_its_progress():
    told = []
    spatialme.fit(PANEL, **nested.request(time="year"), methods=["joint_ml"], progress=told.append)
    assert len(told) > 10 and told == sorted(told)


def test_an_interaction_with_the_time_keeps_each_periods_intercept():
    data = independent_places()
    shocks = np.array([0, 2, -1, 1])[data["year"] - 2010]
    data |= {"w": data["w"] + shocks, "outcome": data["outcome"] - shocks, "z": np.sin(np.arange(len(shocks)))}
    found = fit_without_map(data, interactions=[["z", "year"]])["joint_ml"]
    assert found.coefficient("w").estimate == pytest.approx(1, abs=3 * found.coefficient("w").se)
    assert "year[2012]" in [each.term for each in found.coefficients]


def test_a_lasting_covariate_in_a_balanced_panel_raises_no_false_alarm():
    data = independent_places(change=0, years=3)
    result = fit_without_map(data | {"w": np.repeat(data["w"][::3], 3)})
    assert "measured_once" in codes(result)
    assert codes(result["joint_ml"]) <= {"boundary_estimate"}


@pytest.mark.parametrize("is_unequal", [False, True])
def test_unequal_outcomes_are_told_from_unequal_errors(is_unequal):
    data, rng = independent_places(), np.random.default_rng(3)
    se = rng.uniform(0.1, 1, len(data["w"]))
    data |= {"w": rng.normal(data["w"], se), "se": np.sqrt(0.5 + se**2)}
    data["outcome"] = rng.normal(data["outcome"], 2 * se**2 * is_unequal)
    result = fit_without_map(data, error_prone=[{"column": "w", "se": "se", "margins": "exact"}])
    assert ("unequal_variance" in codes(result)) == is_unequal
