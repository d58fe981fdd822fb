"""The conditional autoregression R = Q^-1, Q = D - dependence A, kept sparse throughout.

With V = diag(spatial variances) and the observations' precision P, all follows from the sparse B = Q + V^1/2 P V^1/2:

    |I + K P| = |B| / |Q|,    M = P V^1/2 B^-1 Q V^-1/2,    K - K M K = V^1/2 B^-1 V^1/2.

Unlike Woodbury's form this subtracts nothing, so it stays accurate as the nugget goes to zero.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spatialme.numerics import LARGE_BLOCK, Array, Indices
from spatialme.spatial.block_cholesky import BlockCholesky, BlockPattern
from spatialme.spatial.sparse_cholesky import Pattern, SparseCholesky, fill_reducing_order
from spatialme.spatial.sparse_factor import SparseCoupling, SparseFactor, SparseStructure
from spatialme.spatial.structure import Coupling, Factor, Structure, Traces


class Car(SparseStructure):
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

    def _pattern(self, m: int) -> Pattern:
        if m not in self._patterns:
            self._patterns[m] = Pattern(self.graph, self._order, m)
        return self._patterns[m]

    @cached_property
    def _block_pattern(self) -> BlockPattern:
        return BlockPattern(self.graph, self._order)

    def _entries(self, thetas: Array, extra: Array | float = 0.0) -> tuple[Array, Array]:
        """Return the nodes' blocks and the links' diagonals of Q, plus the blocks `extra`."""
        return self.degree[:, None, None] * np.eye(len(thetas)) + extra, -self.graph.data[:, None] * np.tanh(thetas)

    def cholesky(self, thetas: Array, extra: Array) -> SparseCholesky | BlockCholesky:
        """Factorise Q plus the blocks `extra`."""
        if len(thetas) >= LARGE_BLOCK:
            return BlockCholesky(self._block_pattern, *self._entries(thetas, extra))
        return SparseCholesky(self._pattern(len(thetas)), *self._entries(thetas, extra))

    def precision(self, theta: float) -> SparseCholesky:
        if theta not in self._precisions:
            newest = SparseCholesky(self._pattern(1), *self._entries(np.array([theta])))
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

    def link(self, thetas: Array, variances: Array, precision: Array) -> SparseCoupling:
        return CarCoupling(self, thetas, variances, precision)

    def couple(self, thetas: Array, variances: Array, roots: Array) -> Coupling:
        return self.link(thetas, variances, roots.mT @ roots)

    def couple_sites(self, thetas: Array, variances: Array, precision: Array) -> Coupling:
        return self.link(thetas, variances, precision)

    def restricted(self, seen: Indices) -> Structure:
        return PartOfCar(self, seen)

    def multiply(self, theta: float, right: Array) -> Array:
        return self.precision(theta).solve(right)

    def slope_form(self, theta: float, left: Array, right: Array) -> float:
        a = self.multiply(theta, left.reshape(self.n, -1))
        b = a if right is left else self.multiply(theta, right.reshape(self.n, -1))
        return float(np.vdot(a, self.graph @ b)) / float(np.cosh(theta)) ** 2

    def draw(self, theta: float, noise: Array) -> Array:
        return self.precision(theta).solve(noise, forward=False)


class PartOfCar(Structure):
    """The field of a whole graph at some of its areas. The others still carry the correlation between them."""

    def __init__(self, whole: Car, seen: Indices) -> None:
        self._whole, self._seen, self.n = whole, seen, len(seen)
        self.solver, self.parameter, self.unit_variance = whole.solver, whole.parameter, whole.unit_variance
        self.bounds, self.starts = whole.bounds, whole.starts

    def natural(self, theta: float) -> float:
        return self._whole.natural(theta)

    def unbounded(self, value: float) -> float:
        return self._whole.unbounded(value)

    def factor(self, theta: float, variance: float, noise: float | Array) -> Factor:
        return SparseFactor(self._whole, self._seen, theta, variance, noise)

    def draw(self, theta: float, noise: Array) -> Array:
        return self._whole.draw(theta, noise)[self._seen]

    def restricted(self, seen: Indices) -> Structure:
        return PartOfCar(self._whole, self._seen[seen])

    def krige(self, theta: float, variance: float, seen: Indices, noise: Array, values: Array) -> tuple[Array, Array]:
        means, variances = self._whole.krige(theta, variance, self._seen[seen], noise, values)
        return means[self._seen], variances[self._seen]


class CarCoupling(SparseCoupling):
    def __init__(self, structure: Car, thetas: Array, variances: Array, precision: Array) -> None:
        self._structure, self._thetas, self._deviations = structure, thetas, np.sqrt(variances)
        self._left = precision * self._deviations
        self._cholesky = structure.cholesky(thetas, self._deviations[:, None] * self._left)
        self.log_determinant = self._cholesky.log_determinant - sum(map(structure.precision_log_determinant, thetas))

    def solve(self, right: Array) -> Array:
        structure, m = self._structure, len(self._thetas)
        pushed = [
            (structure.degree[:, None] * field - np.tanh(theta) * (structure.graph @ field)) / deviation
            for field, theta, deviation in zip(right, self._thetas, self._deviations, strict=True)
        ]
        solved = self._cholesky.solve(np.concatenate(pushed)).reshape(right.shape)
        return np.array([sum(self._left[:, a, b, None] * solved[b] for b in range(m)) for a in range(m)])

    @cached_property
    def _inverse(self) -> tuple[Array, Array]:
        """B^-1 within each area, and summed over each area's links."""
        nodes, links = self._cholesky.inverse_blocks()
        return nodes, (self._structure.link_totals @ links.reshape(len(links), -1)).reshape(nodes.shape)

    def blocks(self) -> Array:
        nodes, with_neighbours = self._inverse
        with_precision = nodes * self._structure.degree[:, None, None] - with_neighbours * np.tanh(self._thetas)
        return np.asarray(self._left @ (with_precision / self._deviations))

    def traces(self) -> Traces:
        nodes, with_neighbours = self._inverse
        alone = np.array([self._structure.link_trace(theta) for theta in self._thetas])
        return Traces(
            blocks=self.blocks(),
            gains=nodes @ self._left.mT / self._deviations[:, None],
            theta=(alone - with_neighbours.sum(axis=0).diagonal()) / (np.cosh(self._thetas) * self._deviations) ** 2,
        )

    def posterior_blocks(self) -> Array:
        return np.asarray(self._inverse[0] * np.outer(self._deviations, self._deviations))
