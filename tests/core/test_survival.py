"""Proportional hazards, beside R's `coxph`."""

import numpy as np
import polars as pl
import pytest

import spatialme
from tests.support import nested
from tests.support.data import REFERENCE, numbers, reference

DATA = pl.read_csv(REFERENCE / "r_survival.csv")
COX = reference("r_survival.json")
CASES = {"plain": {}, "late": {"entry": "entry"}, "cohorts": {"entry": "cohort_entry"}, "coarse": {"outcome": "coarse"}}
TIMES = {"outcome": "stop", "family": "survival", "event": "event"}


def fit(data=DATA, method="glm", variance=0, **fields):
    usual = TIMES | {"error_prone": [{"column": "w", "variance": variance}], "covariates": ["z"], "seed": 1}
    return spatialme.fit(data, **usual | fields, methods=[method])


@pytest.mark.parametrize("method", ["glm", "joint_ml"])
@pytest.mark.parametrize("case", CASES)
def test_strong_effects_with_ties_and_late_entry_match_coxph(case, method):
    (found,) = fit(method=method, **CASES[case]).fits
    for (term, estimate), se in zip(COX[case]["estimate"].items(), COX[case]["se"], strict=True):
        assert found.coefficient(term).estimate == pytest.approx(
            estimate, abs=0.05 * se if case != "coarse" else 0.25 * se
        )
        assert found.coefficient(term).se == pytest.approx(se, rel=0.03)


def test_the_survival_curves_match_survfit():
    curves = fit(entry="entry").fits[0].survival_curves
    at_20 = [each.survival[np.searchsorted(each.times, 20, "right") - 1] for each in curves]
    assert at_20 == pytest.approx(COX["survival_at_20"], abs=0.01)


def test_only_the_order_of_the_times_matters():
    stretched = DATA.with_columns(pl.col("stop", "entry") ** 2 / 7).sample(fraction=1, shuffle=True, seed=1)
    before, after = (fit(each, "joint_ml", 0.2, entry="entry").fits[0] for each in (DATA, stretched))
    assert numbers(after) == pytest.approx(numbers(before), rel=1e-3)


def test_the_finding_gives_a_hazard_ratio_and_the_fitted_events_add_up():
    result = spatialme.fit(nested.study((2010,), 12, "place"), **nested.request(**TIMES))
    assert result.recommended.label == "joint_ml"
    assert "hazard ratio" in str(result)
    rows = result.observations().filter(label="glm")
    assert rows["fitted"].sum() == pytest.approx(result.events)
    assert "exceedance" not in rows.columns


def test_errors_within_areas_match_coxphs_sandwich():
    (found,) = fit(error_prone=[], covariates=["w", "z"], entry="entry", area="area").fits
    assert [found.coefficient(term).se for term in "wz"] == pytest.approx(COX["clustered"]["se"], rel=0.03)


def years_of_follow_up(people=4000, years=6, areas=150):
    """Each person has a row for each year at risk. The exposure swings nationally, and has the true slope 0.4."""
    rng = np.random.default_rng(1)
    true = 0.7 * rng.normal(size=(areas, 1)) + 0.5 * rng.normal(size=(areas, years)) + rng.normal(size=years)
    area = rng.integers(areas, size=people)
    waits = rng.exponential(size=(people, years)) / (0.08 * np.exp(0.4 * true[area]))
    person, year = np.nonzero(np.cumsum(waits < 1, axis=1) - (waits < 1) == 0)
    wait, cell = waits[person, year], (area[person], year)
    readings = {"true": true[cell], "w": rng.normal(true, 0.5)[cell]}
    return {"area": area[person], "year": year, "stop": year + np.minimum(wait, 1), "event": wait < 1} | readings


def test_periods_that_repeat_the_baseline_change_neither_the_slope_nor_the_curves():
    data, fields = years_of_follow_up(), {"error_prone": [{"column": "true", "variance": 0, "per": "row"}]}
    plain, in_periods = (
        fit(data, covariates=[], entry="year", **fields, **more).fits[0] for more in ({}, {"time": "year"})
    )
    assert numbers(in_periods)[4:8] == pytest.approx(numbers(plain)[4:8])
    assert in_periods.survival_curves[0].survival == pytest.approx(plain.survival_curves[0].survival)
    assert plain.coefficient("true").estimate == pytest.approx(0.4, abs=2 * plain.coefficient("true").se)


def test_an_exposure_that_changes_by_year_is_corrected():
    data, fields = years_of_follow_up(), {"covariates": [], "entry": "year", "time": "year", "area": "area"}
    exact = fit(data | {"w": data["true"]}, **fields).fits[0].coefficient("w")
    corrected = fit(data, "joint_ml", 0.25, **fields).fits[0].coefficient("w")
    assert corrected.estimate == pytest.approx(exact.estimate, abs=corrected.se)


def test_a_covariate_that_rises_with_the_age_at_entry_is_corrected():
    rng = np.random.default_rng(1)
    entry = rng.uniform(40, 80, 10_000)
    true = rng.normal(0.06 * (entry - 60), 0.7)
    age = np.log(np.exp(0.08 * entry) + rng.exponential(size=len(entry)) * 200 / np.exp(0.5 * true)) / 0.08
    data = {"entry": entry, "stop": np.minimum(age, entry + 10), "event": age < entry + 10, "w": rng.normal(true, 0.8)}
    slope = fit(data, "joint_ml", 0.64, covariates=[], entry="entry").fits[0].coefficient("w")
    assert slope.estimate == pytest.approx(0.5, abs=2 * slope.se)
    assert slope.se < 0.04


def test_splitting_the_follow_up_into_rows_changes_no_slope():
    whole = nested.study((2010,), 12, "place").with_columns(entry=0.0)
    early = whole.with_columns(stop=pl.min_horizontal("stop", 0.5), event=pl.col("event") * (pl.col("stop") <= 0.5))
    split = pl.concat([early, whole.filter(pl.col("stop") > 0.5).with_columns(entry=0.5)])
    before, after = (nested.fit(each, **TIMES, entry="entry", covariates=[]) for each in (whole, split))
    assert numbers(after)[4:] == pytest.approx(numbers(before)[4:], rel=2e-3)
