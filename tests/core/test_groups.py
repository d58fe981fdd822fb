"""Covariates that a group's rows share."""

import numpy as np
import pytest
from scipy import stats

import spatialme
from tests.support.data import codes

STATES, PEOPLE, VISITS = 12, 10, 4
VISIT = np.tile(np.arange(VISITS), STATES * PEOPLE)
PERSON = np.repeat(np.arange(STATES * PEOPLE), VISITS)
STATE = PERSON // PEOPLE
KEYS = {"state": STATE, "person": PERSON, "visit": VISIT}


def fit(unit, per="place", step=1e-6, **fields):
    """Each `unit` has one true value and one reading, which is rounded to the `step`."""
    rng = np.random.default_rng(1)
    true = (rng.normal(size=unit.max() + 1) * 0.5)[unit] + rng.normal(size=STATES)[STATE]
    reading = np.round((true + rng.normal(0, 0.5, unit.max() + 1)[unit]) / step) * step
    data = KEYS | {"w": reading, "outcome": rng.normal(true)}
    error_prone = [{"column": "w", "variance": 0.25, "per": per}]
    return spatialme.fit(data, outcome="outcome", error_prone=error_prone, methods=["joint_ml"], seed=1, **fields)


IN_PANEL = {"area": "person", "time": "visit"}
COPIES = {
    "a state's value": (STATE, {"groups": ["state"]}, "shared_covariate_values", "'state'"),
    "a state's yearly value": (
        STATE * VISITS + VISIT,
        IN_PANEL | {"groups": ["state"]},
        "shared_covariate_values",
        "'state'",
    ),
    "a person's first reading": (
        PERSON,
        {"area": "state", "groups": ["person"], "time": "visit", "per": "row"},
        "shared_covariate_values",
        "'person'",
    ),
    "an area's value": (PERSON, {"area": "person", "per": "row"}, "shared_covariate_values", "Remove `per: row`"),
    "a census": (PERSON * 2 + VISIT // 2, IN_PANEL, "errors_overlap", "carried forward"),
}


@pytest.mark.parametrize("name", COPIES)
def test_copies_of_one_reading_are_warned_of(name):
    unit, fields, code, words = COPIES[name]
    result = fit(unit, **fields)
    assert [each.code for each in result.warnings if words in each.message] == [code]
    assert result.recommended.label is None


def test_the_remedy_for_a_persons_copied_reading_gives_the_true_slope():
    result = fit(PERSON, **IN_PANEL, groups=["state"])
    slope = result[result.recommended.label].coefficient("w")
    assert slope.ci_low < 1 < slope.ci_high


@pytest.mark.parametrize("step", [0.1, 1, 2])
def test_rounded_readings_are_not_taken_for_copies(step):
    result = fit(np.arange(len(VISIT)), step=step, **IN_PANEL, groups=["state"])
    assert not codes(result) & {"shared_covariate_values", "errors_overlap"}


@pytest.mark.parametrize("method", ["gls", "joint_ml"])
def test_a_groups_covariate_has_the_exact_interval_of_the_groups_means(method):
    rng = np.random.default_rng(1)
    policy = rng.normal(size=STATES)
    outcome = rng.normal((policy + rng.normal(size=STATES))[STATE])
    # This covariate has the same mean in every state, and no effect.
    data = {"state": STATE, "policy": policy[STATE], "outcome": outcome, "w": np.sin(np.arange(len(STATE)) % 40)}
    fields = {"error_prone": [{"column": "w", "variance": 0.01}], "covariates": ["policy"], "groups": ["state"]}
    found = spatialme.fit(data, outcome="outcome", **fields, methods=[method], seed=1).fits[0].coefficient("policy")
    line = stats.linregress(policy, outcome.reshape(STATES, -1).mean(axis=1))
    width = stats.t.ppf(0.975, STATES - 2) * line.stderr
    assert (found.ci_low, found.ci_high) == pytest.approx((line.slope - width, line.slope + width), abs=0.01 * width)
