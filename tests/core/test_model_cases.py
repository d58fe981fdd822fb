"""Small data sets with a known truth, in the forms that analysts really hold."""

import polars as pl
import pytest

import spatialme
from tests.support.data import ROOT, case, codes, numbers


def slope(result, label="joint_ml", term="w"):
    return result[label].coefficient(term)


def only_guard(result):
    (warning,) = [each for each in result.warnings if each.code != "not_corrected"]
    return warning


def test_rows_of_one_area_share_its_covariate_and_its_effect():
    result = case("rows-per-area")
    assert (result.n, result.places) == (256, 64)
    assert slope(result).ci_low < 1 < slope(result).ci_high
    assert slope(result, "gls").ci_high < 0.8


@pytest.mark.parametrize("geography", [{}, {"neighbours": None, "location": {"x": "px", "y": "py"}}])
def test_equal_areas_give_the_slopes_of_their_means(geography):
    rows = pl.read_csv(ROOT / "tests/cases/models/rows-per-area.csv")
    means = rows.group_by("area").agg(pl.col("y").mean(), pl.exclude("y").first())
    result = case("rows-per-area", area="area", methods=["spatial_iv", "joint_ml"], **geography)
    of_means = spatialme.fit(means, **result.provenance.request)
    assert numbers(result["spatial_iv"])[4:] == pytest.approx(numbers(of_means["spatial_iv"])[4:], rel=1e-3)
    # The rows also say how much of the means' noise is their own, which the means alone cannot.
    assert slope(result).estimate == pytest.approx(slope(of_means).estimate, abs=0.25 * slope(result).se)


def test_people_with_their_own_addresses_are_pointed_to_area():
    warning = only_guard(case("people-in-areas", methods=["ols"]))
    assert warning.code == "shared_covariate_values"
    assert "`area`" in warning.message
    result = case("people-in-areas", area="area")
    assert codes(result) == {"method_left_out"}
    assert slope(result).estimate == pytest.approx(0.95, abs=0.02)


def test_a_ratio_of_small_counts_is_pointed_to_weights():
    unweighted, weighted = case("unequal-variance"), case("unequal-variance", weights="E")
    assert "`weights`" in next(w.message for w in unweighted.warnings if w.code == "unequal_variance")
    assert "unequal_variance" not in codes(weighted)
    assert slope(weighted).estimate == pytest.approx(0.149, abs=0.01)
    assert slope(weighted).se < slope(unweighted).se / 2


def test_areas_without_data_stay_in_the_graph_and_are_predicted():
    with pytest.raises(spatialme.InputError, match="`incomplete: keep`"):
        case("areas-without-data")
    result = case("areas-without-data", incomplete="keep")
    rows = result.observations()
    assert (result.n, result.dropped_rows, codes(result)) == (144, 0, set())
    assert rows["outcome"].null_count() == 2 * 72
    assert rows.select("fitted", "fitted_se").null_count().row(0) == (0, 0)
    errors = rows.filter(label="joint_ml").group_by(pl.col("outcome").is_null()).agg(pl.col("fitted_se").mean())
    assert errors.sort("outcome")["fitted_se"].diff()[1] > 0.1


def test_a_product_made_by_hand_is_pointed_to_interactions():
    warning = only_guard(case("interaction", methods=["ols"]))
    assert (warning.code, "`interactions`" in warning.message) == ("built_from_error_prone", True)
    product = slope(case("interaction", covariates=["z"], interactions=[["w", "z"]]), term="w:z")
    assert 0 < product.ci_low < 0.5 < product.ci_high
    assert product.estimate == pytest.approx(0.69, abs=product.se)


def test_a_modelled_exposure_is_pointed_to_berkson_error():
    warning = only_guard(case("modelled-exposure", methods=["gls"]))
    assert (warning.code, "`kind: berkson`" in warning.message) == ("error_exceeds_roughness", True)
    result = case("modelled-exposure", error_prone=[{"column": "w", "se": "se", "kind": "berkson"}])
    assert codes(result) == {"method_left_out"}
    assert slope(result).estimate == pytest.approx(1, abs=0.1)


def test_suppressed_counts_enter_as_a_range():
    result = case("suppressed-counts", suppressed={"low": 0, "high": 9})
    assert (result.n, codes(result)) == (196, {"method_left_out"})
    assert slope(result, "glm").estimate == pytest.approx(0.310, abs=1e-3)
    assert slope(result).estimate == pytest.approx(0.4, abs=0.04)


def test_integers_can_be_categories():
    fit = case("integer-categories", categories={"region": None}).fits[0]
    rows = pl.read_csv(ROOT / "tests/cases/models/integer-categories.csv")
    as_text = spatialme.fit(rows.cast({"region": pl.String}), outcome="y", covariates=["w", "region"], methods=["ols"])
    assert fit.coefficients[2].term == "region[2]"
    assert numbers(fit) == pytest.approx(numbers(as_text.fits[0]))
