import numpy as np
import pytest
from scipy.stats import norm

import spatialme
from tests.support import dense
from tests.support.data import LISTED, MODEL, codes, data_file, fit_one, numbers, simulated


def literal(data, correlation, start):
    """The statistic, standard error and strength at a trial slope, step by step."""
    y, w = data["outcome"], data["w"]
    exact = np.column_stack([np.ones(len(y)), data["z"]])
    q = dense.projection(dense.reml(correlation, exact, w, start), exact)
    v = w - exact @ np.linalg.lstsq(exact, w)[0]

    def at(slope):
        p = dense.projection(dense.reml(correlation, exact, y - slope * w, start), exact)
        z = np.diag(p @ q) / np.diag(p) * v - q @ v
        k = (z @ p @ w) ** 2 / (z @ p @ z)
        a, u = p @ z, p @ (y - slope * w)
        bounds = w @ u / np.sqrt(w @ p @ w), -y @ u / np.sqrt(y @ p @ y)
        excess = max(0, np.sum(a**2 * (u**2 - np.diag(p)) / np.diag(p @ p)))
        return z @ u / np.sqrt(z @ p @ z + excess), 1 / np.sqrt(k), k / ((w @ p @ w - k) / (len(y) - 3)), bounds

    return at


@pytest.mark.parametrize("areal", [False, True])
def test_it_matches_the_literal_definition(areal):
    data = simulated(
        n=100,
        covariate_range=15,
        range=10,
        slope=0.7,
        covariance="car" if areal else "exponential",
        dependence=0.99,
        spatial_variance=1.5,
        covariate_spatial_variance=4 if areal else 1,
    )
    data["z"] = np.random.default_rng(1).normal(size=100)
    if areal:
        graph = dense.adjacency(data)
        at, geography = (
            literal(data, lambda t: dense.car(graph, np.tanh(min(t, 7))), 2),
            {"location": None, "neighbours": LISTED},
        )
    else:
        at, geography = literal(data, lambda t: dense.exponential(data, np.exp(t)), 2), {}
    fit = fit_one(data, "spatial_iv", covariates=["z"], **geography)
    row = fit.coefficient("w")
    statistic, se, strength, _ = at(row.estimate)
    assert statistic == pytest.approx(0, abs=2e-3)
    assert (row.se, fit.diagnostics.instrument_strength[0].value) == pytest.approx((se, strength), rel=5e-3)
    # Each end is where the first of the test and the two bounds rejects.
    ends = [max(abs(at(end)[0]) / 1.96, *np.divide(at(end)[3], 3.09)) for end in (row.ci_low, row.ci_high)]
    assert ends == pytest.approx([1, 1], abs=0.005)
    assert norm.isf(row.p_value / 2) == pytest.approx(max(abs(at(0)[0]), at(0)[3][0]), abs=0.01)


def test_with_weights_it_matches_the_literal_definition():
    data = simulated(n=100, covariate_range=20, range=10, slope=0.7, population_spread=1, row_variance=0.5)
    fit = fit_one(data, "spatial_iv", weights="population")
    y, w, exact = data["outcome"], data["w"], np.ones((100, 1))

    def noise(prefix, nugget):
        rows = fit.parameter(f"{prefix}row_variance").estimate * data["population"].mean() / data["population"]
        return fit.parameter(prefix + nugget).estimate + rows

    def projection(prefix, nugget):
        shape = dense.exponential(data, fit.parameter(f"{prefix}range").estimate)
        spatial = fit.parameter(f"{prefix}spatial_variance").estimate * shape
        return dense.projection(spatial + np.diag(noise(prefix, nugget)), exact)

    p, v = projection("", "residual_variance"), w - w.mean()
    rough = noise("covariate_", "nugget")[:, None] * projection("covariate_", "nugget")
    z = np.diag(p @ rough) / np.diag(p) * v - rough @ v
    row = fit.coefficient("w")
    assert (row.estimate, row.se) == pytest.approx(
        (z @ p @ y / (z @ p @ w), np.sqrt(z @ p @ z) / abs(z @ p @ w)), rel=1e-4
    )


