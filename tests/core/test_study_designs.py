"""Periods, groups, a row's own covariate and times to an event work with the rest of the product."""

import polars as pl
import pytest

import spatialme
from tests.support import nested
from tests.support.data import LISTED, codes, fit_one, simulated

TIMES = {"outcome": "stop", "family": "survival", "event": "event"}
# For each, how its data are made and the fields that fit them.
STUDIES = {
    "time": ({"years": (2010, 2011, 2012)}, {"time": "year"}),
    "groups": ({"years": (2010,), "level": "place", "people": 6}, {"groups": ["state", "clinic"]}),
    "per row": ({"years": (2010,), "level": "row", "people": 6}, {"per": "row"}),
    "survival": ({"years": (2010,), "level": "place", "people": 12}, TIMES),
}
each_study = pytest.mark.parametrize("name", STUDIES)


def study(name):
    design, fields = STUDIES[name]
    return nested.study(**design), nested.request(**fields)


def with_error(request, **account):
    return request | {"error_prone": [{"column": "w", "per": request["error_prone"][0]["per"], **account}]}


@each_study
def test_a_surveys_margins_get_the_joint_fit_that_allows_for_them(name):
    data, request = study(name)
    result = spatialme.fit(data, **with_error(request, se="w_se"))
    assert result.recommended.label == "joint_ml_margins"
    assert "failed" not in [fit.status for fit in result.fits]
    assert "method_left_out" in codes(result)
    ours, exact = (result[label].coefficient("w") for label in ("joint_ml_margins", "joint_ml"))
    assert ours.estimate == pytest.approx(exact.estimate, abs=0.5 * exact.se)


@each_study
def test_a_greater_error_gives_a_steeper_slope(name):
    data, request = study(name)
    result = spatialme.sensitivity(data, **with_error(request), error_variances=[0, 0.15, 0.3], methods=["joint_ml"])
    slopes = [point.fits[0].coefficient("w").estimate for point in result.points]
    assert 0 < slopes[0] < slopes[1] < slopes[2]


@pytest.mark.study
@pytest.mark.parametrize(
    ("design", "fields"),
    [
        ({"periods": 2}, {"time": "period"}),
        ({"rows_per_area": 3, "nested_groups": 10, "crossed_groups": 6}, {"groups": ["nested_group", "crossed_group"]}),
        ({"rows_per_area": 3, "per": "row"}, {}),
    ],
)
def test_the_bootstrap_agrees_with_the_standard_error(design, fields):
    error_prone = [{"column": "w", "se": "w_se", "per": design.get("per", "place")}]
    method = {"name": "joint_ml", "bootstrap": 40}
    data = simulated("li2009", n=100, **design)
    fit = fit_one(data, method, error_prone=error_prone, location=None, neighbours=LISTED, **fields)
    assert fit.coefficient("w").bootstrap_se == pytest.approx(fit.coefficient("w").se, rel=0.35)


def test_rows_at_one_location_are_one_place_of_a_panel():
    data = nested.study()
    named = nested.fit(data, place="points", time="year")
    implied = nested.fit(data, place="points", time="year", area=None)
    assert implied.log_likelihood == pytest.approx(named.log_likelihood, abs=1e-4)


def test_groups_that_are_the_areas_give_the_areas_fit():
    data = nested.study((2010,), 6, "place")
    as_areas = nested.fit(data, place="no map").coefficient("w")
    as_groups = nested.fit(data.with_columns(same=pl.col("area")), place="no map", groups=["same"]).coefficient("w")
    assert (as_groups.estimate, as_groups.se) == pytest.approx((as_areas.estimate, as_areas.se), rel=2e-3)
