"""The overdispersed families, in every method that takes counts."""

import html

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize

import spatialme
from spatialme.analyses import dispatch
from spatialme.families import FAMILIES
from spatialme.regression.dispersion import within_places
from spatialme.regression.families import Counts
from spatialme.requests.families import LISTINGS, kind_of, plain_family
from tests.support.data import LISTED, codes, data_file, reference
from tests.support.families import IN_SCIPY

OVERDISPERSED = [name for name, each in LISTINGS.items() if each.is_overdispersed]
each_family = pytest.mark.parametrize("family", OVERDISPERSED)
KNOWN = {"error_prone": [{"column": "w", "se": "w_se"}], "neighbours": LISTED}
SMALL = {"low": 1, "high": 5}
BOOTSTRAPS = [("glm", 1), ("corrected_score", 1), ("corrected_score", 4)]
R = reference("r_negative_binomial.json")["fits"]
GLASGOW = {"outcome": "observed", "expected": "expected", "covariates": ["pm10", "jsa", "price"]}
YEARS = {"covariates": [*GLASGOW["covariates"], "year"], "categories": {"year": 2007}}
PENN = {
    "outcome": "cases",
    "expected": "population",
    "covariates": ["smoking", "race", "gender", "age"],
    "categories": {"race": "o", "gender": "f", "age": "40.59"},
}
NYC = {
    "outcome": "injuries",
    "expected": "youth_pop",
    "covariates": ["pct_other_commute", "log(income)", "log(traffic)", "fragmentation"],
}
STUDIES = {
    "glasgow_panel/negbin": GLASGOW,
    "glasgow_panel/negbin_zone": GLASGOW | {"area": "id"},
    "glasgow_panel/negbin_zone_year_fixed": GLASGOW | YEARS | {"area": "id"},
    "penn_lung/negbin": PENN,
    "penn_lung/negbin_county": PENN | {"area": "id"},
    "cbpp/negbin": {"outcome": "incidence", "expected": "size", "covariates": ["period"], "categories": {"period": 1}},
    "us_county_mortality/negbin_female": {"outcome": "deaths_female", "expected": "pop_female", "covariates": ["ice"]},
    "us_county_mortality/negbin_male": {"outcome": "deaths_male", "expected": "pop_male", "covariates": ["ice"]},
    "nyc_pedestrians/negbin": NYC,
    "nyc_pedestrians/negbin_glmmtmb": NYC,
}


def generated(family, seed=1, **design):
    usual = {"name": "li2009", "n": 100, "covariance": "car", "intercept": -0.7, "slope": 0.4, "dispersion": 0.3}
    variances = {"spatial_variance": 0.1, "residual_variance": 0.02}
    return spatialme.generate(design=usual | variances | {"family": family} | design, seed=seed)


def model(family):
    return {"outcome": "outcome", "family": family, kind_of(family).exposure: kind_of(family).exposure, "seed": 1}


def glm(data, family, **fields):
    return spatialme.fit(data, **model(family) | {"covariates": ["w"], "methods": ["glm"]} | fields).fits[0]


def dispersion_of(fit):
    return next(each for each in fit.parameters if each.name == "dispersion")


def study(name):
    data = pl.read_csv(data_file(f"studies/{name}.csv"), infer_schema_length=None)
    if name == "nyc_pedestrians":
        return data.with_columns(pl.col(each).log().alias(f"log({each})") for each in ("income", "traffic"))
    return data.filter(pl.col("population") > 0) if name == "penn_lung" else data


@pytest.mark.parametrize("name", STUDIES)
def test_the_negative_binomial_matches_r_on_published_studies(name):
    fields, peer = STUDIES[name], R[name]
    method = "glmm" if "area" in fields else "glm"
    fit = spatialme.fit(study(name.partition("/")[0]), family="negative_binomial", methods=[method], **fields).fits[0]
    found = {row.term.replace("[", "").replace("]", ""): row for row in fit.coefficients}
    for term, estimate in peer["estimate"].items():
        row = found[term.replace("factor(year)", "year").replace("factor(period)", "period")]
        assert row.estimate == pytest.approx(estimate, abs=(0.1 if method == "glmm" else 1e-4) * peer["se"][term])
        # glm.nb's errors come from the expected information, with theta held fixed.
        assert row.se == pytest.approx(peer["se"][term], rel=0.02 if "glmmTMB" in peer["call"] else 0.1)
    assert dispersion_of(fit).estimate == pytest.approx(1 / peer["theta"], abs=0.1 * dispersion_of(fit).se)
    assert fit.log_likelihood == pytest.approx(peer["loglik"], abs=0.2 if method == "glmm" else 1e-4)


