"""The corrected estimating equations, made linear about some coefficients, and tests of their solution.

For residuals r and an instrument z, the errors give z'P r a mean that is linear in their covariances (by Stein's
lemma; Nakamura 1990). That mean is subtracted. No weight depends on a place's own error or margin, so any unbiased
estimates of those covariances will do, however noisy, and whatever they are correlated with (Fuller 1987, 3.1).

A contrast is (-coefficients, 1), and a mix is a weighting of the equations.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import stdtr, stdtrit

from spatialme.estimators.corrected_score.precision import Precision
from spatialme.numerics import Array, Indices


@dataclass(frozen=True)
class Source:
    """An estimate that the equations rest on: how one standard error of it changes `Equations.cross`."""

    change: Array
    freedom: float


@dataclass(frozen=True)
class Equations:
    """The first q equations are the exact covariates', and the rest the instruments'.

    With N rows, e equations and k coefficients, `weights` (N, e) is [B, P Z], whose covariance under S is `gram`. The
    residuals are some columns (N, k + 1) times the contrast. `raw` (e, k + 1) is the weights times those columns,
    `projected` is P times them, and `squares` is their cross-product under P. `biases` (places, e - q, k + 1 - q)
    holds the mean that each place's errors give `raw`.
    """

    precision: Precision
    weights: Array
    gram: Array
    raw: Array
    projected: Array
    squares: Array
    biases: Array
    sources: list[Source] = field(default_factory=list)

    @property
    def exact_count(self) -> int:
        return int(self.precision.low_rank.shape[1])

    @cached_property
    def cross(self) -> Array:
        """The corrected equations are this matrix times the contrast."""
        cross = self.raw.copy()
        cross[self.exact_count :, self.exact_count :] -= self.biases.sum(axis=0)
        return cross

    def recombined(self, weights: Array) -> "Equations":
        """Return the equations whose instruments are sums of these, with a row of `weights` for each."""
        whole = np.eye(len(self.gram))
        whole[self.exact_count :, self.exact_count :] = weights
        return replace(
            self,
            weights=self.weights @ whole.T,
            gram=whole @ self.gram @ whole.T,
            raw=whole @ self.raw,
            biases=weights @ self.biases,
            sources=[replace(each, change=whole @ each.change) for each in self.sources],
        )

    def with_error_scale(self, scale: float) -> "Equations":
        """Multiply the covariates' error variances. Their covariances with the outcome's error go with the root."""
        factors = np.append(np.full(self.biases.shape[2] - 1, scale), np.sqrt(scale))
        return replace(self, biases=self.biases * factors)

    def place_biases(self, mix: Array, contrast: Array) -> Array:
        return np.asarray(self.biases @ contrast[self.exact_count :] @ mix[self.exact_count :])

    def scale(self, first: Array, second: Array) -> float:
        """Return the factor by which S must be multiplied, as a quadratic form in the contrast."""
        return float(first @ self.squares @ second) / (len(self.weights) - len(first) + 1)

    def model_covariance(self, mix: Array, first: Array, second: Array) -> float:
        """Return the covariance of a mix of the equations at two contrasts, if the residuals' covariance is S."""
        of_errors = self.place_biases(mix, first) @ self.place_biases(mix, second)
        return float(self.scale(first, second) * (mix @ self.gram @ mix) + of_errors)

    def inflation(self, mix: Array, contrast: Array) -> tuple[float, float]:
        """Return how much more the places' own terms vary than S says, and the degrees of freedom behind that."""
        weights = self.weights @ mix
        biases = self.place_biases(mix, contrast)
        observed = self.precision.place_products(weights, self.projected @ contrast) - biases
        expected = self.scale(contrast, contrast) * self.precision.place_products(weights, weights) + biases**2
        modelled = self.model_covariance(mix, contrast, contrast)
        shares = expected / max(float(expected.sum()), modelled)
        # The fit shrinks the residual of a place that dominates, and a few such places leave few degrees of freedom.
        squares = observed**2 / np.maximum(1 - shares, 1 / len(shares))
        excess = max(float(squares.sum() - expected.sum()), 0.0)
        return 1 + excess / modelled, 1 / max(float(shares @ shares), 1 / len(shares))


