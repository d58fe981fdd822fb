"""Designs with periods, groups, a covariate of each row's own, and times to an event."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize, sparse
from scipy.sparse.csgraph import connected_components

import spatialme
from spatialme.analyses.simulation import Simulation
from spatialme.errors import InputError
from spatialme.requests.simulation import SimulationSpec
from tests.support import dense
from tests.support.data import LISTED, NY, XY, fit_one, simulated

GRID = {"name": "li2009", "n": 49}
CUSTOM = {"name": "custom", "location": XY}
NO_EFFECTS = {"spatial_variance": 0, "residual_variance": 0}
PEOPLE = {"rows_per_area": 4, "per": "row"}
SURVIVAL = {"family": "survival", "rows_per_area": 5}
UNCHANGING = {"covariate_changing_spatial_variance": 0, "covariate_changing_residual_variance": 0}
TOWNS = pl.read_csv(NY)[:60].with_columns(county=pl.format("county {}", pl.int_range(60) // 10))

OF_PANEL = {"time": "period"}
OF_SURVIVAL = {"family": "survival", "event": "event"}
OWN_READING = {"error_prone": [{"column": "w", "se": "w_se", "per": "row"}]}


def generated(table=None, **design):
    return spatialme.generate(table, design=(GRID if table is None else CUSTOM) | design, seed=1)


def unexplained(data):
    """Return what the effects add to the outcome, under the intercept and slope of `li2009`."""
    return (data["outcome"] - 0.5 * data["w_true"]).to_numpy()


def autoregression(correlation, periods):
    return correlation ** np.abs(np.subtract.outer(np.arange(periods), np.arange(periods)))


def test_nuggets_have_a_lasting_part_and_an_autoregressive_one():
    outcome = {"residual_variance": 0.3, "changing_residual_variance": 1, "autocorrelation": 0.8}
    covariate = {"covariate_changing_residual_variance": 0.7, "covariate_autocorrelation": 0.3}
    data = generated(n=22_500, periods=4, spatial_variance=0, covariate_spatial_variance=0, **outcome, **covariate)
    assert data["period"][:5].to_list() == [1, 2, 3, 4, 1]
    of_outcome = np.cov(unexplained(data).reshape(-1, 4), rowvar=False)
    of_covariate = np.cov(data["w_true"].to_numpy().reshape(-1, 4), rowvar=False)
    of_errors = np.cov((data["w"] - data["w_true"]).to_numpy().reshape(-1, 4), rowvar=False)
    assert of_outcome == pytest.approx(0.3 + autoregression(0.8, 4), abs=0.04)
    assert of_covariate == pytest.approx(0.5 + 0.7 * autoregression(0.3, 4), abs=0.04)
    assert of_errors == pytest.approx(0.5 * np.eye(4), abs=0.02)


def test_spatial_effects_are_separable_in_space_and_time():
    outcome = {"changing_spatial_variance": 2, "residual_variance": 0, "dependence": 0.9}
    covariate = {"covariate_dependence": 0.4, "covariate_autocorrelation": 0.2, "covariate_residual_variance": 0}
    data = generated(n=1600, periods=3, **outcome, **covariate)
    adjacency = dense.adjacency(simulated("li2009", n=1600))
    for values, dependence, expected in (
        (unexplained(data), 0.9, 1 + 2 * autoregression(0.6, 3)),
        (data["w_true"].to_numpy() - 1.4, 0.4, 1.2 + 0.6 * autoregression(0.2, 3)),
    ):
        fields = values.reshape(-1, 3)
        precision = np.diag(adjacency.sum(axis=1)) - dependence * adjacency
        assert fields.T @ precision @ fields / 1600 == pytest.approx(expected, rel=0.11)


def test_missing_periods_leave_every_place_on_the_map():
    data = generated(periods=4, missing_periods=0.5, rows_per_area=2)
    assert data.height == 49 * 4
    assert data["id"].n_unique() == 49
    assert data.group_by("id", "period").len()["len"].unique().to_list() == [2]
    assert data.select("id", "period", "w").n_unique() == 49 * 2


def test_a_covariate_that_never_changes_is_measured_once():
    assert generated(periods=3, **UNCHANGING).select("id", "w", "w_true").n_unique() == 49


def test_groups_have_intercepts_with_the_stated_variances():
    still = NO_EFFECTS | {"covariate_spatial_variance": 0, "covariate_residual_variance": 0, "n": 6400}
    nested = generated(nested_groups=3000, group_variance=2, covariate_group_variance=0.7, **still)
    crossed = generated(crossed_groups=3000, group_variance=2, **still)
    for data, column, of_covariate in ((nested, "nested_group", 0.7), (crossed, "crossed_group", 0)):
        effects = data.select(column, "w_true", effect=unexplained(data).round(9)).unique()
        assert effects.height == 3000
        assert (effects["effect"].var(), effects["w_true"].var()) == pytest.approx((2, of_covariate), rel=0.08)


def test_nested_groups_are_in_one_piece_and_crossed_ones_cut_across_places():
    data = generated(n=400, nested_groups=9, crossed_groups=8, rows_per_area=4)
    groups = data.select("id", "nested_group").unique(maintain_order=True)["nested_group"].to_numpy()
    assert len(groups) == 400
    within = dense.adjacency(simulated("li2009", n=400)) * (groups[:, None] == groups)
    assert connected_components(sparse.csr_array(within))[0] == len(set(groups)) == 9
    assert data["crossed_group"].value_counts()["count"].to_list() == [200] * 8
    assert data.select("id", "crossed_group").n_unique() > 3 * 400


def test_each_row_has_its_own_covariate_and_its_own_repeats():
    data = generated(n=100, rows_per_area=200, per="row", covariate_row_variance=2, repeats=2)
    own = data.select(pl.col("w_true") - pl.col("w_true").mean().over("id")).to_series()
    errors = data.select(pl.col("w", "w_repeat2") - pl.col("w_true")).drop_nulls().to_numpy()
    assert own.var() == pytest.approx(2, rel=0.04)
    assert len(errors) == 10_000
    assert np.cov(errors, rowvar=False) == pytest.approx(0.5 * np.eye(2), abs=0.025)


def test_a_rows_own_error_does_not_follow_its_places_population():
    assert generated(population_spread=1, **PEOPLE)["w_se"].to_numpy() == pytest.approx(np.sqrt(0.5))


@pytest.mark.parametrize("late_entry", [0, 0.5])
def test_times_follow_a_weibull_baseline_with_proportional_hazards(late_entry):
    follow_up = {"weibull_shape": 2, "censored": 0.4, "late_entry": late_entry}
    data = generated(family="survival", rows_per_area=400, per="row", intercept=-1, **follow_up, **NO_EFFECTS)
    stop, event, x = data.select("outcome", "event", "w_true").to_numpy().T
    entry = data["entry"].to_numpy() if late_entry else np.zeros(len(stop))

    def deviance(vector):
        shape, linear = np.exp(vector[0]), vector[1] + vector[2] * x
        log_hazards = np.log(shape * stop ** (shape - 1)) + linear
        return np.mean((stop**shape - entry**shape) * np.exp(linear) - event * log_hazards)

    assert optimize.minimize(deviance, np.zeros(3)).x == pytest.approx([np.log(2), -1, 0.5], abs=0.04)
    assert (1 - event.mean(), np.mean(entry > 0)) == pytest.approx((0.4, late_entry), abs=1e-3)
    assert (entry < stop).all()


def test_ties_come_from_rounding_the_times_up():
    exact = generated(**SURVIVAL)
    tied = generated(distinct_times=6, **SURVIVAL)
    assert tied["outcome"].n_unique() == 6
    assert (tied["outcome"] >= exact["outcome"]).all()
    assert tied["event"].equals(exact["event"])
    assert generated(censored=0, **SURVIVAL)["event"].min() == 1


def test_patients_follow_their_places_populations():
    data = generated(TOWNS, population="POP8", family="survival", rows_per_area=20)
    expected = np.maximum(np.round(20 * TOWNS["POP8"].to_numpy() / TOWNS["POP8"].mean()), 1)
    assert data.group_by("id", maintain_order=True).len()["len"].to_list() == expected.tolist()


@pytest.mark.parametrize(("given", "expected"), [({}, 0), ({"residual_variance": 0.3}, 0.3), (SURVIVAL, 0.3)])
def test_a_single_time_has_no_frailty_of_its_own_unless_asked(given, expected):
    result = spatialme.simulate(design=GRID | {"family": "survival"} | given, methods=["glm"], replicates=1, seed=1)
    assert result.cells[0].design["residual_variance"] == expected


def test_a_real_covariate_is_the_lasting_part_and_real_groups_keep_their_names():
    data = generated(TOWNS, covariate="POP8", group="county", periods=200, covariate_autocorrelation=0)
    assert data["nested_group"][::200].to_list() == TOWNS["county"].to_list()
    changes = data["w_true"].to_numpy().reshape(60, 200) - TOWNS["POP8"].to_numpy()[:, None]
    assert np.mean(changes**2) == pytest.approx(TOWNS["POP8"].var(ddof=0) / 2, rel=0.1)


@pytest.mark.parametrize("share", [{}, {"covariate": "PCTAGE65P"}])
def test_a_survey_samples_each_place_anew_in_each_period(share):
    data = generated(TOWNS, sample_size=200, periods=40, nested_groups=4, covariate_group_variance=0.1, **share)
    true = data["w_true"].to_numpy()
    assert 0 < true.min() < true.max() < 1
    assert len(set(true)) == 2400
    errors = (data["w"].to_numpy() - true) / np.sqrt(true * (1 - true) / 200)
    assert np.mean(errors**2) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("design", "fields"),
    [
        ({"periods": 3, "missing_periods": 0.2, "interaction": 0.3}, OF_PANEL | {"interactions": [["w", "z"]]}),
        ({"periods": 3, "population_spread": 0.5} | UNCHANGING, OF_PANEL | {"weights": "population"}),
        (
            {"periods": 2, "family": "binomial", "missing_covariate": 0.1},
            OF_PANEL | {"family": "binomial", "trials": "trials", "incomplete": "keep"},
        ),
        (
            {"periods": 3, "error_kind": "berkson"},
            OF_PANEL | {"error_prone": [{"column": "w", "se": "w_se", "kind": "berkson"}]},
        ),
        (
            {"nested_groups": 5, "crossed_groups": 4, "rows_per_area": 6, "repeats": 2},
            {"groups": ["nested_group", "crossed_group"], "error_prone": [{"column": "w", "repeats": ["w_repeat2"]}]},
        ),
        (PEOPLE | {"repeats": 2}, {"error_prone": [{"column": "w", "repeats": ["w_repeat2"], "per": "row"}]}),
        (SURVIVAL | {"late_entry": 0.4, "distinct_times": 12}, OF_SURVIVAL | {"entry": "entry"}),
        (SURVIVAL | {"missing_outcome": 0.2}, OF_SURVIVAL | {"incomplete": "keep"}),
        (
            SURVIVAL | PEOPLE | {"periods": 2, "crossed_groups": 5},
            OF_SURVIVAL | OF_PANEL | OWN_READING | {"groups": ["crossed_group"]},
        ),
    ],
)
def test_a_study_fits_what_a_user_would_from_the_generated_table(design, fields):
    study = spatialme.simulate(design=GRID | design, methods=["joint_ml"], replicates=1, seed=1).cells[0]["joint_ml"]
    request = {"location": None, "neighbours": LISTED, "error_prone": [{"column": "w", "se": "w_se"}]} | fields
    fit = fit_one(generated(**design), "joint_ml", **request)
    for row in study.coefficients:
        found = fit.coefficient(row.term)
        assert (row.mean, row.mean_se) == pytest.approx((found.estimate, found.se), abs=0.03 * found.se)


@pytest.mark.parametrize(
    ("table", "design", "labels"),
    [
        (None, {"periods": 3}, ["ols", "gls", "joint_ml"]),
        (None, {"nested_groups": 5} | PEOPLE, ["gls", "joint_ml"]),
        (None, SURVIVAL, ["glm", "glmm", "joint_ml"]),
        (TOWNS, {"periods": 2, "group": "county", "sample_size": 100}, ["gls", "joint_ml", "joint_ml_margins"]),
    ],
)
def test_a_study_runs_the_methods_that_suit_it_and_can_be_repeated(table, design, labels):
    design = (GRID if table is None else CUSTOM) | design
    result = spatialme.simulate(table, design=design, replicates=1, seed=1)
    (cell,) = result.cells
    assert [method.label for method in cell.methods] == labels
    assert [method.coefficient("w").count for method in cell.methods] == [1] * len(labels)
    assert [row.term for row in cell["joint_ml"].coefficients] == ["(Intercept)", "w"]
    again = spatialme.generate(table, design=cell.design, seed=1)
    assert again.equals(spatialme.generate(table, design=design, seed=1))


def truths(**design):
    (cell,) = spatialme.simulate(design=GRID | design, methods=["joint_ml"], replicates=1, seed=1).cells
    method = cell["joint_ml"]
    of_parameters = {" ".join(filter(None, (row.name, row.other_term))): row.truth for row in method.parameters}
    return of_parameters | {row.term: row.truth for row in method.coefficients}


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        (
            {"periods": 4, "autocorrelation": 0.7, "covariate_autocorrelation": 0.4, "changing_residual_variance": 1},
            {
                "spatial_variance": 1,
                "changing_spatial_variance": 0.5,
                "changing_residual_variance": 1,
                "residual_autocorrelation": 0.7,
                "covariate_changing_spatial_variance": 0.6,
                "covariate_spatial_autocorrelation": 0.4,
            },
        ),
        (
            {"periods": 2, "covariate_autocorrelation": 0},
            {"spatial_variance": None, "changing_residual_variance": None, "covariate_changing_spatial_variance": 0.6},
        ),
        (
            {"nested_groups": 5, "crossed_groups": 4, "covariate_group_variance": 0.3},
            {
                "group_variance nested_group": 0.2,
                "group_variance crossed_group": 0.2,
                "covariate_group_variance nested_group": 0.3,
                "covariate_group_variance crossed_group": 0,
            },
        ),
        (SURVIVAL | PEOPLE, {"(Intercept)": None, "w": 0.5, "covariate_row_variance": 1}),
    ],
)
def test_a_study_reports_the_truths_that_the_design_defines(design, expected):
    found = truths(**design)
    assert {name: found[name] for name in expected} == expected


def test_a_method_can_be_given_each_rows_true_covariate():
    design = GRID | PEOPLE | {"periods": 2}
    (cell,) = spatialme.simulate(
        design=design, methods=[{"name": "ols", "given": ["covariate"]}], replicates=1, seed=1
    ).cells
    fit = fit_one(generated(**design), "ols", error_prone=[], covariates=["w_true"], **OF_PANEL)
    assert cell["ols"].coefficient("w").mean == pytest.approx(fit.coefficient("w_true").estimate)


@pytest.mark.parametrize(
    "design",
    [
        {"n": 400, "periods": 4},
        {"n": 225, "nested_groups": 12, "rows_per_area": 10, "per": "row", "covariate_group_variance": 0.5},
        {"n": 900, "family": "survival", "rows_per_area": 10, "late_entry": 0.3},
    ],
)
def test_a_fit_of_one_large_draw_recovers_the_slope(design):
    naive = "glmm" if "family" in design else "gls"
    (cell,) = spatialme.simulate(design=GRID | design, methods=[naive, "joint_ml"], replicates=1, seed=1).cells
    corrected, uncorrected = cell["joint_ml"].coefficient("w"), cell[naive].coefficient("w")
    assert abs(corrected.bias) < 3 * corrected.mean_se < 0.2
    assert uncorrected.bias < -3 * uncorrected.mean_se


@pytest.mark.study
@pytest.mark.parametrize("design", [{"periods": 3}, {"nested_groups": 6} | PEOPLE, SURVIVAL])
def test_joint_ml_is_unbiased_over_replicates(design):
    (cell,) = spatialme.simulate(design=GRID | {"n": 144} | design, methods=["joint_ml"], replicates=12, seed=1).cells
    row = cell["joint_ml"].coefficient("w")
    assert abs(row.bias) <= 0.025 + 3 * row.monte_carlo_se


def test_times_without_any_event_count_as_failed_fits():
    design = GRID | {"n": 16, "family": "survival", "censored": 0.99, "missing_outcome": 0.5}
    method = spatialme.simulate(design=design, methods=["glm"], replicates=6, seed=1).cells[0]["glm"]
    assert method.warning_counts["constant_column"] > 0
    assert "internal_error" not in method.warning_counts


def test_limits_and_costs_count_the_new_rows():
    limits = spatialme.Limits(max_rows=49 * 12)
    assert spatialme.generate(design=GRID | PEOPLE | {"periods": 3}, limits=limits).height == 49 * 12
    with pytest.raises(InputError, match="more than 588 rows"):
        spatialme.generate(design=GRID | PEOPLE | {"periods": 4}, limits=limits)
    plain, panel = (
        Simulation(SimulationSpec(design=GRID | design, methods=["gls"], replicates=100), None, spatialme.Limits())
        for design in ({}, {"periods": 20})
    )
    assert (plain.chunks, panel.chunks) == (4, 25)
    assert panel.result_bytes > 4 * plain.result_bytes


@pytest.mark.parametrize(
    ("design", "words"),
    [
        ({"autocorrelation": 0.5}, "set `periods` above 1"),
        ({"missing_periods": 0.5, "periods": 2}, "lower `missing_periods`"),
        ({"group_variance": 1}, "give `nested_groups` or `crossed_groups`"),
        ({"crossed_groups": 4, "covariate_group_variance": 1}, "set `per: row`"),
        ({"nested_groups": 31}, "`nested_groups` to at most 30"),
        ({"crossed_groups": 61, "periods": 2}, "`crossed_groups` to at most 60"),
        ({"group": "county", "nested_groups": 4}, "not both"),
        ({"group": "x"}, "Name another column"),
        ({"per": "row"}, "set `rows_per_area` above 1"),
        ({"covariate_row_variance": 1}, "set `per: row`"),
        (PEOPLE | {"sample_size": 50}, "remove `per` or `sample_size`"),
        (PEOPLE | {"kriged_from": 0.5}, "use `error_kind: berkson`"),
        ({"periods": 3, "kriged_from": 0.5}, "use `error_kind: berkson`"),
        ({"censored": 0.2}, "set `family: survival`"),
        (SURVIVAL | {"suppressed": {"low": 1, "high": 4}}, "`family` of counts"),
        (SURVIVAL | {"dispersion": 1}, "is for overdispersed counts"),
        (SURVIVAL | {"covariate": "POP8"}, "nearer to 0"),
    ],
)
def test_a_design_that_cannot_work_is_refused_with_the_remedy(design, words):
    with pytest.raises(InputError, match=words):
        generated(TOWNS, **design)


def test_a_map_with_several_values_in_a_place_is_refused_with_the_remedy():
    with pytest.raises(InputError, match="Keep one row for each place"):
        spatialme.generate(generated(periods=2), design={"name": "custom", "neighbours": LISTED, "covariate": "w"})


@pytest.mark.parametrize(
    ("method", "words"),
    [({"name": "gls", "given": ["covariance"]}, "put `correlation` in place"), ("spatial_iv", "cannot use `time`")],
)
def test_a_method_that_cannot_follow_the_design_is_refused(method, words):
    with pytest.raises(InputError, match=words):
        spatialme.simulate(design=GRID | {"periods": 3}, methods=[method], replicates=1)