def scipys_log_likelihoods(family, data):
    """Return each row's log-likelihood, as a function of the intercept, the slope and the dispersion."""
    size, w = data[kind_of(family).exposure].to_numpy(), data["w"].to_numpy()
    y = data["outcome"].cast(pl.Float64, strict=False).to_numpy()

    def rows(point):
        peer = IN_SCIPY[family](size, point[0] + point[1] * w, point[2])
        in_range = sum(peer.pmf(count) for count in range(SMALL["low"], SMALL["high"] + 1))
        return np.where(np.isnan(y), np.log(in_range + 1e-300), peer.logpmf(np.nan_to_num(y)))

    return rows


def jacobian(function, point):
    return np.array([(function(point + step) - function(point - step)) / 2e-3 for step in 1e-3 * np.eye(len(point))])


@pytest.mark.parametrize("family", [name for name in OVERDISPERSED if name in IN_SCIPY])
@pytest.mark.parametrize("design", [{}, {"suppressed": SMALL}, {"dispersion": 3, "slope": 1.5}, {"rows_per_area": 3}])
def test_glm_is_the_direct_maximum_with_its_observed_information(family, design):
    data = generated(family, **design)
    area = "id" if "rows_per_area" in design else None
    fit = glm(data, family, suppressed=design.get("suppressed"), area=area)
    rows = scipys_log_likelihoods(family, data)
    bounds = [(None, None), (None, None), (1e-3, None)]
    best = minimize(lambda at: -rows(at).sum(), [0, 0, 1], method="Nelder-Mead", bounds=bounds, tol=1e-8)
    covariance = np.linalg.inv(-jacobian(lambda at: jacobian(rows, at).sum(axis=1), best.x))
    if area:
        totals = covariance @ jacobian(rows, best.x).reshape(3, 100, 3).sum(axis=2)
        covariance = 100 / 99 * 299 / 297 * totals @ totals.T
    found = [*fit.coefficients, dispersion_of(fit)]
    assert [each.estimate for each in found] == pytest.approx(best.x, abs=1e-5)
    assert [each.se for each in found] == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun)


@each_family
def test_counts_that_vary_too_little_give_the_plain_fit_on_a_boundary(family):
    w = np.linspace(-1, 1, 60)
    data = {"w": w, "outcome": np.round(40 * FAMILIES[family].link.risk(w)), kind_of(family).exposure: np.full(60, 40)}
    fit, plain = glm(data, family), glm(data, plain_family(kind_of(family)))
    assert (dispersion_of(fit).estimate, dispersion_of(fit).at_boundary) == (0, True)
    assert codes(fit) == {"boundary_estimate"}
    assert np.array(fit.covariance) == pytest.approx(np.array(plain.covariance), rel=1e-5)


@each_family
def test_one_huge_count_does_not_hold_the_dispersion_at_zero(family):
    size = np.r_[1e7, np.full(99, 20.0)]
    w = np.random.default_rng(0).standard_normal(100)
    outcome = FAMILIES[family].draw(size, 0.3 * w - 1, 0.5, np.random.default_rng(1))
    fit = glm({"w": w, "outcome": outcome, kind_of(family).exposure: size}, family)
    assert dispersion_of(fit).estimate == pytest.approx(0.5, abs=0.2)


@each_family
def test_the_plain_family_warns_and_names_the_wider_one(family):
    data = generated(family)
    plain = glm(data, plain_family(kind_of(family)))
    notice = next(each for each in plain.warnings if each.code == "overdispersion")
    assert "`glmm`" in notice.message and f"`family: {family}`" in notice.message
    wider = glm(data, family)
    assert "overdispersion" not in codes(wider)
    assert wider.diagnostics.dispersion == pytest.approx(1, abs=0.25)


