"""A covariate that is a share, and the survey that estimates it and publishes its margins."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from spatialme.numerics import Array, optimisers
from spatialme.problem.columns import refuse_rows
from spatialme.requests.simulation import Custom

_MEAN_PROPORTION = 0.1
_FREEDOM = 20.0
_ZERO_SE = 0.5
# A variance cannot be estimated from fewer.
_SMALLEST_SAMPLE = 2


@dataclass(frozen=True)
class ShareSurvey:
    """Shares are out of `whole`, which is 1 or 100. `mean_share` is None where a column gives the true shares."""

    sample_size: float
    whole: float
    mean_share: float | None
    freedom: float
    zero_se: float

    @classmethod
    def of(cls, design: Custom) -> "ShareSurvey | None":
        if design.sample_size is None:
            return None
        mean_share = design.share_mean or _MEAN_PROPORTION * design.whole_share
        return cls(
            sample_size=design.sample_size,
            whole=design.whole_share,
            mean_share=None if design.covariate else mean_share,
            freedom=design.margin_freedom or _FREEDOM,
            zero_se=_ZERO_SE if design.zero_se is None else design.zero_se,
        )

    def settings(self) -> dict[str, object]:
        """Return the design's fields, with their defaults filled in."""
        return {
            "share_unit": "proportion" if self.whole == 1 else "percent",
            "share_mean": self.mean_share,
            "margin_freedom": self.freedom,
            "zero_se": self.zero_se,
        }

    def check_column(self, values: Array, name: str) -> None:
        remedy = "`sample_size` needs a `covariate` that is a share."
        if self.whole == 1:
            remedy += " If it is a percentage, set `share_unit: percent`."
        outside = (values < 0) | (values > self.whole)
        fault = f"Column '{name}' is outside 0 to {self.whole:g}"
        refuse_rows(outside, "invalid_design", fault, remedy, "/design/covariate")

    def shares_from(self, field: Array) -> Array:
        """Take a field for log odds, and shift it so that the places' shares average `mean_share`."""
        assert self.mean_share is not None
        target = self.mean_share / self.whole
        lowest = logit(target) - field.max() - 1
        highest = logit(target) - field.min() + 1
        shift = optimisers().brentq(lambda shift: expit(field + shift).mean() - target, lowest, highest)
        return np.asarray(self.whole * expit(field + shift))

    def moved(self, shares: Array, changes: Array) -> Array:
        """Add the `changes` to the shares' log odds. A share of none or of all stays as it is."""
        return np.where(changes == 0, shares, self.whole * expit(logit(shares / self.whole) + changes))

    def log_odds_variance(self, shares: Array) -> float:
        log_odds = logit(shares / self.whole)
        finite = log_odds[np.isfinite(log_odds)]
        return float(finite.var()) if len(finite) else 0.0

    def sample_sizes(self, relative_populations: Array) -> Array:
        return np.asarray(np.maximum(np.round(self.sample_size * relative_populations), _SMALLEST_SAMPLE))

    def publish(self, shares: Array, sizes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw each place's estimate p from a binomial sample of m, and its published variance v.

            v = p (1 - p) / (m - 1) x chi-square(freedom) / freedom

        This is unbiased for the sampling variance. Where it would be 0, the standard error is `zero_se` / m.
        """
        estimates = rng.binomial(sizes.astype(np.int64), shares / self.whole) / sizes
        noise = rng.chisquare(self.freedom, len(sizes)) / self.freedom
        variances = estimates * (1 - estimates) / (sizes - 1) * noise
        unanimous = (estimates == 0) | (estimates == 1)
        variances = np.where(unanimous, (self.zero_se / sizes) ** 2, variances)
        return self.whole * estimates, self.whole**2 * variances
