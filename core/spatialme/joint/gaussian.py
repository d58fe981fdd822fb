"""The exact likelihood where all is Gaussian (for one complete row per place, Li, Tang & Lin 2009, equation 2.7).

With L the loadings and w the observations' precisions, the residuals r = observed - offset - L mean have the
covariance S = L K L' + diag(1 / w), which is never formed. A `Reduction` takes the observations to their places, and a
`Covariance` ties the places together. With a for an observation's share in its place's estimate x,

    (S^-1 r)_i = w_i leftover_i + a_i' (M x)_place.

The means' coefficients are profiled out by generalised least squares.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialme.joint.covariance import Covariance, Solved
from spatialme.joint.likelihood import Likelihood, State, fading, without_outcome_nugget
from spatialme.joint.observations import Observations
from spatialme.joint.quantities import Quantities
from spatialme.joint.reduction import Reduction, runs_of, times_blocks
from spatialme.joint.tolerances import ROUNDING
from spatialme.numerics import Array, Indices, compiled, row_dots
from spatialme.spatial.shortcuts import Solver
from spatialme.spatial.structure import JointStructure


class GaussianLikelihood(Likelihood):
    """The observations are stacked: the `outcomes`, then each covariate's `measurements`.

    `fixed_theta` is the correlation of all fields, if it is given.
    """

    def __init__(self, data: Observations, structure: JointStructure, fixed_theta: float | None = None) -> None:
        self.data = data
        self.structure = structure
        self._solver = Solver(structure, fixed_theta)
        self.place = np.concatenate(data.cells_of)
        self._runs = runs_of(self.place)
        ends = np.cumsum([len(places) for places in data.cells_of])
        self.outcomes, *self.measurements = map(slice, np.r_[0, ends[:-1]], ends)
        # Rounding in the log-likelihood grows with the square of the observations.
        self.noise = ROUNDING * len(self.place) ** 2

    def on(self, structure: JointStructure) -> Likelihood:
        return GaussianLikelihood(self.data, structure)

    @cached_property
    def _row_columns(self) -> Array:
        """These are the outcome's design and the data, for each observation."""
        data = self.data
        columns = np.zeros((len(self.place), data.design.shape[1] + 1))
        columns[self.outcomes, :-1] = data.outcome_design
        readings = (data.measured[seen, k] for k, seen in enumerate(data.cells_of[1:]))
        columns[:, -1] = np.concatenate([data.outcomes.observed, *readings])
        return columns

    @cached_property
    def _place_columns(self) -> Array:
        """This is the design of the vectors' mean: (m, places, coefficients)."""
        data = self.data
        columns = np.kron(np.eye(data.m)[:, data.classical], data.trends[0].design)
        return columns.reshape(data.m, len(data.measured), -1).astype(float)

    def _weights(self, quantities: Quantities) -> Array:
        data, weights = self.data, np.empty(len(self.place))
        weights[self.outcomes] = data.outcomes.exposure / quantities.dispersion
        for k in (j - 1 for j in data.classical):
            variances = quantities.error_scales[k] * data.errors[k].variances
            weights[self.measurements[k]] = 1 / np.maximum(variances, ROUNDING)
        return weights

    def _loadings(self, quantities: Quantities) -> Array:
        loadings = np.zeros((self.data.m, len(self.place)))
        loadings[:, self.outcomes] = self.data.loadings(quantities.slopes, self.data.rows)
        for j, measurements in enumerate(self.measurements, 1):
            loadings[j, measurements] = 1.0
        return loadings.T

    def _with_least_nugget(self, quantities: Quantities, weights: Array) -> Quantities:
        nugget = quantities.nugget.copy()
        own_noise = nugget[0, 0, 0] + 1 / weights[self.outcomes].max()
        nugget[:, 0, 0] += self.structure.least_nugget * fading(own_noise)
        return replace(quantities, nugget=nugget)

    def evaluate(
        self, quantities: Quantities, tolerance: float, near: State | None = None, check: bool = True
    ) -> "GaussianState":
        data, weights = self.data, self._weights(quantities)
        padded = self._with_least_nugget(quantities, weights)
        reduction = Reduction(self._runs, self.structure.n, weights, self._loadings(quantities), padded.nugget)
        coupling = self._solver.couple(quantities.thetas, quantities.variances, reduction.roots @ quantities.mixing)
        covariance = Covariance(self.structure, padded, coupling)

        estimates, leftover = reduction.estimate(self._row_columns)
        if data.berkson:
            estimates[..., -1] -= data.cell_means(np.zeros(data.mean_count))
        estimates = np.concatenate([estimates[..., :-1], self._place_columns, estimates[..., -1:]], axis=2)
        columns = covariance.solve(estimates)
        gram = estimates.reshape(-1, data.mean_count + 1).T @ columns.reshape(-1, data.mean_count + 1)
        gram[np.ix_(self.of_rows, self.of_rows)] += leftover.T * weights @ leftover
        means = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]).astype(float)

        pick = np.append(-means, 1.0)
        log_determinant = reduction.log_determinant + coupling.log_determinant
        value = -(len(self.place) * np.log(2 * np.pi) + log_determinant + pick @ gram @ pick) / 2
        value += data.repeats_log_density(quantities.error_scales)
        parts = _Parts(self, quantities, reduction, covariance, columns, leftover)
        return GaussianState(parts, float(value), means, gram[:-1, :-1])

    @cached_property
    def of_rows(self) -> Indices:
        """These are the positions of the outcome's design and the data, among the means' columns and the data."""
        return np.append(np.arange(self.data.design.shape[1]), self.data.mean_count)


