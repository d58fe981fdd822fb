"""The `custom` design's survey: binomial samples of a share, published with noisy margins."""

import numpy as np
import polars as pl
import pytest

import spatialme
from spatialme.errors import InputError
from tests.support.data import NY, XY, fit_one

CUSTOM = {"name": "custom", "location": XY}
SURVEY = CUSTOM | {"sample_size": 100}
WIDTH = 100


def surveyed(shares, **settings):
    """Survey a grid of 10,000 places, among which these true shares alternate."""
    rows = np.arange(WIDTH**2)
    neighbours = [str(row ^ 1) for row in rows]
    table = {"id": rows, "neighbours": neighbours, "share": np.resize(shares, len(rows))}
    design = {"name": "custom", "neighbours": {"id": "id", "column": "neighbours"}, "covariate": "share"}
    return spatialme.generate(table, design=design | settings, seed=1)


def assert_mean(values, expected):
    assert values.mean() == pytest.approx(expected, abs=4 * values.std() / np.sqrt(len(values)))


@pytest.mark.parametrize("size", [5, 110])
def test_estimates_and_published_variances_are_unbiased(size):
    for (share,), rows in surveyed([0.025, 0.4], sample_size=size, zero_se=0).group_by("w_true"):
        variance = share * (1 - share) / size
        assert_mean(rows["w"], share)
        assert_mean((rows["w"] - share) ** 2, variance)
        assert_mean(rows["w_se"] ** 2, variance)


@pytest.mark.parametrize(("settings", "freedom"), [({}, 20), ({"margin_freedom": 4}, 4)])
def test_a_margin_follows_its_own_estimate_with_chi_square_noise(settings, freedom):
    data = surveyed([0.025, 0.03], sample_size=110, **settings)
    assert np.corrcoef(data["w"] - data["w_true"], data["w_se"] ** 2)[0, 1] > 0.5
    some = data.filter(pl.col("w") > 0)
    noise = some["w_se"] ** 2 / (some["w"] * (1 - some["w"]) / 109)
    assert_mean(noise, 1)
    assert_mean((noise - 1) ** 2, 2 / freedom)


def test_a_sample_of_none_or_all_gets_the_fixed_margin():
    data = surveyed([0.0, 0.01, 1.0], sample_size=50)
    assert data.filter(pl.col("w").is_in([0.0, 1.0]))["w_se"].unique().to_list() == pytest.approx([0.5 / 50])


def test_percentages_are_the_same_survey_in_other_units():
    proportions = surveyed([0.01, 0.25], sample_size=50)
    percentages = surveyed([1, 25], sample_size=50, share_unit="percent", slope=0.02)
    for name, factor in (("w", 100), ("w_se", 100), ("w_true", 100), ("outcome", 1)):
        np.testing.assert_allclose(percentages[name], factor * proportions[name], atol=1e-9)


def test_samples_follow_the_population():
    data = spatialme.generate(NY, design=SURVEY | {"population": "POP8"}, seed=1)
    expected = np.maximum(np.round(100 * data["population"] / data["population"].mean()), 2)
    assert data["sample_size"].to_list() == expected.tolist()
    counts = (data["w"] * data["sample_size"]).to_numpy()
    assert counts == pytest.approx(counts.round())


@pytest.mark.parametrize(("settings", "mean"), [({}, 0.1), ({"share_unit": "percent", "share_mean": 2.5}, 2.5)])
def test_a_drawn_share_has_the_mean_asked_for_and_drives_the_outcome(settings, mean):
    design = SURVEY | settings | {"spatial_variance": 0, "residual_variance": 0}
    data = spatialme.generate(NY, design=design, seed=1)
    assert data["w_true"].mean() == pytest.approx(mean)
    assert 0 < data["w_true"].min() < mean / 2
    np.testing.assert_allclose(data["outcome"], 1 + 2 * data["w_true"])