@each_family
def test_a_fitted_counts_error_is_the_delta_methods(family):
    data = generated(family)
    result = spatialme.fit(data, **model(family), covariates=["w"], methods=["glm"])
    design = np.column_stack([np.ones(len(data)), data["w"]])
    size, risk = data[kind_of(family).exposure].to_numpy(), FAMILIES[family].link.risk
    by = jacobian(lambda at: size * risk(design @ at), np.array([row.estimate for row in result["glm"].coefficients]))
    errors = np.sqrt(np.einsum("ki,kl,li->i", by, result["glm"].covariance, by))
    assert result.observations()["fitted_se"].to_numpy() == pytest.approx(errors, rel=1e-5)


@each_family
def test_the_dispersion_within_places_ignores_their_effects(family):
    rng = np.random.default_rng(0)
    place, size = np.repeat(np.arange(400), 6), rng.integers(10, 60, 2400).astype(float)
    drawn = FAMILIES[family].draw(size, rng.normal(-1, 0.7, 400)[place], 0.2, rng)
    counts, eta = Counts(family, drawn, size), np.full(2400, -1.0)
    assert within_places(counts, eta, place) == pytest.approx(0.2, rel=0.15)
    assert within_places(counts, eta, np.arange(2400)) == 0


@pytest.mark.parametrize(
    ("family", "name", "rows"),
    [
        *((family, *each) for family in OVERDISPERSED for each in BOOTSTRAPS),
        pytest.param("negative_binomial", "spatial_iv", 4, marks=pytest.mark.study),
    ],
)
def test_a_bootstrap_draws_the_overdispersion(family, name, rows):
    data = generated(family, rows_per_area=rows, exact_slope=0.5, dispersion=0.6)
    methods = [{"name": name, "bootstrap": 40}]
    z = spatialme.fit(data, **model(family), **KNOWN, covariates=["z"], methods=methods).fits[0].coefficient("z")
    assert z.bootstrap_se == pytest.approx(z.se, rel=0.35)


@each_family
@pytest.mark.parametrize("rows", [1, 4])
def test_the_defaults_find_the_slope_and_report_it(family, rows):
    result = spatialme.fit(generated(family, rows_per_area=rows), **model(family), **KNOWN)
    labels = {fit.label for fit in result.fits if fit.status == "ok"}
    assert labels >= {"glm", "glmm", "joint_ml", "corrected_score"}
    assert ("spatial_iv" in labels) != kind_of(family).has_trials
    for label in ("joint_ml", "corrected_score"):
        assert result[label].coefficient("w").ci_low < 0.4 < result[label].coefficient("w").ci_high
    assert dispersion_of(result["joint_ml"]).estimate == pytest.approx(0.3, abs=0.12)
    assert result.observations()["relative_risk"].is_finite().all()
    assert result.outcome_family.measure in result.text()
    assert f"taken as {LISTINGS[family].title}" in html.unescape(spatialme.render_report(result))


def test_a_bootstrap_hides_no_fault_of_our_own(monkeypatch):
    monkeypatch.setattr(dispatch, "estimates_of", lambda *_: int("a bug"))
    with pytest.raises(ValueError, match="a bug"):
        glm(generated("negative_binomial"), "negative_binomial", methods=[{"name": "glm", "bootstrap": 2}])


@each_family
def test_a_sensitivity_analysis_steepens_the_slope(family):
    fields = {"error_prone": ["w"], "neighbours": LISTED, "error_variances": [0, 0.2], "methods": ["joint_ml"]}
    result = spatialme.sensitivity(generated(family), **model(family), **fields)
    without, with_error = (point.fits[0].coefficient("w").estimate for point in result.points)
    assert 0 < without < with_error


@each_family
def test_a_study_knows_its_true_dispersion(family):
    design = {"name": "li2009", "n": 49, "family": family, "intercept": -1, "slope": 0.4}
    result = spatialme.simulate(design=design, methods=["glm"], replicates=2, seed=1)
    assert [(each.name, each.truth) for each in result.cells[0].methods[0].parameters] == [("dispersion", 0.1)]
    with pytest.raises(spatialme.InputError, match=family):
        spatialme.generate(design=design | {"family": plain_family(kind_of(family)), "dispersion": 0.1})
