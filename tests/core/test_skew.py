"""A skewed covariate biases a slope on counts, in a way that can be foretold."""

import numpy as np
import pytest

import spatialme

N = 20_000
MODEL = {"outcome": "y", "family": "poisson", "expected": "e", "methods": ["joint_ml"]}
MODEL |= {"error_prone": [{"column": "w", "variance": 0.55**2}]}


def fit(sign, suppressed):
    """Independent places, so that the formula's neglect of spatial correlation plays no part."""
    rng = np.random.default_rng(1)
    true = sign * (rng.gamma(8, size=N) - 8) / np.sqrt(8)
    counts = rng.poisson(11 * np.exp(0.4 * true + 0.1 * rng.standard_normal(N)))
    shown = np.where(suppressed & (counts < 10), "<10", counts.astype(str)).tolist()
    data = {"w": true + 0.55 * rng.standard_normal(N), "y": shown, "e": np.full(N, 11)}
    fields = {"suppressed": {"low": 0, "high": 9}} if suppressed else {}
    return spatialme.fit(data, **MODEL, **fields).fits[0].coefficient("w")


@pytest.mark.parametrize("sign", [1, -1])
def test_the_interval_holds_where_the_bias_exceeds_the_standard_error(sign):
    whole, censored = fit(sign, False), fit(sign, True)
    assert sign * (whole.estimate - 0.4) > 2 * whole.se
    assert whole.ci_low < 0.4 < whole.ci_high
    # The likelihood's own slope moves by 4 to 5%.
    assert censored.estimate == pytest.approx(whole.estimate, rel=0.03)


def test_each_level_of_an_interaction_has_its_own_allowance():
    rng = np.random.default_rng(2)
    true, group = (rng.gamma(16, size=N) - 16) / 4, rng.integers(2, size=N)
    counts = rng.poisson(11 * np.exp((0.8 * group - 0.4) * true + 0.1 * rng.standard_normal(N)))
    data = {"w": true + 0.55 * rng.standard_normal(N), "y": counts, "e": np.full(N, 11), "z": group}
    rows = spatialme.fit(data, **MODEL, interactions=[["w", "z"]]).fits[0].level_slopes
    assert all(row.estimate - row.ci_low > 1.5 * (row.ci_high - row.estimate) for row in rows)


def test_a_few_imprecise_rows_do_not_pass_for_skew():
    rng = np.random.default_rng(3)
    true, errors = rng.standard_normal(1200), np.where(np.arange(1200) < 20, 8, 0.3)
    data = {"w": rng.normal(true, errors), "y": rng.poisson(11 * np.exp(0.4 * true)), "e": [11] * 1200, "s": errors}
    row = spatialme.fit(data, **MODEL | {"error_prone": [{"column": "w", "se": "s"}]}).fits[0].coefficient("w")
    assert row.ci_high - row.ci_low < 1.15 * 3.92 * row.se
