"""A supernodal sparse Cholesky factorisation that can also give its inverse on the factor's pattern.

SciPy has neither, and CHOLMOD is copyleft. The pattern is analysed once; each new matrix then costs only
arithmetic. The inverse follows Takahashi's recurrence, which likelihood gradients need.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spatialme.errors import NumericalError
from spatialme.numerics import Array, Indices, compiled
from spatialme.spatial.structure import not_positive_definite

_MOST_UPDATES = 2**31 - 1


def fill_reducing_order(graph: Any) -> Indices:
    """Each node's position under SuperLU's minimum degree ordering."""
    dominant = sparse.diags_array(graph.sum(axis=1) + graph.data.mean()) - graph
    factors = splu(dominant.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.asarray(factors.perm_c, dtype=np.intp)


@compiled
def _analyse(indptr: Indices, indices: Indices) -> tuple[Indices, Indices]:
    """The factor's columns, each with its diagonal first: row i reaches up the elimination tree."""
    n = len(indptr) - 1
    parent, seen = np.full(n, -1), np.full(n, -1)
    starts, rows, cursor = np.zeros(n + 1, np.intp), np.empty(0, np.intp), np.zeros(n, np.intp)
    for filling in (False, True):
        seen[:] = -1
        for i in range(n):
            if filling:
                rows[cursor[i]] = i
            cursor[i] += 1
            seen[i] = i
            for j in indices[indptr[i] : indptr[i + 1]]:
                while j < i and seen[j] != i:
                    seen[j] = i
                    if parent[j] < 0:
                        parent[j] = i
                    if filling:
                        rows[cursor[j]] = i
                    cursor[j] += 1
                    j = parent[j]
        if not filling:
            starts[1:] = np.cumsum(cursor)
            rows, cursor = np.empty(starts[n], np.intp), starts[:n].copy()
    return starts, rows


@compiled
def _locate(starts: Indices, rows: Indices, first: Indices, second: Indices) -> Indices:
    out = np.empty(len(first), np.intp)
    for k in range(len(first)):
        column, row = min(first[k], second[k]), max(first[k], second[k])
        out[k] = starts[column] + np.searchsorted(rows[starts[column] : starts[column + 1]], row)
    return out


@compiled
def _update_targets(starts: Indices, rows: Indices, nodes: Indices, out: Any) -> None:
    """Where each entry of each supernode's update lands in the factor."""
    k = 0
    for end in nodes[1:]:
        below = rows[starts[end - 1] + 1 : starts[end]]
        for a in range(len(below)):
            slot = starts[below[a]]
            for row in below[a:]:
                while rows[slot] != row:
                    slot += 1
                out[k] = slot
                k += 1


@compiled
def _subtract_columns(values: Array, starts: Indices, first: int, last: int, out: Array) -> None:
    """out -= sum of tail[0] x tail, over the tails (as long as `out`) of columns first to last - 1."""
    size, k = len(out), first
    while k + 4 <= last:
        a, b = values[starts[k + 1] - size :], values[starts[k + 2] - size :]
        c, d = values[starts[k + 3] - size :], values[starts[k + 4] - size :]
        a0, b0, c0, d0 = a[0], b[0], c[0], d[0]
        for i in range(size):
            out[i] -= a0 * a[i] + b0 * b[i] + c0 * c[i] + d0 * d[i]
        k += 4
    for j in range(k, last):
        a = values[starts[j + 1] - size :]
        a0 = a[0]
        for i in range(size):
            out[i] -= a0 * a[i]


@compiled
def _factorise(starts: Indices, nodes: Indices, targets: Any, values: Array) -> bool:
    work = np.empty(len(starts))
    k = 0
    for node in range(len(nodes) - 1):
        first, end = nodes[node], nodes[node + 1]
        for j in range(first, end):
            column = values[starts[j] : starts[j + 1]]
            _subtract_columns(values, starts, first, j, column)
            if not column[0] > 0:
                return False
            scale = 1 / np.sqrt(column[0])
            for i in range(len(column)):
                column[i] *= scale
        for size in range(starts[end] - starts[end - 1] - 1, 0, -1):
            update = work[:size]
            for i in range(size):
                update[i] = 0.0
            _subtract_columns(values, starts, first, end, update)
            for i in range(size):
                values[targets[k + i]] += update[i]
            k += size
    return True


