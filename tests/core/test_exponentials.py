"""The quick exponentials agree with the libraries' own."""

import numpy as np
import pytest
from scipy import special

from spatialme.families.exponentials import bounded_exp, expit, log_one_plus_exp

PAIRS = [(bounded_exp, np.exp), (expit, special.expit), (log_one_plus_exp, lambda x: np.logaddexp(0, x))]


@pytest.mark.parametrize(("ours", "theirs"), PAIRS)
@pytest.mark.parametrize(("reach", "error"), [(1e-6, 2e-15), (5, 1e-14), (299, 1e-11)])
def test_they_have_the_libraries_digits(ours, theirs, reach, error):
    values = np.linspace(-reach, reach, 2001).reshape(3, -1).T
    np.testing.assert_allclose(ours(values), theirs(values), rtol=error)


@pytest.mark.parametrize("function", [bounded_exp, expit, log_one_plus_exp])
def test_extremes_stay_finite_and_a_missing_value_stays_missing(function):
    *extremes, missing = function(np.array([-1e300, 1e6, np.nan]))
    assert np.isfinite(np.square(extremes)).all()
    assert min(extremes) > 0
    assert np.isnan(missing)
