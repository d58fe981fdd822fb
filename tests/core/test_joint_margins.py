"""A survey's margins in the joint model."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import spatialme
from benchmarks.validation.survey_worlds import World
from spatialme.estimators import joint_ml
from spatialme.joint import propagation
from spatialme.problem.assembly import assemble
from spatialme.requests.fit import FitSpec
from spatialme.requests.methods import JointMl
from tests.support import dense
from tests.support.data import LISTED, MODEL, codes, fit_one, numbers, simulated

CORRECTED = {"name": "joint_ml", "estimated_margins": True}
FIELDS = {"location": None, "neighbours": LISTED, "error_prone": [{"column": "w", "se": "w_se"}]}


def test_for_a_gaussian_outcome_the_estimate_maximises_the_literal_corrected_likelihood():
    data, n = simulated("li2009", n=64, error_spread=1, residual_variance=1, seed=2), 64
    fit = fit_one(data, CORRECTED | {"dependence": 0.8}, **FIELDS)
    names = ["spatial_variance", "residual_variance", "covariate_spatial_variance", "covariate_residual_variance"]
    found = [fit.parameter(name).estimate for name in [*names, "covariate_mean"]]
    found = np.array([*found, *(row.estimate for row in fit.coefficients)])
    shape, variances = dense.car(dense.adjacency(data), 0.8), data["w_se"] ** 2

    def corrected(values):
        spatial, nugget, x_spatial, x_nugget, x_mean, intercept, slope = values
        matrix = np.kron(np.outer([slope, 1], [slope, 1]), x_spatial * shape + x_nugget * np.eye(n))
        matrix[:n, :n] += spatial * shape + nugget * np.eye(n)
        matrix[n:, n:] += variances.mean() * np.eye(n)
        mean = np.repeat([intercept + slope * x_mean, x_mean], n)
        plain = stats.multivariate_normal(mean, matrix).logpdf(np.r_[data["outcome"], data["w"]])
        return plain + (variances - variances.mean()) @ np.linalg.inv(matrix).diagonal()[n:] / 2

    gradient = np.array([corrected(found + step) - corrected(found - step) for step in 1e-5 * np.eye(7)]) / 2e-5
    assert gradient[found != 0] == pytest.approx(0, abs=0.01)
    assert (gradient[found == 0] < 0).all()
    assert fit.log_likelihood is None


def test_for_counts_the_corrected_gradient_matches_finite_differences(monkeypatch):
    monkeypatch.setattr(propagation, "_SEARCH_ERROR", 1e-5)
    data = simulated("li2009", n=36, error_spread=1, family="poisson")
    spec = FitSpec(**MODEL | FIELDS, family="poisson", expected="expected")
    options = JointMl(covariance="car", estimated_margins=True, covariate_skew=True)
    maximum = joint_ml._maximise(assemble(spatialme.read_table(data), spec).problem, options).maximum
    point = maximum.point.vector + 0.1
    gradient = maximum.model.evaluate(point, None, 1e-12).gradient
    for direction in np.random.default_rng(1).uniform(-1, 1, (3, len(point))):
        above, below = (maximum.model.evaluate(point + step * direction, None, 1e-12) for step in (1e-4, -1e-4))
        assert direction @ gradient == pytest.approx((above.log_likelihood - below.log_likelihood) / 2e-4, abs=0.03)


def suppressed(family="poisson", **fields):
    world = World("suppressed, in the joint model", mean_share=0.2, family="poisson")
    data = world.data("NC", 1).with_columns(pl.when(pl.col("outcome") >= 10).then("outcome"))
    request = world.request("NC") | {"family": family, "suppressed": {"low": 0, "high": 9, "blank": True}}
    return data, request | fields


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_with_suppressed_counts_the_recommended_fit_allows_for_the_margins(family):
    data, request = suppressed(family)
    result = spatialme.fit(data, **request)
    assert result.fits[-1].label == result.recommended.label == "joint_ml_margins"
    assert "margins_follow_estimate" in codes(result["joint_ml"]) - codes(result["joint_ml_margins"])
    stated = [{"column": "w", "se": "w_se", "margins": "estimated"}]
    (named,) = spatialme.fit(data, **request | {"error_prone": stated}, methods=["joint_ml"]).fits
    assert numbers(named) == pytest.approx(numbers(result["joint_ml_margins"]))


def test_a_sensitivity_analysis_passes_through_the_fit_with_margins():
    data, request = suppressed(methods=[CORRECTED])
    points = spatialme.sensitivity(data, **request, error_scales=[0, 1]).points
    without, stated = (point.fits[0].coefficient("w").estimate for point in points)
    assert without < stated == pytest.approx(spatialme.fit(data, **request).fits[0].coefficient("w").estimate)


@pytest.mark.parametrize(
    ("options", "words"), [({"confounding": True}, "both `confounding`"), ({"estimated_margins": False}, "contradicts")]
)
def test_options_that_would_ignore_estimated_margins_are_refused(options, words):
    stated = FIELDS | {"error_prone": [{"column": "w", "se": "w_se", "margins": "estimated"}]}
    with pytest.raises(spatialme.InputError, match=words):
        fit_one(simulated("li2009", n=64, error_spread=1), {"name": "joint_ml"} | options, **stated)


def surveyed(n=600, seed=1):
    """The places of `group` have far larger errors than the others, as rural tracts do."""
    rng = np.random.default_rng(seed)
    true, group = rng.normal(size=n), (rng.random(n) < 0.15).astype(float)
    se = np.where(group, 1.0, 0.3) * np.sqrt(rng.chisquare(20, n) / 20)
    columns = {"w": true + se * rng.normal(size=n), "w_se": se, "group": group}
    counts = rng.poisson(10 * np.exp(0.5 * true + 0.2 * rng.normal(size=n)))
    return pl.DataFrame(columns | {"outcome": true + 0.3 * rng.normal(size=n), "count": counts, "expected": 10.0})


UNMAPPED = {"location": None, "error_prone": [{"column": "w", "se": "w_se"}], "covariates": ["group"]}


def test_every_coefficient_has_the_standard_error_of_fullers_sandwich():
    data = surveyed()
    design = np.column_stack([np.ones(len(data)), data["w"], data["group"]])
    errors = np.zeros((len(data), 3, 3))
    errors[:, 1, 1] = data["w_se"] ** 2
    bread = np.linalg.inv(design.T @ design - errors.sum(axis=0))
    estimates = bread @ design.T @ data["outcome"].to_numpy()
    scores = design * (data["outcome"].to_numpy() - design @ estimates)[:, None] + errors @ estimates
    fit = fit_one(data, CORRECTED, **UNMAPPED)
    ours = [fit.coefficient(term).se for term in ("w", "group")]
    assert ours == pytest.approx(np.linalg.norm(scores @ bread, axis=0)[1:], rel=0.02)


def test_row_order_and_units_leave_the_sandwich_alone():
    data = surveyed()
    other = data.sample(fraction=1, shuffle=True, seed=1).with_columns(pl.col("w", "w_se", "outcome") * 1e4)
    first, second = (fit_one(each, CORRECTED, **UNMAPPED).coefficient("w").se for each in (data, other))
    assert first == pytest.approx(second, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_sandwich_for_counts_does_not_depend_on_the_quadrature(seed, monkeypatch):
    data, fields = surveyed(200, seed), UNMAPPED | {"outcome": "count", "family": "poisson", "expected": "expected"}
    usual = fit_one(data, CORRECTED, **fields).coefficient("w").se
    monkeypatch.setattr(propagation, "_SEARCH_ERROR", 1e-5)
    assert usual == pytest.approx(fit_one(data, CORRECTED, **fields).coefficient("w").se, rel=0.02)


def test_one_gross_margin_does_not_move_the_slope():
    data = surveyed()
    gross = data.with_columns(data["w_se"].clone().scatter(0, 12.0))
    before, after = (fit_one(each, CORRECTED, **UNMAPPED) for each in (data, gross))
    assert after.coefficient("w").estimate == pytest.approx(before.coefficient("w").estimate, abs=0.01)
    assert "imprecise_readings" in codes(after) - codes(before)