@compiled
def _invert(starts: Indices, nodes: Indices, targets: Any, values: Array) -> Array:
    inverse = np.empty_like(values)
    work = np.empty(np.diff(starts).max() ** 2)
    k = len(targets)
    for node in range(len(nodes) - 2, -1, -1):
        first, end = nodes[node], nodes[node + 1]
        size, width = starts[first + 1] - starts[first], end - first
        front = work[: size * size].reshape(size, size)
        for a in range(size - 1, width - 1, -1):
            k -= size - a
            for b in range(a, size):
                front[a, b] = front[b, a] = inverse[targets[k + b - a]]
        for a in range(width - 1, -1, -1):
            start = starts[first + a]
            column, scale = values[start + 1 : start + size - a], 1 / values[start]
            corner = scale
            for b in range(len(column)):
                known, total = front[a + 1 + b, a + 1 :], 0.0
                for i in range(len(column)):
                    total -= known[i] * column[i]
                inverse[start + 1 + b] = total * scale
                corner -= total * scale * column[b]
            inverse[start] = corner * scale
            for b in range(size - a):
                front[a, a + b] = front[a + b, a] = inverse[start + b]
    return inverse


@compiled
def _substitute(starts: Indices, rows: Indices, values: Array, x: Array, forward: bool) -> None:
    """x = L^-T x, after x = L^-1 x if `forward`."""
    n, width = x.shape
    for j in range(n if forward else 0):
        for c in range(width):
            x[j, c] /= values[starts[j]]
        for slot in range(starts[j] + 1, starts[j + 1]):
            row, entry = rows[slot], values[slot]
            for c in range(width):
                x[row, c] -= entry * x[j, c]
    for j in range(n - 1, -1, -1):
        for slot in range(starts[j] + 1, starts[j + 1]):
            row, entry = rows[slot], values[slot]
            for c in range(width):
                x[j, c] -= entry * x[row, c]
        for c in range(width):
            x[j, c] /= values[starts[j]]


class Pattern:
    """The analysis of symmetric matrices with an m x m block for each node and each link of a graph."""

    def __init__(self, graph: Any, order: Indices, m: int) -> None:
        n = graph.shape[0]
        links = graph.tocoo()
        # Unknown j of node i, in field-major order, sits at position[j * n + i].
        self.position: Indices = (order[None, :] * m + np.arange(m)[:, None]).ravel()
        shape = (n + links.nnz, m, m)
        first = np.broadcast_to(order[np.r_[:n, links.row], None, None] * m + np.arange(m)[:, None], shape).ravel()
        second = np.broadcast_to(order[np.r_[:n, links.col], None, None] * m + np.arange(m), shape).ravel()
        full = sparse.csr_array((np.ones(len(first), dtype=bool), (first, second)))
        self.starts, self.rows = _analyse(full.indptr.astype(np.intp), full.indices.astype(np.intp))
        slots = _locate(self.starts, self.rows, first.copy(), second.copy()).reshape(shape)
        self.node_slots, self.link_slots = slots[:n], slots[n:]

        sizes = np.diff(self.starts)
        continues = (sizes[:-1] == sizes[1:] + 1) & (self.rows[self.starts[:-2] + 1] == np.arange(1, n * m))
        self.nodes = np.flatnonzero(np.r_[True, ~continues, True])
        below = sizes[self.nodes[1:] - 1] - 1
        updates = int(np.sum(below * (below + 1) // 2))
        if max(updates, len(self.rows)) > _MOST_UPDATES:
            raise NumericalError("graph_too_dense", "The graph is too dense to factorise. Use fewer neighbours.")
        self.targets = np.empty(updates, dtype=np.uint32)
        _update_targets(self.starts, self.rows, self.nodes, self.targets)


class SparseCholesky:
    """Of the matrix with `node_blocks` (n, m, m), and on each link a diagonal block from `link_diagonals`."""

    def __init__(self, pattern: Pattern, node_blocks: Array, link_diagonals: Array) -> None:
        self._pattern = pattern
        self._values = np.zeros(len(pattern.rows))
        self._values[pattern.node_slots] = node_blocks
        self._values[pattern.link_slots.diagonal(axis1=1, axis2=2)] = link_diagonals
        if not _factorise(pattern.starts, pattern.nodes, pattern.targets, self._values):
            raise not_positive_definite()
        self.log_determinant = 2 * float(np.log(self._values[pattern.starts[:-1]]).sum())

    def solve(self, right: Array, forward: bool = True) -> Array:
        """The inverse times `right`. Without `forward`, turns white noise into draws with that covariance."""
        pattern = self._pattern
        x = np.empty(right.shape)
        x[pattern.position] = right
        _substitute(pattern.starts, pattern.rows, self._values, x, forward)
        return x[pattern.position]

    def inverse_blocks(self) -> tuple[Array, Array]:
        """The inverse's blocks at the nodes (n, m, m) and at the links (links, m, m)."""
        pattern = self._pattern
        inverse = _invert(pattern.starts, pattern.nodes, pattern.targets, self._values)
        return inverse[pattern.node_slots], inverse[pattern.link_slots]