def test_the_covariates_origin_does_not_matter():
    data = simulated("unequal_error")
    shifted = fit_one(data | {"w": data["w"] + 1000}, "spatial_iv")
    assert numbers(shifted)[4:] == pytest.approx(numbers(fit_one(data, "spatial_iv"))[4:], rel=1e-4)


def test_a_weak_instrument_is_flagged_and_the_variances_bound_it():
    fits = [fit_one(simulated(seed=seed, covariate_range=1, range=1), "spatial_iv") for seed in range(30)]
    rows = [fit.coefficient("w") for fit in fits]
    assert all(1 < row.ci_low <= row.estimate <= row.ci_high < 3.5 and row.p_value < 0.002 for row in rows)
    assert sum(row.ci_low < 2 < row.ci_high for row in rows) >= 27
    assert all(
        "weak_identification" in codes(fit) or fit.diagnostics.instrument_strength[0].value >= 10 for fit in fits
    )


def test_a_negative_slope_is_bounded_as_its_mirror_image():
    data = simulated(seed=3, covariate_range=1, range=1)
    plain, mirrored = (fit_one(data | {"w": sign * data["w"]}, "spatial_iv").coefficient("w") for sign in (1, -1))
    assert (mirrored.estimate, mirrored.ci_low, mirrored.ci_high) == pytest.approx(
        (-plain.estimate, -plain.ci_high, -plain.ci_low), abs=0.01
    )


def test_with_no_slope_and_no_instrument_nothing_bounds_it_and_the_p_value_agrees():
    fits = [fit_one(simulated(seed=seed, slope=0, covariate_range=1.5, range=1), "spatial_iv") for seed in range(30)]
    assert any("unbounded_interval" in codes(fit) for fit in fits)
    for fit in (fit for fit in fits if fit.status == "ok"):
        row = fit.coefficient("w")
        assert (None in (row.ci_low, row.ci_high)) == ("unbounded_interval" in codes(fit))
        assert row.p_value < 0.051 or (row.ci_low or -1) < 0 < (row.ci_high or 1)


def test_a_slope_that_would_need_a_negative_variance_is_a_contradiction():
    design = {"slope": 1, "covariate_spatial_variance": 4, "covariate_residual_variance": 2, "error_variance": 0}
    data = simulated("li2009", n=900, **design, confounding=-1, spatial_variance=3)
    result = spatialme.fit(data, **MODEL | {"location": None, "neighbours": LISTED})
    assert "assumptions_contradicted" in codes(result["spatial_iv"])
    assert result.recommended.label is None


COUNTS = {
    "poisson": {"family": "poisson", "expected": "expected", "location": None, "neighbours": LISTED},
    "binomial": {"family": "binomial", "trials": "trials", "location": None, "neighbours": LISTED},
}
SMOOTH = {"dependence": 0.99, "covariate_spatial_variance": 2, "spatial_variance": 0.1, "residual_variance": 0.02}


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("family", COUNTS)
def test_counts_with_an_unknown_error_are_corrected_by_default(family, rows):
    data = simulated("li2009", n=900, family=family, intercept=-2, exact_slope=0.5, rows_per_area=rows, **SMOOTH)
    result = spatialme.fit(data, **MODEL | COUNTS[family], covariates=["z"])
    assert ([fit.label for fit in result.fits], result.recommended.label) == (
        ["glm", "glmm", "spatial_iv"],
        "spatial_iv",
    )
    slope, other = result["spatial_iv"].coefficients[1:]
    assert result["glmm"].coefficient("w").ci_high < 0.45
    assert (slope.estimate, other.estimate) == (
        pytest.approx(0.5, abs=3 * slope.se),
        pytest.approx(0.5, abs=3 * other.se),
    )
    assert slope.se < 0.05
    assert slope.ratio_ci_high == pytest.approx(np.exp(slope.ci_high))


