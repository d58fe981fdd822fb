import numpy as np
import polars as pl
import pytest
from scipy import stats

import spatialme
from tests.support.data import LISTED, MODEL, case, codes, data_file, fit_one, numbers, reference, simulated

R = reference("r_censored.json")
SMALL = {"low": 1, "high": 9}
POISSON = {"family": "poisson", "expected": "expected", "location": None, "neighbours": LISTED}
FULL = simulated("li2009", n=100, family="poisson", intercept=-1.2)
HIDDEN = (FULL["outcome"] >= 1) & (FULL["outcome"] <= 9)


def written(mark, shown=str):
    return FULL | {
        "outcome": [mark if hide else shown(int(count)) for count, hide in zip(FULL["outcome"], HIDDEN, strict=True)]
    }


def assert_matches(fit, expected):
    assert [row.estimate for row in fit.coefficients] == pytest.approx(expected["coef"], abs=1e-5)
    assert [row.se for row in fit.coefficients] == pytest.approx(expected["se"], rel=1e-4)
    assert fit.log_likelihood == pytest.approx(expected["logLik"], abs=1e-6)


def test_the_poisson_glm_matches_r():
    assert_matches(case("suppressed-counts", suppressed={"low": 0, "high": 9}, methods=["glm"]).fits[0], R["poisson"])


def test_the_binomial_glm_matches_r():
    deaths = pl.when(pl.col("SID74").is_between(1, 4)).then(pl.lit("1-4")).otherwise(pl.col("SID74").cast(pl.String))
    table = pl.read_csv(data_file("nc_sids.csv")).with_columns(deaths=deaths)
    model = {"outcome": "deaths", "family": "binomial", "trials": "BIR74", "covariates": ["pnw74"], "methods": ["glm"]}
    assert_matches(spatialme.fit(table, **model, suppressed={"low": 1, "high": 4}).fits[0], R["binomial"])


def test_the_mixed_model_has_the_censored_likelihood():
    options = {"name": "glmm", "spatial_variance": 0}
    fit = fit_one(written("*"), options, **POISSON, suppressed=SMALL)
    effect, total = stats.norm(scale=fit.parameter("residual_variance").estimate ** 0.5), 0.0
    effects = np.linspace(-10, 10, 4001)
    for w, count, hidden in zip(FULL["w"], FULL["outcome"], HIDDEN, strict=True):
        possible = range(1, 10) if hidden else count
        means = 20 * np.exp(fit.coefficients[0].estimate + fit.coefficients[1].estimate * w + effects)
        chances = stats.poisson.pmf(np.reshape(possible, (-1, 1)), means).sum(axis=0)
        total += np.log(np.trapezoid(chances * effect.pdf(effects), effects))
    assert fit.log_likelihood == pytest.approx(total, abs=5e-3)


@pytest.mark.parametrize("method", ["glm", "glmm", "joint_ml"])
def test_a_range_of_one_value_is_that_count(method):
    fields = POISSON | {"error_prone": [{"column": "w", "variance": 0.5}]}
    data = FULL | {"outcome": ["x" if count == 7 else str(int(count)) for count in FULL["outcome"]]}
    assert "x" in data["outcome"]
    hidden = fit_one(data, method, **fields, suppressed={"low": 7, "high": 7})
    assert numbers(hidden) == pytest.approx(numbers(fit_one(FULL, method, **fields)), abs=1e-5)


@pytest.mark.parametrize("mark", ["<10", "≤ 9", "1-9", "1 to 9", "**", "SUPPRESSED", "(S)", "[c]", "n.p.", None, "--"])
def test_every_mark_gives_one_fit(mark):
    fields = POISSON | {"suppressed": SMALL | {"blank": mark in (None, "--")}}
    assert fit_one(written(mark), "glm", **fields) == fit_one(written("*"), "glm", **POISSON, suppressed=SMALL)


def test_thousands_are_read_beside_suppressed_cells():
    plain, grouped = (written("*", lambda count, form=form: format(200 * count, form)) for form in ("d", ",d"))
    assert fit_one(grouped, "glm", **POISSON, suppressed=SMALL) == fit_one(plain, "glm", **POISSON, suppressed=SMALL)


def test_a_suppressed_row_is_predicted_and_shows_no_count():
    result = spatialme.fit(written("*"), **MODEL | POISSON, suppressed=SMALL, methods=["glmm"])
    rows = result.observations()
    assert (result.n, codes(result)) == (100, {"not_corrected"})
    assert rows["suppressed"].to_list() == rows["outcome"].is_null().to_list() == HIDDEN.tolist()
    assert rows["relative_risk"].null_count() == 0


@pytest.mark.parametrize(
    ("mark", "suppressed", "message"),
    [
        ("<10", None, r"suppressed cells in rows .*\. Give the range that they lie in as `suppressed`"),
        ("<20", SMALL, "above `high`"),
        ("0-9", SMALL, "below `low`"),
        ("-1", SMALL, "`blank: true`"),
        (">100", SMALL, "must hold numbers"),
        ("1O", SMALL, "has text.*`blank: true`"),
        ("*", {"low": 9, "high": 1}, "swap"),
    ],
)
def test_what_cannot_be_a_small_count_is_refused(mark, suppressed, message):
    with pytest.raises(spatialme.InputError, match=message) as refusal:
        fit_one(written(mark), "glm", **POISSON, suppressed=suppressed)
    assert "drop" not in refusal.value.message


def test_a_range_that_misdescribes_the_file_is_questioned():
    model = MODEL | POISSON | {"methods": ["glm"]}
    assert "suppression_in_doubt" in codes(spatialme.fit(written("*"), **model, suppressed={"low": 1, "high": 15}))
    assert "suppression_in_doubt" in codes(spatialme.fit(written(None), **model, suppressed=SMALL))


@pytest.mark.parametrize("method", ["glm", "glmm"])
def test_a_category_whose_counts_may_all_be_zero_is_not_identified(method):
    data = written("*") | {"group": np.where(HIDDEN & (FULL["id"] < 30), "b", "a")}
    fit = fit_one(data, method, **POISSON, covariates=["group"], suppressed={"low": 0, "high": 9})
    assert (fit.status, "suppressed" in fit.warnings[0].message) == ("not_identified", True)
