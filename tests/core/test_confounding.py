import numpy as np
import pytest

import spatialme
from tests.support.data import LISTED, MODEL, XY, codes, fit_one, numbers, simulated

GRAPH = {"location": None, "neighbours": LISTED, "error_prone": [{"column": "w", "se": "w_se"}]}
CONFOUNDED = {"name": "joint_ml", "confounding": True}
DESIGN = {"slope": 1, "dependence": 0.99, "covariate_spatial_variance": 2, "covariate_residual_variance": 1.5}


def test_confounding_misleads_the_correction_and_the_confounded_fit_says_so():
    result = spatialme.fit(simulated("li2009", n=2500, **DESIGN, confounding=0.8), **MODEL | GRAPH)
    assert [fit.label for fit in result.fits] == [
        "ols",
        "gls",
        "spatial_iv",
        "joint_ml",
        "joint_ml_confounded",
        "corrected_score",
    ]
    plain, confounded = result["joint_ml"], result["joint_ml_confounded"]
    assert plain.coefficient("w").ci_low > 1
    assert confounded.coefficient("w").estimate == pytest.approx(1, abs=3 * confounded.coefficient("w").se)
    strength = confounded.parameter("confounding")
    assert strength.estimate == pytest.approx(0.8 * 0.5**0.5, abs=3 * strength.se)
    assert "spatial_confounding" in codes(result) & codes(confounded)
    assert all(
        "error variance" in each.message for _, each in result.all_warnings() if each.code == "spatial_confounding"
    )


@pytest.mark.study
def test_without_confounding_the_test_seldom_rejects():
    fits = [fit_one(simulated("li2009", n=225, **DESIGN, seed=seed), CONFOUNDED, **GRAPH) for seed in range(30)]
    assert sum("spatial_confounding" in codes(fit) for fit in fits) <= 1
    assert 0.3 < np.mean([fit.diagnostics.confounding_p_value for fit in fits if fit.status == "ok"]) < 0.7


@pytest.mark.parametrize(
    ("design", "fields"),
    [
        ({"name": "li2009", "n": 225, "covariate_residual_variance": 0}, GRAPH),
        ({"name": "huque2016", "n": 120}, {"location": XY}),
    ],
)
def test_a_covariate_without_a_nugget_gives_no_confident_slope(design, fields):
    for seed in range(10):
        fit = fit_one(simulated(**design, seed=seed), CONFOUNDED, **fields | {"error_prone": GRAPH["error_prone"]})
        assert codes(fit) & {"not_identified", "weak_identification"}


def test_a_sensitivity_analysis_is_the_route_when_the_error_is_unknown():
    data = simulated("li2009", **DESIGN, confounding=0.5)
    fields = MODEL | GRAPH | {"error_prone": ["w"], "methods": [CONFOUNDED]}
    low, true = (point.fits[0] for point in spatialme.sensitivity(data, **fields, error_variances=[0.1, 0.5]).points)
    assert numbers(true) == pytest.approx(numbers(fit_one(data, CONFOUNDED, **GRAPH)), rel=1e-4)
    assert low.coefficient("w").estimate < true.coefficient("w").estimate


def test_units_do_not_matter():
    data = simulated("li2009", **DESIGN, confounding=0.5)
    scaled = data | {"w": 100 * data["w"] + 7, "w_se": 100 * data["w_se"], "outcome": data["outcome"] / 3}
    plain, moved = (fit_one(each, CONFOUNDED, **GRAPH) for each in (data, scaled))
    assert np.multiply(numbers(moved)[4:], 300) == pytest.approx(numbers(plain)[4:], rel=1e-3)
    assert 300 * moved.parameter("confounding").estimate == pytest.approx(
        plain.parameter("confounding").estimate, rel=1e-3
    )