def test_for_counts_the_estimate_solves_the_literal_equation():
    data = simulated("li2009", n=100, family="poisson", **SMOOTH | {"spatial_variance": 0.5})
    slope, w, exact = fit_one(data, "spatial_iv", **COUNTS["poisson"]).coefficient("w"), data["w"], np.ones((100, 1))
    graph, ratio = dense.adjacency(data), data["outcome"] * np.exp(-slope.estimate * w) / data["expected"]
    p, q = (
        dense.projection(dense.reml(lambda t: dense.car(graph, np.tanh(min(t, 7))), exact, each, 2), exact)
        for each in (ratio / ratio.mean(), w)
    )
    z = np.diag(p @ q) / np.diag(p) * (w - w.mean()) - q @ w
    assert z @ p @ ratio / ratio.mean() / np.sqrt(z @ p @ z) == pytest.approx(0, abs=0.01)


def test_for_counts_units_do_not_matter_and_binary_rows_are_left_out():
    data = simulated("li2009", n=144, family="poisson", population_spread=0.7, **SMOOTH)
    moved = fit_one(
        data | {"w": 50 * data["w"] + 1e3, "expected": 1e3 * data["expected"]}, "spatial_iv", **COUNTS["poisson"]
    )
    plain = fit_one(data, "spatial_iv", **COUNTS["poisson"])
    assert np.multiply(numbers(moved)[4:], 50) == pytest.approx(
        numbers(plain)[4:], abs=0.01 * plain.coefficient("w").se
    )
    binary = spatialme.fit(simulated("li2009", n=144, family="binomial", trials=1), **MODEL | COUNTS["binomial"])
    assert codes(binary) == {"method_left_out", "not_corrected"}


def test_noise_is_flagged():
    design = {"name": "huque2014", "covariate_spatial_variance": 0, "covariate_residual_variance": 1}
    method = spatialme.simulate(design=design, methods=["spatial_iv"], replicates=60, seed=1).cells[0].methods[0]
    assert method.not_identified + method.warning_counts["weak_identification"] >= 0.93 * 60


def test_two_covariates_with_correlated_errors_do_not_depend_on_their_order():
    data = simulated(n=250, covariate_range=15, error_prone_count=2, error_correlation=0.5)
    first, second = (spatialme.fit(data, **MODEL | {"error_prone": terms}) for terms in (["w", "w2"], ["w2", "w"]))
    assert "method_left_out" in codes(first)
    for term in ("w", "w2"):
        a, b = first["spatial_iv"].coefficient(term), second["spatial_iv"].coefficient(term)
        assert (a.estimate, a.ci_low, a.ci_high) == pytest.approx((b.estimate, b.ci_low, b.ci_high), abs=0.02 * a.se)
        assert a.estimate == pytest.approx(2, abs=3 * a.se)
    assert [each.term for each in first["spatial_iv"].diagnostics.instrument_strength] == ["w", "w2"]


def test_accepted_slopes_beyond_a_jump_of_the_statistic_are_in_the_interval():
    """A dense refit rejects a slope of 22 but accepts 23 to 25, where the fit of P has changed optimum."""
    fit = fit_one(
        data_file("nc_sids.csv"),
        {"name": "spatial_iv", "covariance": "gaussian"},
        outcome="SID79",
        error_prone=["pnw79"],
    )
    assert fit.coefficient("pnw79").ci_high > 25
    assert "disjoint_interval" in codes(fit)


