"""The joint likelihood of an outcome and its error-prone covariates (Li, Tang & Lin 2009, equation 2.7).

With X integrated out, (Y - W b, W) is Gaussian, with independent spatial effects and noise that is
correlated only within a row: the form that every `Structure` factorises.

For counts, the linear predictor eta takes Y's place and is integrated out by Laplace's method. At its mode,
that is the same Gaussian likelihood for the working response eta + (y - mu) / w with extra noise 1 / w,
plus a correction per row. With no error-prone covariate it is the naive mixed model.

For a residual r, u = S^-1 r and a term t that tracks the mode's movement (zero for Gaussian outcomes),

    d log-likelihood = -(u + t)' dr + (u / 2 + t)' dS u - tr(S^-1 dS) / 2.
"""

from dataclasses import dataclass

import numpy as np

from spatialme.errors import NumericalError
from spatialme.joint.fields import Layout, Unpacked, variance_slope
from spatialme.numerics import Array
from spatialme.problem.problem import KnownError
from spatialme.regression.families import Counts
from spatialme.spatial.shortcuts import Decoupled, Spectral
from spatialme.spatial.structure import Factor, Structure

_SPECTRAL_ROWS = 1000
_MOST_MODE_STEPS = 100


@dataclass(frozen=True)
class State:
    """The likelihood at one point. Arrays with a row per field are (m, n), in transformed fields.

    `means` (m, q) are the coefficients of the design; `mean_information` is theirs, if they were profiled.
    """

    at: Unpacked
    log_likelihood: float
    factor: Factor
    solved: Array
    means: Array
    mean_information: Array | None = None
    mode: Array | None = None


