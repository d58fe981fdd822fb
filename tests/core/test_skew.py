"""A skewed covariate biases a slope on counts, in a way that can be foretold."""

import numpy as np
import pytest

import spatialme

N = 20_000


def fit(sign, suppressed):
    """Independent places, so that the formula's neglect of spatial correlation plays no part."""
    rng = np.random.default_rng(1)
    true = sign * (rng.gamma(8, size=N) - 8) / np.sqrt(8)
    counts = rng.poisson(11 * np.exp(0.4 * true + 0.1 * rng.standard_normal(N)))
    shown = np.where(suppressed & (counts < 10), "<10", counts.astype(str)).tolist()
    data = {"w": true + 0.55 * rng.standard_normal(N), "y": shown, "e": np.full(N, 11)}
    fields = {"suppressed": {"low": 0, "high": 9}} if suppressed else {}
    model = {
        "outcome": "y",
        "family": "poisson",
        "expected": "e",
        "error_prone": [{"column": "w", "variance": 0.55**2}],
    }
    return spatialme.fit(data, **model, **fields, methods=["joint_ml"]).fits[0].coefficient("w")


@pytest.mark.parametrize("sign", [1, -1])
def test_the_interval_holds_where_the_bias_exceeds_the_standard_error(sign):
    whole, censored = fit(sign, False), fit(sign, True)
    assert sign * (whole.estimate - 0.4) > 2 * whole.se
    assert whole.ci_low < 0.4 < whole.ci_high
    # The likelihood's own slope moves by 4 to 5%.
    assert censored.estimate == pytest.approx(whole.estimate, rel=0.03)
