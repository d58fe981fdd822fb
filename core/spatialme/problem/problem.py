"""The validated arrays that an estimator works on."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np

from spatialme.numerics import Array, Indices
from spatialme.problem.places import Places
from spatialme.requests.fit import Family

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class KnownError:
    """The error of one covariate: row i has variance `scale` x `pattern[i]`.

    With repeated measurements, `scale` is their pooled variance, `pattern` is 1 / their number, and
    `freedom` holds each row's degrees of freedom, whose sums of squares are `squares`.
    """

    scale: float
    pattern: Array | None = None
    freedom: Array | None = None
    squares: Array | None = None

    @classmethod
    def from_repeats(cls, counts: Array, squares: Array) -> "KnownError":
        return cls(float(squares.sum() / max((counts - 1).sum(), 1)), 1 / counts, counts - 1, squares)

    @property
    def variances(self) -> Array:
        """One value per row, or a single one for all."""
        return np.array([self.scale]) if self.pattern is None else self.scale * self.pattern

    @property
    def reported(self) -> float:
        """The result's `error_variance`: of one measurement for repeats, else the mean over rows."""
        return self.scale if self.freedom is not None else float(self.variances.mean())

    def subset(self, keep: Indices) -> "KnownError":
        if self.freedom is not None and self.squares is not None:
            return KnownError.from_repeats(self.freedom[keep] + 1, self.squares[keep])
        return self if self.pattern is None else KnownError(self.scale, self.pattern[keep])


@dataclass(frozen=True, eq=False)
class Problem:
    """Y = H g + X b + spatial effect + e, where only W = X + U is seen.

    `outcome` is Y (n), `exact` is H (n, q) with the intercept first, and `noisy` is W (n, p).
    `exposure` holds the expected counts or trials of a count outcome.
    """

    outcome: Array
    exact: Array
    noisy: Array
    exact_terms: list[str]
    noisy_terms: list[str]
    errors: list[KnownError | None]
    places: Places
    family: Family = "gaussian"
    exposure: Array | None = None
    confidence_level: float = 0.95
    seed: int = 0
    _shared: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def n(self) -> int:
        return len(self.outcome)

    @property
    def design(self) -> Array:
        """[H, W]: estimators keep their coefficients in this order."""
        return np.hstack([self.exact, self.noisy])

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Share work between methods and between error variances. `key` must name all it depends on."""
        if key not in self._shared:
            self._shared[key] = compute()
        return cast(T, self._shared[key])

    def with_errors(self, errors: list[KnownError | None]) -> "Problem":
        return replace(self, errors=errors)

    def with_noisy(self, noisy: Array, errors: list[KnownError | None]) -> "Problem":
        return replace(self, noisy=noisy, errors=errors, _shared={})

    def subset(self, keep: Indices) -> "Problem":
        return replace(
            self,
            outcome=self.outcome[keep],
            exact=self.exact[keep],
            noisy=self.noisy[keep],
            errors=[error and error.subset(keep) for error in self.errors],
            places=self.places.subset(keep),
            exposure=None if self.exposure is None else self.exposure[keep],
            _shared={},
        )

    def excessive_error(self) -> str | None:
        """Why the stated error leaves no true covariate, if it does."""
        for term, values, error in zip(self.noisy_terms, self.noisy.T, self.errors, strict=True):
            # The median, since a few very imprecise rows do not spoil the rest.
            if error is not None and (typical := np.median(error.variances)) >= (whole := values.var(ddof=1)):
                return (
                    f"The error variance of '{term}' ({typical:.4g}) is at least its whole variance ({whole:.4g}), "
                    "which leaves no true covariate. Check that it is a variance, in the column's own units."
                )
        return None

    def sha256(self) -> str:
        patterns = [error.variances for error in self.errors if error and error.pattern is not None]
        return self.places.sha256(self.outcome, self.exact, self.noisy, self.exposure, *patterns)