class JointLikelihood:
    """All inputs are standardised. `data` is (m, n): the outcome, then the covariates."""

    def __init__(
        self,
        structure: Structure,
        design: Array,
        data: Array,
        errors: list[KnownError],
        counts: Counts | None,
        shared: bool,
        fixed_theta: float | None,
    ) -> None:
        m, n = data.shape
        self.layout = Layout(m - 1, shared, 0 if counts is None else m * design.shape[1])
        self.errors, self.counts = errors, counts
        uniform = all(error.pattern is None for error in errors)
        self._patterns = np.zeros((1 if uniform else n, m))
        for k, error in enumerate(errors, 1):
            self._patterns[:, k] = error.variances
        self._decoupled = shared and uniform and counts is None
        self._rotation = None
        if self._decoupled and fixed_theta is not None and structure.solver == "dense" and n <= _SPECTRAL_ROWS:
            structure = Spectral(structure, fixed_theta)
            self._rotation = structure.vectors
            design, data = self._rotation.T @ design, data @ self._rotation
        self._structure, self._design, self._data = structure, design, data
        self._mode = None if counts is None else counts.start()

    def error_variances(self, at: Unpacked) -> Array:
        """(n or 1, m), with zero for the outcome."""
        return np.asarray(self._patterns * np.append(1.0, at.error_scales))

    def in_rows(self, fields: Array) -> Array:
        return fields if self._rotation is None else fields @ self._rotation.T

    def evaluate(self, vector: Array) -> State:
        at = self.layout.unpack(vector)
        m = self.layout.m
        outer = np.einsum("ak,bk->kab", at.transform, at.transform).reshape(m, -1)
        noise = at.nugget_covariance + (self.error_variances(at) @ outer).reshape(-1, m, m)
        variances = at.spatial * self._structure.unit_variance
        if self.counts is not None:
            return self._laplace(self.counts, at, variances, noise)
        if self._decoupled:
            factor: Factor = Decoupled(self._structure, at.thetas[0], variances, noise[0])
        else:
            factor = self._structure.factor(at.thetas, variances, noise)
        (n, q), fields = self._design.shape, at.transform @ self._data
        stacked = np.zeros((m, n, m * q + 1))
        for j in range(m):
            stacked[j, :, j * q : (j + 1) * q] = self._design
        stacked[:, :, -1] = fields
        columns = stacked.reshape(m * n, -1)
        solved = factor.solve(columns)
        gram = columns.T @ solved
        means = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]).astype(float)
        pick = np.append(-means, 1.0)
        value = self._gaussian(at, factor, float(pick @ gram @ pick))
        return State(at, value, factor, (solved @ pick).reshape(m, n), means.reshape(m, q), gram[:-1, :-1])

    def _gaussian(self, at: Unpacked, factor: Factor, squares: float) -> float:
        value = -(self._data.size * np.log(2 * np.pi) + factor.log_determinant + squares) / 2
        # Repeated measurements also inform the error variance through their spread about each row's mean.
        for error, scale in zip(self.errors, at.error_scales, strict=True):
            if error.freedom is not None:
                value -= error.freedom.sum() * (np.log(2 * np.pi * error.scale * scale) + 1 / scale) / 2
                value -= np.log(error.freedom + 1).sum() / 2
        return float(value)

    def _laplace(self, counts: Counts, at: Unpacked, variances: Array, noise: Array) -> State:
        assert self._mode is not None
        eta, (m, n) = self._mode, self._data.shape
        offsets = at.transform[:, 1:] @ self._data[1:] - at.means @ self._design.T
        for _ in range(_MOST_MODE_STEPS):
            weight = counts.weight(eta)
            working = (counts.observed - counts.mean(eta)) / weight
            residual, total = offsets.copy(), np.broadcast_to(noise, (n, m, m)).copy()
            residual[0] += eta + working
            total[:, 0, 0] += 1 / weight
            factor = self._structure.factor(at.thetas, variances, total)
            solved = factor.solve(residual.reshape(-1, 1)).reshape(m, n)
            step = working - solved[0] / weight
            longest = np.abs(step).max()
            if longest < 1e-7:
                break
            eta = eta + step * min(1.0, 2 / longest)
            if not np.abs(eta).max() < 500:
                break
        if not longest < 1e-5:
            raise NumericalError("no_mode", "The Laplace approximation found no mode. Simplify the model.")
        self._mode = eta
        correction = counts.log_density(eta) + np.sum(np.log(2 * np.pi / weight) + weight * working**2) / 2
        value = self._gaussian(at, factor, float(np.vdot(residual, solved))) + float(correction)
        return State(at, value, factor, solved, at.means, mode=eta)

    def gradient(self, vector: Array, state: State) -> Array:
        layout, at, u = self.layout, state.at, state.solved
        m, unit = layout.m, self._structure.unit_variance
        traces = state.factor.traces()
        t = np.zeros_like(u)
        if self.counts is not None and state.mode is not None:
            weight = self.counts.weight(state.mode)
            t[0] = -(1 - traces.blocks[:, 0, 0] / weight) * self.counts.weight_slope(state.mode) / (2 * weight)
            t = state.factor.solve(t.reshape(-1, 1)).reshape(u.shape)
        left = u / 2 + t

        by_noise = np.einsum("ai,bi->iab", left, u) - traces.blocks / 2
        errors = np.broadcast_to(self.error_variances(at), (len(by_noise), m))
        sums = (np.column_stack([errors, np.ones(len(errors))]).T @ by_noise.reshape(-1, m * m)).reshape(-1, m, m)
        sums = (sums + sums.transpose(0, 2, 1)) / 2
        by_error, by_nugget = np.einsum("kab,bk->ak", sums[:m], at.transform), sums[m]
        by_transform = 2 * by_error - (u + t) @ self._data.T
        forms = np.array([self._structure.forms(at.thetas[j], left[j], u[j]) for j in range(m)])

        out = np.zeros(layout.size)
        out[layout.slopes] = -by_transform[0, 1:]
        out[layout.spatial_links] = by_transform[layout.below]
        out[layout.thetas] = np.bincount(layout.theta_of_field, at.spatial * unit * (forms[:, 1] - traces.theta / 2))
        out[layout.spatial] = unit * (forms[:, 0] - traces.variance / 2) * variance_slope(vector[layout.spatial])
        by_root = by_nugget @ at.nugget_root
        out[layout.nuggets] = np.sum(at.nugget_root * by_root, axis=0) * variance_slope(vector[layout.nuggets])
        out[layout.nugget_links] = (2 * by_root * at.nuggets)[layout.below]
        freedom = np.array([0 if error.freedom is None else error.freedom.sum() for error in self.errors])
        out[layout.log_errors] = np.sum(at.transform * by_error, axis=0)[1:] + freedom * (1 / at.error_scales - 1) / 2
        if self.counts is not None:
            out[layout.means] = ((u + t) @ self._design).ravel()
        return out
