"""`spatial_iv` adds up binomial rows that are too small to estimate their own odds."""

from itertools import product

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import spatialme
from spatialme.estimators.spatial_iv import pooling
from spatialme.problem.assembly import assemble
from spatialme.requests.fit import FitSpec
from tests.support.data import MODEL, data_file, fit_one, numbers

BINARY = {"family": "binomial", "area": "village"}
GAMBIA = BINARY | {"outcome": "pos", "error_prone": ["green"]}
SLOPE, AGE_SLOPE = 0.5, 0.8


def children(seed, villages=100, small=10):
    """Draw children in villages, of which `small` have 8. A child's age is a strong predictor."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(size=(villages, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    true, field = (np.linalg.cholesky(np.exp(-distances / 0.4)) @ rng.normal(size=(villages, 2))).T
    true = (true - true.mean()) / true.std()
    effect = 0.2 * field + 0.15 * rng.normal(size=villages)
    measured = true + np.sqrt(0.4) * rng.normal(size=villages)
    village = np.repeat(np.arange(villages), np.r_[np.full(small, 8), rng.integers(15, 50, villages - small)])
    age = rng.normal(size=len(village))
    outcome = rng.binomial(1, expit(-0.8 + (SLOPE * true + effect)[village] + AGE_SLOPE * age))
    places = {"village": village, "x": points[village, 0], "y": points[village, 1], "w": measured[village]}
    return places | {"age": age, "outcome": outcome}


def pooled(data, **fields):
    return pooling.pooled(assemble(spatialme.read_table(data), FitSpec(**MODEL | BINARY | fields)).problem)


def test_children_give_the_slope_of_their_villages_totals():
    data = pl.DataFrame(children(1))
    totals = data.group_by("village", "x", "y", "w", maintain_order=True).agg(pl.sum("outcome"), trials=pl.len())
    rows = fit_one(data, "spatial_iv", **BINARY).coefficient("w")
    villages = fit_one(totals, "spatial_iv", family="binomial", trials="trials").coefficient("w")
    assert rows.estimate == pytest.approx(villages.estimate, abs=0.05 * villages.se)


def test_a_binary_covariate_gets_the_mantel_haenszel_odds_ratio():
    data = children(2)
    data["old"] = old = 1.0 * (data["age"] > 0)
    village, events = data["village"], data["outcome"]
    cell = {(y, h): np.bincount(village, (events == y) & (old == h)) for y, h in product((0, 1), repeat=2)}
    sizes = np.bincount(village)
    ratio = np.sum(cell[1, 1] * cell[0, 0] / sizes) / np.sum(cell[1, 0] * cell[0, 1] / sizes)
    centred = old - (np.bincount(village, old) / sizes)[village]
    assert np.sort(pooled(data, covariates=["old"]).offsets) == pytest.approx(np.sort(np.log(ratio) * centred))


def test_a_childs_covariate_may_have_any_units():
    data = children(3)
    plain = fit_one(data, "spatial_iv", **BINARY, covariates=["age"])
    in_days = fit_one(data | {"age": 1e4 + 365 * data["age"]}, "spatial_iv", **BINARY, covariates=["age"])
    assert numbers(in_days)[4:8] == pytest.approx(numbers(plain)[4:8], rel=1e-3)


def test_a_covariate_that_separates_events_within_villages_is_not_identified():
    data = children(4)
    data["treated"] = 1.0 * ((data["age"] > 1) & (data["outcome"] == 0))
    with pytest.raises(spatialme.SpatialMeError, match="within areas"):
        pooled(data, covariates=["treated"])


def test_a_few_small_villages_are_accepted_even_if_all_events_and_most_are_not():
    data = children(5)
    data["outcome"][data["village"] < 3] = 1
    assert fit_one(data, "spatial_iv", **BINARY).status == "ok"
    with pytest.raises(spatialme.InputError, match="Use larger areas"):
        fit_one(children(5, small=60), "spatial_iv", **BINARY)


def test_binary_rows_can_be_bootstrapped():
    fit = fit_one(children(6, villages=60), {"name": "spatial_iv", "bootstrap": 20}, **BINARY, covariates=["age"])
    slope = fit.coefficient("w")
    assert 0.5 < slope.bootstrap_se / slope.se < 2


@pytest.mark.parametrize("covariates", [[], ["age", "netuse", "treated", "phc"]])
def test_gambias_children_are_added_up_by_village(covariates):
    result = spatialme.fit(data_file("studies/gambia.csv"), **MODEL | GAMBIA, covariates=covariates)
    fit, naive = result["spatial_iv"], result["glmm"]
    assert fit.status == "ok"
    for term in covariates[:2]:
        row = naive.coefficient(term)
        assert fit.coefficient(term).estimate == pytest.approx(row.estimate, abs=row.se)
        assert fit.coefficient(term).se == pytest.approx(row.se, rel=0.2)


@pytest.mark.study
def test_the_slopes_of_binary_rows_are_about_unbiased_and_their_intervals_cover():
    fits = [fit_one(children(seed), "spatial_iv", **BINARY, covariates=["age"]) for seed in range(100)]
    fits = [fit for fit in fits if fit.status == "ok"]
    assert len(fits) >= 97
    for term, truth in {"w": SLOPE, "age": AGE_SLOPE}.items():
        rows = [fit.coefficient(term) for fit in fits]
        covered = [(row.ci_low or -np.inf) < truth < (row.ci_high or np.inf) for row in rows]
        assert np.median([row.estimate for row in rows]) == pytest.approx(truth, rel=0.07)
        assert np.mean(covered) >= 0.9