@dataclass(frozen=True)
class _Parts:
    """`columns` (m, places, means + 1) is M x for each mean's column and for the data. Some leave a `leftover`."""

    likelihood: GaussianLikelihood
    quantities: Quantities
    reduction: Reduction
    covariance: Covariance
    columns: Array
    leftover: Array


@compiled
def _by_loading(place: Indices, u: Array, vectors: Array, gains: Array, shares: Array) -> Array:
    """Return the derivative in each outcome row's loadings on the covariates."""
    out = np.empty((len(vectors) - 1, len(place)))
    for a in range(1, len(vectors)):
        for i in range(len(place)):
            out[a - 1, i] = u[i] * vectors[a, place[i]]
            for b in range(len(vectors)):
                out[a - 1, i] -= gains[place[i], a, b] * shares[i, b]
    return out


class GaussianState(State):
    def __init__(self, parts: _Parts, log_likelihood: float, means: Array, mean_information: Array | None) -> None:
        self._parts = parts
        self.data = parts.likelihood.data
        self.quantities = parts.quantities
        self.log_likelihood = log_likelihood
        self.means = means
        self.mean_information = mean_information

    def with_means(self, means: Array) -> State:
        return GaussianState(self._parts, self.log_likelihood, means, self.mean_information)

    @cached_property
    def solved(self) -> Solved:
        return Solved(self._parts.covariance, self._parts.columns @ np.append(-self.means, 1.0)[:, None])

    def solved_observations(self) -> Array:
        """Return S^-1 r."""
        parts = self._parts
        out = parts.reduction.weights * (parts.leftover @ np.append(-self.means, 1.0)[parts.likelihood.of_rows])
        parts.reduction.add_shares_of(self.solved.by_place[..., 0], out)
        return np.asarray(out)

    def inverse_diagonal(self) -> Array:
        """Return diag(S^-1)."""
        parts, shares = self._parts, self._parts.reduction.shares
        between = row_dots(shares, times_blocks(parts.likelihood.place, parts.covariance.blocks, shares))
        return parts.reduction.weights * (1 - parts.reduction.local_leverage) + between

    def standardised(self) -> Array:
        """Return each outcome's error when predicted from all the other observations, in standard deviations."""
        return (self.solved_observations() / np.sqrt(self.inverse_diagonal()))[self._parts.likelihood.outcomes]

    def derivatives(self) -> Quantities:
        parts, data, quantities = self._parts, self.data, self.quantities
        by = parts.covariance.derivatives(self.solved)
        u = self.solved_observations()
        by_loading = _by_loading(data.cells_of[0], u, self.true_means(), parts.covariance.gains, parts.reduction.shares)
        by.slopes = data.by_slopes(by_loading)
        if data.estimates_dispersion or data.repeat_freedom.any():
            by_log_variance = (u**2 - self.inverse_diagonal()) / (2 * parts.reduction.weights)
            by.dispersion = by_log_variance[parts.likelihood.outcomes].sum() / quantities.dispersion
            by_log_scales = np.array([by_log_variance[each].sum() for each in parts.likelihood.measurements])
            by.error_scales = by_log_scales / quantities.error_scales + data.repeats_score(quantities.error_scales)
        return by

    def true_means(self) -> Array:
        return self.data.cell_means(self.means) + self.solved.effects[..., 0]

    def nugget_effects(self) -> Array:
        return np.asarray(self.quantities.nugget[:, 0, 0] * self.solved.by_place[0, :, 0])

    def true_covariances(self) -> tuple[Array, Array]:
        covariance, roots = self._parts.covariance, self._parts.reduction.roots
        nugget = covariance.quantities.nugget
        seen = roots.mT @ roots
        return covariance.posterior(seen, nugget), covariance.posterior(seen, without_outcome_nugget(nugget))
