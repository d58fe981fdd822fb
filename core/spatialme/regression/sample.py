"""The rows that a regression can use, and what it says of the places around them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialme.numerics import Array, Indices
from spatialme.problem.problem import Problem
from spatialme.regression.profile import ProfileFit
from spatialme.regression.stack import RowNoise
from spatialme.spatial.structure import Structure


def rows_have_own_noise(problem: Problem, rows: Indices) -> bool:
    """Whether a Gaussian row's noise can be told from its place's nugget. If not, the nugget stands for both."""
    units = problem.cells.by_row(problem.cells.units("period"))
    if problem.outcome_variances is not None or (np.diff(units[rows]) == 0).any():
        return True
    return problem.weights is not None and bool(np.ptp(problem.weights[rows]) > 0)


@dataclass(frozen=True, eq=False)
class Sample:
    """The complete `rows` of a problem lie in the places `seen`. The `whole` map includes those with none."""

    rows: Indices
    seen: Indices
    noise: RowNoise | None
    # The row variance that makes the weights the known precisions, if they are known.
    known_row_variance: float | None
    whole: Structure

    @classmethod
    def of(cls, problem: Problem, whole: Structure) -> "Sample":
        return problem.once(("sample", whole), lambda: cls._build(problem, whole))

    @classmethod
    def _build(cls, problem: Problem, whole: Structure) -> "Sample":
        rows = problem.complete
        seen, place = np.unique(problem.places.of_row[rows], return_inverse=True)
        precisions = np.ones(len(rows)) if problem.precisions is None else problem.precisions[rows]
        known = None if problem.outcome_variances is None else 1 / precisions.mean()
        noise = RowNoise(place, precisions * (known or 1)) if rows_have_own_noise(problem, rows) else None
        return cls(rows, seen, noise, known, whole)

    @cached_property
    def structure(self) -> Structure:
        return self.whole if len(self.seen) == self.whole.n else self.whole.restricted(self.seen)

    def means(self, values: Array) -> Array:
        """From the complete rows to their places."""
        return values if self.noise is None else self.noise.means(values)

    def effects(self, fit: ProfileFit, means: Array, with_nugget: bool) -> tuple[Array, Array]:
        """Every place's effect, predicted from each column of the seen places' `means`, and its variance."""
        components = fit.components
        effects, variances = np.zeros((self.whole.n, means.shape[1])), np.zeros(self.whole.n)
        row_noise = fit.profile.row_noise(components) + np.zeros(len(self.seen))
        if len(self.seen) < self.whole.n and components.spatial_variance > 0:
            effects, variances = self.whole.krige(
                components.theta, components.spatial_variance, self.seen, row_noise + components.nugget, means
            )
        variances += components.nugget * with_nugget
        noise = row_noise + components.nugget * (not with_nugget)
        effects[self.seen] = means - noise[:, None] * fit.factor.solve(means)
        variances[self.seen] = noise - noise**2 * fit.factor.inverse_diagonal()
        return effects, np.maximum(variances, 0)

    def standardised(self, fit: ProfileFit, residuals: Array) -> Array:
        """Each complete row's error when predicted from all the others, in standard deviations."""
        means = self.means(residuals)
        solved, diagonal = fit.factor.solve(means[:, None])[:, 0], fit.factor.inverse_diagonal()
        if self.noise is not None and self.noise.spare:
            place, precisions = self.noise.place, self.noise.weights / fit.components.row_variance
            shares = self.noise.weights / self.noise.totals[place]
            solved = precisions * (residuals - means[place]) + shares * solved[place]
            diagonal = precisions * (1 - shares) + shares**2 * diagonal[place]
        return np.asarray(solved / np.sqrt(diagonal))
