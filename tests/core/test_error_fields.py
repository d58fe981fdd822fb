"""Interval bounds, `margins`, `validation` and `error_correlations`: how they are read, refused and passed on."""

import numpy as np
import pytest

import spatialme
from tests.support.data import LISTED, codes, numbers, simulated

DATA = simulated("li2009", n=144, error_prone_count=2, error_spread=0.8, covariate_mean=10)
DATA |= {
    "low": DATA["w"] - 1.959964 * DATA["w_se"],
    "high": DATA["w"] + 1.959964 * DATA["w_se"],
    "known": np.where(np.arange(144) % 3, np.nan, DATA["w_true"]),
    "rho": np.full(144, 0.3),
    "noise": np.full(144, 0.3),
}
W, W2 = {"column": "w", "se": "w_se"}, {"column": "w2", "se": "w2_se"}
BOUNDS = {"column": "w", "ci_low": "low", "ci_high": "high", "moe_level": 0.95}
VALIDATED = {"column": "w", "validation": "known"}
MODEL = {"outcome": "outcome", "neighbours": LISTED, "error_prone": [W], "methods": ["corrected_score"], "seed": 1}


def fit(data=DATA, **fields):
    return spatialme.fit(data, **MODEL | fields)


@pytest.mark.parametrize("method", ["joint_ml", "corrected_score"])
def test_bounds_say_what_standard_errors_do(method):
    by_bounds, by_errors = (numbers(fit(error_prone=[each], methods=[method]).fits[0]) for each in (BOUNDS, W))
    assert by_bounds == pytest.approx(by_errors, rel=1e-4)


def test_an_interval_that_was_cut_off_at_zero_keeps_its_error():
    shift = np.quantile(DATA["low"], 0.2)
    data = DATA | {name: DATA[name] - shift for name in ("w", "low", "high")}
    data = {name: values[data["w"] > 0] for name, values in data.items()}
    cut = data | {"low": np.maximum(data["low"], 0)}
    assert (cut["low"] == 0).sum() > 10
    assert fit(cut, error_prone=[BOUNDS], neighbours=None).scales[0].error_sd == pytest.approx(
        np.sqrt(np.mean(data["w_se"] ** 2))
    )


def test_so_does_a_percentages_that_was_cut_off_at_a_hundred():
    shift = 100 - DATA["w"].max()
    data = DATA | {"w": DATA["w"] + shift, "low": DATA["low"] + shift, "high": np.minimum(DATA["high"] + shift, 100)}
    assert (data["high"] == 100).sum() > 3
    assert fit(data, error_prone=[BOUNDS]).scales[0].error_sd == pytest.approx(np.sqrt(np.mean(DATA["w_se"] ** 2)))


def test_a_column_of_correlations_says_what_a_number_does_and_its_gaps_drop_rows():
    by_column, by_number = (fit(error_prone=[W, W2], error_correlations=[["w", "w2", each]]) for each in ("rho", 0.3))
    assert numbers(by_column.fits[0]) == numbers(by_number.fits[0]) != numbers(fit(error_prone=[W, W2]).fits[0])
    gaps = DATA | {"rho": np.where(np.arange(144) < 2, np.nan, 0.3)}
    assert fit(gaps, error_prone=[W, W2], error_correlations=[["w", "w2", "rho"]]).dropped_rows == 2


def test_validated_rows_without_an_outcome_still_calibrate_the_reading():
    external = DATA | {"outcome": np.where(np.isnan(DATA["known"]), DATA["outcome"], np.nan)}
    line = np.polyfit(DATA["known"][::3], DATA["w"][::3], 1)
    found = fit(external, error_prone=[VALIDATED]).fits[0]
    assert [found.parameter(name).estimate for name in ("reading_scale", "reading_shift")] == pytest.approx(line)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"error_prone": [BOUNDS | {"ci_high": None}]}, "go together"),
        ({"error_prone": [BOUNDS | {"moe_level": None}]}, "need their `moe_level`"),
        ({"error_prone": [BOUNDS | {"se": "w_se"}]}, "at most one"),
        ({"error_prone": [BOUNDS | {"ci_low": "high", "ci_high": "low"}]}, "Swap"),
        ({"error_prone": [BOUNDS | {"column": "outcome"}], "outcome": "w2"}, "outside its interval"),
        ({"error_prone": [{"column": "w", "variance": 0.5, "margins": "estimated"}]}, "needs each row's"),
        ({"error_prone": [W | {"kind": "berkson", "margins": "estimated"}]}, "remove it"),
        ({"error_prone": [VALIDATED | {"kind": "berkson"}]}, "is for a reading"),
        ({"error_prone": [VALIDATED | {"validation": "rho"}]}, "left empty where they are unknown"),
        ({"error_correlations": [["w", "w2", 0.3]]}, "neither the outcome nor a reading"),
        ({"error_correlations": [["w", "w", 0.3]]}, "two different columns"),
        ({"error_correlations": [["w", "outcome", 0.3]]}, "Give `outcome_se`"),
        ({"error_prone": [W, W2], "error_correlations": [["w", "w2", 1.5]]}, "less than or equal to 1"),
        ({"error_prone": [W, W2], "error_correlations": [["w", "w2", "w"]]}, "outside -1 to 1"),
        ({"error_prone": [W, W2], "error_correlations": [["w", "w2", 0.3], ["w2", "w", 0.3]]}, "listed once"),
        (
            {
                "error_prone": [W, W2],
                "outcome_se": "noise",
                "error_correlations": [["w", "w2", 0.9], ["w", "outcome", 0.9]],
            },
            "counts as 0",
        ),
    ],
)
def test_a_fault_names_its_remedy(fields, words):
    with pytest.raises(spatialme.InputError) as refusal:
        fit(**fields)
    assert words in refusal.value.message


@pytest.mark.parametrize(
    "fields",
    [
        {"error_prone": [VALIDATED]},
        {"error_prone": [W, W2], "error_correlations": [["w", "w2", 0.3]]},
    ],
)
def test_a_method_that_cannot_use_a_field_is_refused_or_left_out(fields):
    with pytest.raises(spatialme.InputError, match=r"`joint_ml` cannot use .* Use (one of )?`corrected_score`"):
        fit(**fields, methods=["joint_ml"])
    result = fit(**fields, methods=None)
    assert (result.recommended.label, "method_left_out" in codes(result)) == ("corrected_score", True)
    assert "joint_ml" not in [each.method for each in result.fits]
    again = spatialme.fit(DATA, **result.provenance.request)
    assert numbers(again["corrected_score"]) == numbers(result["corrected_score"])


@pytest.mark.parametrize("account", [W, VALIDATED])
def test_a_sensitivity_analysis_passes_through_the_fit(account):
    result = spatialme.sensitivity(DATA, **MODEL | {"error_prone": [account], "methods": None}, error_scales=[0, 1])
    without, stated = (point.fits[-1].coefficient("w").estimate for point in result.points)
    assert without < stated == pytest.approx(fit(error_prone=[account]).fits[0].coefficient("w").estimate)


def test_a_sensitivity_analysis_that_an_earlier_release_queued_keeps_its_chunks():
    from spatialme.analyses.sensitivity import Sensitivity
    from spatialme.limits import DEFAULT_LIMITS
    from spatialme.requests.fit import SensitivitySpec

    spec = SensitivitySpec(**MODEL | {"methods": None}, error_scales=[0, 1, 1.5])
    # `ols` and `gls` once, and `joint_ml` at each point.
    assert Sensitivity(spec, spatialme.read_table(DATA), DEFAULT_LIMITS).chunks == 5
