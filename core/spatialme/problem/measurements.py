"""An error-prone covariate's columns: each area's measurement, and what is known of its error."""

import numpy as np
from scipy.special import ndtri

from spatialme.errors import invalid
from spatialme.numerics import Array
from spatialme.problem.areas import Areas
from spatialme.problem.columns import Columns, refuse_rows
from spatialme.problem.known_errors import Calibration, KnownError
from spatialme.requests.fit import ErrorProne

# A line and the spread about it, with some to spare.
_FEWEST_VALIDATED = 6
# Of an interval's width: how far outside it rounding may leave the value.
_ROUNDING = 0.5
# Of a proportion and a percentage.
_WHOLES = (1, 100)


class MeasurementReader:
    """Reads one covariate for each row of the table."""

    def __init__(self, columns: Columns, areas: Areas, item: ErrorProne, pointer: str) -> None:
        self._columns = columns
        self._areas = areas
        self._item = item
        self._pointer = pointer

    def read(self) -> tuple[Array, KnownError | None]:
        """Return the values and their error. A value without its standard error cannot be used, and is missing too."""
        item = self._item
        values = self._numbers(item.column, self._pointer)
        if item.repeats is not None:
            return self._repeated(values, item.repeats)
        if item.validation is not None:
            return values, self._validated(values, item.validation)
        if item.ci_low is not None and item.ci_high is not None:
            margins = self._half_widths(values, item.ci_low, item.ci_high)
        elif name := item.se or item.moe:
            margins = self._margins(name)
        else:
            return values, None if item.variance is None else KnownError(item.variance)
        multiplier = 1.0 if item.moe_level is None else ndtri((1 + item.moe_level) / 2)
        error = KnownError(1.0, (margins / multiplier) ** 2, margins=item.margins)
        return np.where(np.isnan(margins), np.nan, values), error

    def _numbers(self, name: str, pointer: str) -> Array:
        return self._areas.shared(self._columns.numbers(name, pointer), name, pointer)

    def _repeated(self, first: Array, names: list[str]) -> tuple[Array, KnownError]:
        stack = np.column_stack([first, *(self._numbers(name, f"{self._pointer}/repeats") for name in names)])
        if len(set(self._columns.used[-stack.shape[1] :])) < stack.shape[1]:
            raise invalid("repeated_column", "A measurement is listed twice. List each column once.", self._pointer)
        taken = np.sum(~np.isnan(stack), axis=1, dtype=float)
        counts = np.maximum(taken, 1)
        mean = np.where(taken > 0, np.nansum(stack, axis=1) / counts, np.nan)
        return mean, KnownError.from_repeats(counts, np.nansum((stack - mean[:, None]) ** 2, axis=1))

    def _margins(self, name: str) -> Array:
        margins = self._areas.shared(self._columns.margins(name, self._pointer), name, self._pointer)
        remedy = "If that is a code for no value, give it in the `missing` option."
        refuse_rows(margins < 0, "invalid_error", f"Column '{name}' is negative", remedy, self._pointer)
        return margins

    def _half_widths(self, values: Array, low_name: str, high_name: str) -> Array:
        pointer = f"{self._pointer}/ci_low"
        low = self._numbers(low_name, pointer)
        high = self._numbers(high_name, f"{self._pointer}/ci_high")
        fault = f"Column '{low_name}' is above '{high_name}'"
        refuse_rows(low > high, "invalid_error", fault, "Swap `ci_low` and `ci_high`, or correct those rows.", pointer)
        slack = _ROUNDING * (high - low)
        outside = (values < low - slack) | (values > high + slack)
        fault = f"Column '{self._item.column}' lies outside its interval"
        refuse_rows(outside, "invalid_error", fault, "Check that the bounds are its own, in its units.", pointer)
        # Publishers cut a share's interval off at its limits, which leaves only the longer half whole.
        highest = np.max(high, initial=-np.inf, where=~np.isnan(high))
        is_cut = (low == 0) | ((high == highest) & (highest in _WHOLES))
        return np.where(is_cut, np.maximum(high - values, values - low), (high - low) / 2)

    def _validated(self, readings: Array, name: str) -> KnownError:
        """Fit the calibration line to every area that has both values, whether or not it has an outcome."""
        pointer = f"{self._pointer}/validation"
        true = self._numbers(name, pointer)
        both = np.flatnonzero(~np.isnan(readings + true) & (self._areas.of_row >= 0))
        pairs = both[np.unique(self._areas.of_row[both], return_index=True)[1]]
        if len(pairs) < _FEWEST_VALIDATED:
            message = (
                f"Only {len(pairs)} places have both '{self._item.column}' and its true value '{name}', and "
                f"{_FEWEST_VALIDATED} are needed. Add some, or give the error's `variance`."
            )
            raise invalid("too_few_rows", message, pointer)
        if np.ptp(true[pairs]) == 0 or np.ptp(readings[pairs]) == 0:
            message = (
                f"'{name}' or '{self._item.column}' is constant in the rows that have both. `validation` names a "
                "column of true values, left empty where they are unknown."
            )
            raise invalid("constant_column", message, pointer)
        return _calibrated(readings[pairs], true[pairs], true)


def _calibrated(readings: Array, paired_true: Array, all_true: Array) -> KnownError:
    """Regress the readings on the true values by least squares."""
    centre = paired_true.mean()
    deviations = paired_true - centre
    squares = deviations @ deviations
    slope = deviations @ readings / squares
    residuals = readings - readings.mean() - slope * deviations
    freedom = len(readings) - 2
    variance = residuals @ residuals / freedom
    covariance = variance / squares * np.array([[squares / len(readings) + centre**2, -centre], [-centre, 1]])
    calibration = Calibration(float(readings.mean() - slope * centre), float(slope), covariance, freedom, all_true)
    return KnownError(float(variance), calibration=calibration)
