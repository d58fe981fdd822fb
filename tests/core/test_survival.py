"""Proportional hazards, beside R's `coxph`."""

import numpy as np
import polars as pl
import pytest

import spatialme
from tests.support import nested
from tests.support.data import REFERENCE, numbers, reference

DATA = pl.read_csv(REFERENCE / "r_survival.csv")
COX = reference("r_survival.json")
CASES = {"plain": {}, "late": {"entry": "entry"}, "coarse": {"outcome": "coarse"}}
TIMES = {"outcome": "stop", "family": "survival", "event": "event"}


def fit(data=DATA, method="glm", variance=0, **fields):
    usual = TIMES | {"error_prone": [{"column": "w", "variance": variance}], "covariates": ["z"], "seed": 1}
    return spatialme.fit(data, **usual | fields, methods=[method])


@pytest.mark.parametrize("method", ["glm", "joint_ml"])
@pytest.mark.parametrize("case", CASES)
def test_strong_effects_with_ties_and_late_entry_match_coxph(case, method):
    (found,) = fit(method=method, **CASES[case]).fits
    for (term, estimate), se in zip(COX[case]["estimate"].items(), COX[case]["se"], strict=True):
        assert found.coefficient(term).estimate == pytest.approx(estimate, abs=0.25 * se)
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
