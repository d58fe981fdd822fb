"""The slope by spatial scale, and what would take its interval to zero."""

import pytest

import spatialme
from tests.support.data import LISTED, XY, codes, simulated

MODEL = {"outcome": "outcome", "error_prone": [{"column": "w", "se": "w_se"}], "methods": ["corrected_score"]}
GRAPH = MODEL | {"neighbours": LISTED}
DESIGN = {"n": 2500, "dependence": 0.99, "covariate_residual_variance": 1.5, "error_spread": 0.5}


@pytest.mark.parametrize("geography", [{"neighbours": LISTED}, {"location": XY}])
def test_without_confounding_every_scale_has_the_true_slope(geography):
    result = spatialme.fit(simulated("li2009", **DESIGN | {"n": 900}), **MODEL | geography)
    (found,) = result.robustness.terms
    assert [each.scale for each in found.scales] == ["broad", "middle", "fine"]
    assert found.scales[0].smallest > 10 > found.scales[1].smallest > 2
    for each in found.scales:
        assert each.estimate == pytest.approx(0.5, abs=0.7 * (each.ci_high - each.ci_low))
    assert "spatial_confounding" not in codes(result)


def test_confounding_shows_at_the_broad_scale_and_is_warned_of():
    result = spatialme.fit(simulated("li2009", **DESIGN, confounding=0.9, spatial_variance=3), **GRAPH)
    broad, middle, fine = (each.estimate for each in result.robustness.terms[0].scales)
    assert broad > middle > fine > 0.5
    assert (result.recommended.label, "spatial_confounding" in codes(result)) == ("corrected_score", True)
    assert "by spatial scale" in spatialme.render_report(result)


def test_the_confounding_stated_is_the_one_that_was_planted_where_there_is_no_effect():
    data = simulated("li2009", **DESIGN, slope=0, confounding=0.5, covariate_spatial_variance=1)
    (found,) = spatialme.fit(data, **GRAPH).robustness.terms
    # The figure is for the interval's end, and the planted 0.5 made the whole estimate.
    assert found.confounding * found.estimate / found.ci_low == pytest.approx(0.5, rel=0.25)


def test_the_error_size_stated_does_take_the_interval_to_zero():
    data = simulated("li2009", n=900, error_prone_count=2, error_spread=0.5, covariate_correlation=0.7, slope=1)
    data |= {"outcome": data["outcome"] - data["w2_true"], "w_se": 0.6 * data["w_se"], "w2_se": 0.1 * data["w2_se"]}
    fields = GRAPH | {"error_prone": [*MODEL["error_prone"], {"column": "w2", "se": "w2_se"}]}
    found = spatialme.fit(data, **fields).robustness.terms[1]
    assert found.ci_low > 0 and found.error_scale > 1

    def refitted(scale):
        scaled = data | {name: data[name] * scale**0.5 for name in ("w_se", "w2_se")}
        return spatialme.fit(scaled, **fields).fits[0].coefficient("w2")

    assert refitted(found.error_scale).ci_low == pytest.approx(0, abs=0.5 * found.se)
    for each in found.by_error_scale:
        assert each.estimate == pytest.approx(refitted(each.error_scale).estimate, abs=0.05 * found.se)


def test_with_one_covariate_a_larger_error_leaves_no_variation_before_it_leaves_no_effect():
    data = simulated("li2009", n=900, error_spread=0.5)
    result = spatialme.fit(data, **GRAPH)
    (found,) = result.robustness.terms
    # The covariate's nugget is as large as its error, and its spatial part is smaller than that between neighbours.
    assert (found.error_scale, 2 < found.largest_error_scale < 4) == (None, True)
    assert "more would leave no true variation" in result.robustness.sentences[2]


def test_an_interval_that_holds_zero_needs_nothing_to_take_it_there():
    result = spatialme.fit(simulated("li2009", n=144, slope=0, error_spread=0.5), **GRAPH)
    assert (result.robustness.terms[0].confounding, result.robustness.terms[0].error_scale) == (0, 1)
    assert "already allows no effect" in str(result)


def test_asking_for_the_confounded_fit_gives_the_slope_by_scale():
    methods = ["joint_ml", {"name": "joint_ml", "confounding": True}]
    result = spatialme.fit(simulated("li2009", n=144), **GRAPH | {"methods": methods})
    assert (len(result.fits), len(result.robustness.terms[0].scales)) == (2, 3)