class Solution:
    """The root of the equations that are `used`, which are as many as the coefficients. Left out, all are."""

    def __init__(self, equations: Equations, used: Indices | None = None) -> None:
        self.equations = equations
        self._used = np.arange(len(equations.cross)) if used is None else used
        cross = equations.cross[self._used]
        self._inverse = np.linalg.inv(cross[:, :-1])
        self.coefficients: Array = self._inverse @ cross[:, -1]
        self.contrast = np.append(-self.coefficients, 1.0)

    @property
    def has_signal(self) -> bool:
        """Whether the covariates vary, in every direction, by more than their errors do."""
        instruments = self._used[self.equations.exact_count :]
        signal = self.equations.cross[instruments, self.equations.exact_count : -1]
        shares = np.linalg.eigvals(np.linalg.solve(self.equations.gram[np.ix_(instruments, instruments)], signal))
        return bool((shares.real > 0).all())

    def mix_for(self, form: Array) -> Array:
        """Return the mix of the equations by which the linear form `form` of the coefficients errs."""
        mix = np.zeros(len(self.equations.cross))
        mix[self._used] = form @ self._inverse
        return mix

    @cached_property
    def covariance(self) -> Array:
        """The coefficients' covariance if the residuals' is S."""
        equations = self.equations
        middle = equations.scale(self.contrast, self.contrast) * equations.gram
        biases = equations.biases @ self.contrast[equations.exact_count :]
        middle[equations.exact_count :, equations.exact_count :] += biases.T @ biases
        for source in equations.sources:
            middle += np.outer(source.change @ self.contrast, source.change @ self.contrast)
        return np.asarray(self._inverse @ middle[np.ix_(self._used, self._used)] @ self._inverse.T)

    def following(self, form: Array) -> Array:
        """Return how the coefficients move, by their covariance, as a linear form of them rises by 1."""
        moves = self.covariance @ form
        return np.asarray(moves / (form @ moves))

    def test(self, form: Array, judged_at: Array | None = None) -> "SlopeTest":
        """Return the test of a linear form. Unequal variances are `judged_at` a contrast, or else at the root."""
        direction = np.append(-self.following(form), 0.0)
        estimate = float(form @ self.coefficients)
        return SlopeTest.of(self.equations, self.mix_for(form), self.contrast, direction, estimate, judged_at)


@dataclass(frozen=True)
class SlopeTest:
    """At a trial value that is t above the `estimate`, the equation is -t, and has the variance a + 2 b t + c t^2.

    Inverting this test allows for a noisy denominator, as in Fieller's theorem.
    """

    estimate: float
    a: float
    b: float
    c: float
    freedom: float

    @classmethod
    def of(
        cls,
        equations: Equations,
        mix: Array,
        contrast: Array,
        direction: Array,
        estimate: float,
        judged_at: Array | None = None,
    ) -> "SlopeTest":
        """The contrast is `contrast` at the estimate, and moves along `direction` as the trial value rises."""
        inflation, freedom = equations.inflation(mix, contrast if judged_at is None else judged_at)
        pairs = [(contrast, contrast), (contrast, direction), (direction, direction)]
        terms = inflation * np.array([equations.model_covariance(mix, *pair) for pair in pairs])
        # Satterthwaite's rule combines the degrees of freedom.
        uncertainty = terms[0] ** 2 / freedom
        for source in equations.sources:
            change = mix @ source.change
            terms += [(change @ first) * (change @ second) for first, second in pairs]
            uncertainty += (change @ contrast) ** 4 / source.freedom
        a, b, c = terms.tolist()
        return cls(estimate, a, b, c, a**2 / uncertainty)

    @property
    def se(self) -> float:
        return float(np.sqrt(self.a))

    @property
    def strength(self) -> float:
        """The squared statistic at an infinite slope, which is an instrument's F."""
        return 1 / self.c

    def p_value(self, value: float) -> float:
        distance = value - self.estimate
        variance = self.a + 2 * self.b * distance + self.c * distance**2
        return float(2 * stdtr(self.freedom, -abs(distance) / np.sqrt(variance)))

    def end(self, side: int, level: float) -> float:
        """Return the first value on one side of the estimate that the test rejects, which may be infinite."""
        critical = stdtrit(self.freedom, (1 + level) / 2) ** 2
        # At that distance t, a / t^2 + 2 b / t + c = 1 / critical.
        discriminant = self.b**2 - self.a * (self.c - 1 / critical)
        nearness = (np.sqrt(discriminant) - side * self.b) / self.a if discriminant > 0 else 0.0
        return float(self.estimate + side / nearness if nearness > 0 else side * np.inf)