def test_a_strong_instrument_warns_exactly_when_its_interval_is_twice_what_its_se_suggests():
    seen = set()
    for seed in range(12):
        fit = fit_one(simulated(seed=seed, n=60, covariate_range=8, error_variance=0.5), "spatial_iv")
        if fit.status == "ok" and not codes(fit) & {"weak_identification", "assumptions_contradicted"}:
            slope = fit.coefficient("w")
            seen.add(wide := bool(slope.ci_high - slope.ci_low > 2 * 2 * norm.ppf(0.975) * slope.se))
            assert ("se_understates_interval" in codes(fit)) == wide
    assert seen == {True, False}


def _gal(name):
    return {"location": None, "neighbours": {"id": "id", "gal": data_file(name).read_text()}}


def test_a_root_beyond_the_bounds_moves_to_the_naive_slope_and_its_interval_does_not_shrink():
    design = {"slope": 1, "covariate_spatial_variance": 4, "covariate_residual_variance": 2, "error_variance": 0}
    model, moved = {"location": None, "neighbours": LISTED}, 0
    for seed in range(12):
        data = simulated("li2009", seed=seed, n=225, **design, confounding=-0.3, spatial_variance=3)
        fit = fit_one(data, "spatial_iv", **model)
        slope = fit.coefficient("w")
        assert slope.ci_low < slope.estimate < slope.ci_high
        if any("nearest slope" in notice.message for notice in fit.warnings):
            moved += 1
            naive = fit_one(data, "gls", **model).coefficient("w")
            assert slope.estimate == pytest.approx(naive.estimate, abs=0.2 * naive.se)
            assert slope.ci_low < naive.ci_low < naive.ci_high < slope.ci_high
    assert moved >= 2


def test_the_us_counties_estimate_is_inside_an_interval_that_holds_the_published_slope():
    model = {"outcome": "deaths_female", "family": "poisson", "expected": "pop_female", "error_prone": ["ice"]}
    graph = _gal("studies/us_county_mortality.gal")
    fit = fit_one(data_file("studies/us_county_mortality.csv"), "spatial_iv", **model, **graph)
    slope = fit.coefficient("ice")
    assert slope.ci_low + slope.se < slope.estimate < slope.ci_high - slope.se
    assert slope.ci_low < -1.67 < slope.ci_high  # Donegan et al. (2021), with the errors known.
    assert fit.diagnostics.implied_reliability[0].value == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("design", "fields"),
    [
        ({}, {}),
        ({"error_prone_count": 2}, {"error_prone": ["w", "w2"]}),
        ({"family": "poisson", "slope": 0.4, "expected": 50}, COUNTS["poisson"]),
    ],
)
def test_the_implied_reliability_is_near_the_true_one(design, fields):
    data = simulated("li2009", n=1600, **SMOOTH, **design)
    fit = fit_one(data, "spatial_iv", **{"location": None, "neighbours": LISTED} | fields)
    terms = fields.get("error_prone", ["w"])
    truth = {term: 1 - np.var(data[term] - data[f"{term}_true"]) / np.var(data[term]) for term in terms}
    assert {each.term: each.value for each in fit.diagnostics.implied_reliability} == pytest.approx(truth, abs=0.06)
    assert "implausible_correction" not in codes(fit)


def test_a_large_error_that_the_covariates_roughness_bears_out_is_plausible():
    fit = fit_one(simulated(n=400, covariate_range=20, error_variance=1.5), "spatial_iv")
    assert fit.diagnostics.implied_reliability[0].value < 0.5
    assert "implausible_correction" not in codes(fit)


@pytest.mark.parametrize(("on_graph", "reliability"), [(True, "0.00"), (False, "0.49")])
def test_scotlands_correction_is_implausible(on_graph, reliability):
    geography = _gal("scotland_lip.gal") if on_graph else {}
    model = {"outcome": "observed", "family": "poisson", "expected": "expected", "error_prone": ["aff"]}
    fit = fit_one(data_file("scotland_lip.csv"), "spatial_iv", **model, **geography)
    (message,) = [notice.message for notice in fit.warnings if notice.code == "implausible_correction"]
    assert f"reliability of {reliability}" in message