@pytest.mark.parametrize(
    ("settings", "fields"),
    [
        ({"confounding": 0.3}, {}),
        ({"family": "poisson"}, {"family": "poisson", "expected": "expected"}),
        ({"family": "binomial"}, {"family": "binomial", "trials": "trials"}),
        ({"rows_per_area": 2, "missing_covariate": 0.2}, {"area": "id", "incomplete": "keep"}),
    ],
)
def test_a_study_is_given_the_published_margins(settings, fields):
    table = pl.read_csv(NY)[:80]
    design = SURVEY | settings
    study = spatialme.simulate(table, design=design, methods=["joint_ml"], replicates=1, seed=1).cells[0]["joint_ml"]
    data = spatialme.generate(table, design=design, seed=1)
    fit = fit_one(data, "joint_ml", error_prone=[{"column": "w", "se": "w_se"}], **fields)
    assert study.coefficient("w").mean == pytest.approx(fit.coefficient("w").estimate, abs=0.01)
    assert [row.name for row in study.parameters if row.truth is not None and row.name.startswith("covariate_")] == []
    assert study.parameter("error_variance").truth is None


@pytest.mark.parametrize(("family", "slope", "true_variance"), [("gaussian", 1, 0.5), ("poisson", 0.1, None)])
def test_the_corrected_score_is_told_the_margins_and_recovers_the_slope(family, slope, true_variance):
    share = {"share_unit": "percent", "share_mean": 8, "covariate_spatial_variance": 0.3}
    design = SURVEY | share | {"family": family, "slope": slope, "covariate_residual_variance": 0.2}
    result = spatialme.simulate(NY, design=design, methods=["corrected_score"], replicates=12, seed=1)
    method = result.cells[0]["corrected_score"]
    row = method.coefficient("w")
    assert row.count == 12
    assert abs(row.bias) <= 3 * row.monte_carlo_se < slope / 2
    assert method.parameter("spatial_variance").truth == true_variance


@pytest.mark.parametrize(
    ("settings", "words"),
    [({"covariate": "PCTAGE65P"}, "the column PCTAGE65P"), ({}, "a share with a mean of 0.1, whose log odds")],
)
def test_the_result_describes_the_survey_and_can_be_repeated(settings, words):
    request = {"methods": ["ols"], "replicates": 2, "seed": 1}
    result = spatialme.simulate(NY, design=SURVEY | settings, **request)
    design = result.cells[0].design
    assert (design["margin_freedom"], "error_variance" in design) == (20, False)
    assert spatialme.simulate(NY, design=design, **request).cells == result.cells
    assert spatialme.simulate(NY, **result.provenance.request).cells == result.cells
    report = spatialme.render_report(result)
    assert words in report
    assert "from a sample of 100 in each place" in report
    assert "error has a variance" not in report


@pytest.mark.parametrize(
    ("design", "words"),
    [
        (CUSTOM | {"share_mean": 0.1}, "give its `sample_size` too"),
        (SURVEY | {"sample_size": 1}, "greater than or equal to 2"),
        (SURVEY | {"error_variance": 0.2}, "remove `error_variance`"),
        (SURVEY | {"error_kind": "berkson"}, "remove `error_kind`"),
        (SURVEY | {"repeats": 2}, "remove `repeats`"),
        (SURVEY | {"kriged_from": 0.5}, "remove `kriged_from`"),
        (SURVEY | {"error_prone_count": 2}, "remove `error_prone_count`"),
        (SURVEY | {"covariate_shape": "bumps"}, "remove `covariate_shape`"),
        (SURVEY | {"covariate_mean": 0.2}, "give `share_mean`"),
        (SURVEY | {"covariate_spatial_variance": 0}, "must differ between places"),
        (SURVEY | {"share_mean": 8}, "`share_unit: percent`"),
        (SURVEY | {"covariate": "PCTAGE65P", "share_mean": 0.2}, "remove `share_mean`"),
        (SURVEY | {"covariate": "POP8"}, "outside 0 to 1 .*`share_unit: percent`"),
        (SURVEY | {"covariate": "POP8", "share_unit": "percent"}, "outside 0 to 100"),
    ],
)
def test_a_survey_that_makes_no_sense_is_refused_with_the_remedy(design, words):
    with pytest.raises(InputError, match=words):
        spatialme.generate(NY, design=design)
