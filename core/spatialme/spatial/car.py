"""The conditional autoregression R = Q^-1, Q = D - dependence A, kept sparse throughout.

With V = diag(spatial variances) and noise N, everything follows from the sparse M = Q + V^1/2 N^-1 V^1/2:

    |S| = |M| |N| / |Q|,    S^-1 = N^-1 V^1/2 M^-1 Q V^-1/2.

Unlike Woodbury's form this subtracts nothing, so it stays accurate as the nugget goes to zero.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spatialme.numerics import Array, Indices, compiled, row_dots
from spatialme.spatial.sparse_cholesky import Pattern, SparseCholesky, fill_reducing_order
from spatialme.spatial.structure import Factor, Structure, Traces

_EXACT_PROBES = 1000
_PROBE_REACH = 150


@compiled
def _colour(indptr: Indices, indices: Indices, reach: int) -> Indices:
    """Greedy colours, each unlike those of the `reach` nodes nearest in the graph."""
    n = len(indptr) - 1
    colours, seen, taken = np.full(n, -1), np.full(n, -1), np.full(reach + 2, -1)
    queue = np.empty(reach, np.intp)
    for i in range(n):
        queue[0], seen[i], head, tail = i, i, 0, 1
        while head < tail < reach:
            for j in indices[indptr[queue[head]] : indptr[queue[head] + 1]]:
                if seen[j] != i and tail < reach:
                    seen[j], queue[tail], taken[colours[j]] = i, j, i
                    tail += 1
            head += 1
        colours[i] = 0
        while taken[colours[i]] == i:
            colours[i] += 1
    return colours


class Car(Structure):
    """theta is atanh(dependence). An area without neighbours has the mean weight, usually 1, as its D."""

    solver = "sparse"
    parameter = "dependence"
    bounds = (-7.0, 7.0)
    starts = np.arctanh([-0.7, 0.1, 0.7, 0.93, 0.99, 0.9993])

    def __init__(self, graph: Any) -> None:
        self.graph, self.n = graph, graph.shape[0]
        totals = graph.sum(axis=1)
        self.degree: Array = np.where(totals > 0, totals, graph.data.mean())
        self.unit_variance = float(totals[totals > 0].mean())
        self._order = fill_reducing_order(graph)
        self._patterns: dict[int, Pattern] = {}
        self._precisions: dict[float, SparseCholesky] = {}
        self._log_determinants: dict[float, float] = {}
        self._link_traces: dict[float, float] = {}

    def natural(self, theta: float) -> float:
        return float(np.tanh(theta))

    def unbounded(self, value: float) -> float:
        return float(np.arctanh(value))

    def cholesky(self, thetas: Array, extra: Array) -> SparseCholesky:
        """Of Q plus the blocks `extra`."""
        m = len(thetas)
        if m not in self._patterns:
            self._patterns[m] = Pattern(self.graph, self._order, m)
        blocks = self.degree[:, None, None] * np.eye(m) + extra
        return SparseCholesky(self._patterns[m], blocks, -self.graph.data[:, None] * np.tanh(thetas))

    def precision(self, theta: float) -> SparseCholesky:
        if theta not in self._precisions:
            newest = self.cholesky(np.array([theta]), np.zeros(()))
            self._precisions = dict(list(self._precisions.items())[-1:]) | {theta: newest}
        return self._precisions[theta]

    def precision_log_determinant(self, theta: float) -> float:
        if theta not in self._log_determinants:
            self._log_determinants[theta] = self.precision(theta).log_determinant
        return self._log_determinants[theta]

    def link_trace(self, theta: float) -> float:
        """tr(RA)."""
        if theta not in self._link_traces:
            _, links = self.precision(theta).inverse_blocks()
            self._link_traces[theta] = float(self.graph.data @ links.ravel())
        return self._link_traces[theta]

    @cached_property
    def link_totals(self) -> Any:
        """Sums per-link values, times their weights, into their rows."""
        return sparse.csr_array(
            (self.graph.data, np.arange(self.graph.nnz), self.graph.indptr), (self.n, self.graph.nnz)
        )

    def factor(self, thetas: Array, variances: Array, noise: Array) -> Factor:
        return CarFactor(self, thetas, variances, noise)

    def multiply(self, theta: float, right: Array) -> Array:
        return self.precision(theta).solve(right)

    def forms(self, theta: float, left: Array, right: Array) -> tuple[float, float]:
        a, b = self.multiply(theta, np.column_stack([left, right])).T
        return float(left @ b), float(a @ (self.graph @ b)) / float(np.cosh(theta)) ** 2

    def draw(self, theta: float, noise: Array) -> Array:
        return self.precision(theta).solve(noise, forward=False)

    def probes(self) -> Array:
        """Exact for small graphs. Else one probe per colour, with signs that cancel what is left on average."""
        if self.n <= _EXACT_PROBES:
            return super().probes()
        out = np.zeros((self.n, self._colours.max() + 1))
        out[np.arange(self.n), self._colours] = np.random.default_rng(0).choice([-1.0, 1.0], self.n)
        return out

    @cached_property
    def _colours(self) -> Indices:
        return _colour(self.graph.indptr.astype(np.intp), self.graph.indices.astype(np.intp), _PROBE_REACH)


class CarFactor(Factor):
    def __init__(self, structure: Car, thetas: Array, variances: Array, noise: Array) -> None:
        self._structure, self._thetas = structure, thetas
        # A variance of exactly zero is taken as one too small to matter.
        scale = variances / structure.unit_variance + noise.diagonal(axis1=1, axis2=2).min(axis=0)
        self._deviations = np.sqrt(np.maximum(variances, 1e-14 * scale * structure.unit_variance))
        inverse, log_determinants = _invert_blocks(noise + np.diag(1e-13 * scale))
        self._left = inverse * self._deviations
        self._cholesky = structure.cholesky(thetas, self._deviations[:, None] * self._left)
        self.log_determinant = (
            self._cholesky.log_determinant
            + float(log_determinants.sum()) * structure.n / len(noise)
            - sum(map(structure.precision_log_determinant, thetas))
        )

    def solve(self, right: Array) -> Array:
        structure, m = self._structure, len(self._thetas)
        fields = right.reshape(m, structure.n, -1)
        pushed = [
            (structure.degree[:, None] * field - np.tanh(theta) * (structure.graph @ field)) / deviation
            for field, theta, deviation in zip(fields, self._thetas, self._deviations, strict=True)
        ]
        solved = self._cholesky.solve(np.concatenate(pushed)).reshape(fields.shape)
        return np.concatenate([sum(self._left[:, a, b, None] * solved[b] for b in range(m)) for a in range(m)])

    def traces(self) -> Traces:
        structure, m = self._structure, len(self._thetas)
        nodes, links = self._cholesky.inverse_blocks()
        with_neighbours = (structure.link_totals @ links.reshape(len(links), -1)).reshape(-1, m, m)
        with_precision = nodes * structure.degree[:, None, None] - with_neighbours * np.tanh(self._thetas)
        alone = np.array([structure.link_trace(theta) for theta in self._thetas])
        variances = self._deviations**2
        return Traces(
            blocks=self._left @ (with_precision / self._deviations),
            variance=np.einsum("iab,iab->a", nodes, np.broadcast_to(self._left, nodes.shape)) / self._deviations,
            theta=(alone - with_neighbours.sum(axis=0).diagonal()) / (np.cosh(self._thetas) ** 2 * variances),
        )

    @cached_property
    def _probed(self) -> Array:
        return self.solve(self._structure.probes())

    def inverse_diagonals(self, other: Factor) -> tuple[Array, Array]:
        assert isinstance(other, CarFactor)
        probes = self._structure.probes()
        if self._structure.n <= _EXACT_PROBES:
            return self._probed.diagonal(), row_dots(self._probed, other._probed)
        return self.traces().blocks.ravel(), row_dots(probes, self.solve(other._probed))


@compiled
def _invert_blocks(blocks: Array) -> tuple[Array, Array]:
    """Inverses and log determinants of many small positive definite matrices, by sweeping."""
    out, log_determinants = blocks.copy(), np.zeros(len(blocks))
    m = blocks.shape[1]
    for i in range(len(blocks)):
        for k in range(m):
            pivot = out[i, k, k]
            log_determinants[i] += np.log(pivot)
            out[i, k, k] = 1.0
            for b in range(m):
                out[i, k, b] /= pivot
            for a in range(m):
                if a != k:
                    weight, out[i, a, k] = out[i, a, k], 0.0
                    for b in range(m):
                        out[i, a, b] -= weight * out[i, k, b]
    return out, log_determinants
