"""The sparse Cholesky factorisation for large blocks, as a panel's are, by the multifrontal method (Liu 1992).

Each front is a dense matrix, over some nodes that it eliminates and the later ones that they touch. So nearly all the
arithmetic is in products of dense matrices. For a front [[D, B'], [B, C]], let Y = B D^-1. Its parent gains C - Y B',
and the inverse Z follows from the parent's by Takahashi's recurrence:

    Z_B = -Z_C Y,    Z_D = D^-1 - Y' Z_B.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg.blas import dsyrk, dtrsm
from scipy.linalg.lapack import dpotrf, dpotri

from spatialme.numerics import Array, Indices, blas_threads, compiled
from spatialme.spatial.sparse_cholesky import Pattern
from spatialme.spatial.structure import not_positive_definite


@dataclass(eq=False)
class _Front:
    """It eliminates its `own` nodes, which touch those `below`. `in_parent` are the latter's positions in the parent.

    The graph's `links` that it eliminates lie at the `rows` and `columns` of its nodes.
    """

    own: Indices
    below: Indices
    children: list["_Front"] = field(default_factory=list)
    in_parent: Indices = field(init=False)
    links: Indices = field(init=False)
    rows: Indices = field(init=False)
    columns: Indices = field(init=False)

    @property
    def height(self) -> int:
        return len(self.own) + len(self.below)

    def merge_children(self) -> None:
        """Take in each child for which the zeros that this adds cost less than passing its update on."""
        for child in sorted(self.children, key=lambda each: -len(each.below)):
            if len(child.own) * (self.height - len(child.below)) <= len(child.below):
                self.own = np.append(child.own, self.own)
                self.children.remove(child)
                self.children += child.children


class BlockPattern:
    """This is the analysis of a graph, for blocks of any size. Each of the `fronts` comes after its children."""

    def __init__(self, graph: Any, order: Indices) -> None:
        self.graph = graph
        scalar, node_at = Pattern(graph, order, 1), np.argsort(order)
        fronts = [
            _Front(node_at[first:end], node_at[scalar.rows[scalar.starts[end - 1] + 1 : scalar.starts[end]]])
            for first, end in zip(scalar.nodes, scalar.nodes[1:], strict=False)
        ]
        front_of = np.repeat(np.arange(len(fronts)), np.diff(scalar.nodes))[order]
        for front in fronts:
            front.merge_children()
            if len(front.below):
                fronts[front_of[front.below[0]]].children.append(front)
        self.fronts = _children_first([front for front in fronts if not len(front.below)])
        self._locate()

    def _locate(self) -> None:
        links, n = self.graph.tocoo(), self.graph.shape[0]
        number, position = np.zeros((2, n), dtype=np.intp)
        for k, front in enumerate(self.fronts):
            number[front.own] = k
        rank = np.argsort(np.concatenate([front.own for front in self.fronts]))
        owner = np.minimum(number[links.row], number[links.col])
        by_owner = np.split(np.argsort(owner), np.cumsum(np.bincount(owner, minlength=len(self.fronts))))
        for front, owned in zip(self.fronts, by_owner, strict=False):
            front.below = front.below[np.argsort(rank[front.below])]
            position[np.append(front.own, front.below)] = np.arange(front.height)
            front.links = owned
            front.rows = position[links.row[owned]]
            front.columns = position[links.col[owned]]
            for child in front.children:
                child.in_parent = position[child.below]


def _children_first(roots: list[_Front]) -> list[_Front]:
    """Go depth first, so that few updates wait for their parents at once."""
    fronts, waiting = [], roots
    while waiting:
        fronts.append(waiting.pop())
        waiting += fronts[-1].children
    return fronts[::-1]


@compiled
def _add_upper_blocks(front: Array, positions: Indices, update: Array) -> None:
    for a, row in enumerate(positions):
        for i in range(front.shape[1]):
            for b in range(a, len(positions)):
                target, source = front[row, i, positions[b]], update[a, i, b]
                for j in range(len(target)):
                    target[j] += source[j]


@compiled
def _take_blocks(front: Array, positions: Indices, out: Array, start: int) -> None:
    for a, row in enumerate(positions):
        for i in range(front.shape[1]):
            for b, column in enumerate(positions):
                target, source = out[start + a, i, start + b], front[row, i, column]
                for j in range(len(target)):
                    target[j] = source[j]


class BlockCholesky:
    """It factorises the matrix with `node_blocks` (n, m, m), and on each link a block with `link_diagonals`.

    Most fronts are too small to share between threads, which on a busy machine would wait ten times as long.
    """

    @blas_threads(1)
    def __init__(self, pattern: BlockPattern, node_blocks: Array, link_diagonals: Array) -> None:
        self._pattern = pattern
        self._m = m = node_blocks.shape[-1]
        # For each front, D^-1 and Y.
        self._parts: list[tuple[Array, Array]] = []
        self.log_determinant = 0.0
        updates: dict[_Front, Array] = {}
        fields = np.arange(m)
        for front in pattern.fronts:
            blocks, own = np.zeros((front.height, m, front.height, m)), np.arange(len(front.own))
            blocks[own, :, own] = node_blocks[front.own]
            blocks[front.rows[:, None], fields, front.columns[:, None], fields] = link_diagonals[front.links]
            for child in front.children:
                _add_upper_blocks(blocks, child.in_parent, updates.pop(child))
            update = self._eliminate(blocks.reshape(front.height * m, -1).T, len(own) * m)
            updates[front] = update.T.reshape(len(front.below), m, len(front.below), m)

    def _eliminate(self, matrix: Array, width: int) -> Array:
        """Keep the parts of a front's first `width` columns, and return its update. Only lower triangles count."""
        lower, failure = dpotrf(matrix[:width, :width], lower=True)
        if failure or not np.isfinite(lower[-1, -1]):
            raise not_positive_definite()
        self.log_determinant += 2 * float(np.log(lower.diagonal()).sum())
        whitened = dtrsm(1.0, lower, matrix[width:, :width], side=1, lower=True, trans_a=True)
        gains = dtrsm(1.0, lower, whitened, side=1, lower=True)
        half = dpotri(lower, lower=True)[0]
        inverse = half + half.T
        np.fill_diagonal(inverse, half.diagonal())
        self._parts.append((inverse, gains))
        rest = matrix[width:, width:]
        return np.asarray(dsyrk(-1.0, whitened, 1.0, rest, lower=True)) if len(rest) else rest

    @blas_threads(1)
    def solve(self, right: Array) -> Array:
        """Return the inverse times `right`, whose rows run over the fields and then the nodes."""
        m, width = self._m, right.shape[1]
        x = right.reshape(m, -1, width).transpose(1, 0, 2).copy()
        steps = list(zip(self._pattern.fronts, self._parts, strict=True))
        for front, (_, gains) in steps:
            x[front.below] -= (gains @ x[front.own].reshape(-1, width)).reshape(-1, m, width)
        for front, (inverse, gains) in reversed(steps):
            solved = inverse @ x[front.own].reshape(-1, width) - gains.T @ x[front.below].reshape(-1, width)
            x[front.own] = solved.reshape(-1, m, width)
        return x.transpose(1, 0, 2).reshape(right.shape)

    @blas_threads(1)
    def inverse_blocks(self) -> tuple[Array, Array]:
        """Return the inverse's blocks at the nodes (n, m, m) and at the links (links, m, m)."""
        graph, m = self._pattern.graph, self._m
        nodes, links = np.empty((graph.shape[0], m, m)), np.empty((graph.nnz, m, m))
        of_parents: dict[_Front, Array] = {}
        for front, (inverse, gains) in zip(self._pattern.fronts[::-1], self._parts[::-1], strict=True):
            blocks, own = np.empty((front.height, m, front.height, m)), np.arange(len(front.own))
            if len(front.below):
                _take_blocks(of_parents.pop(front), front.in_parent, blocks, len(own))
            matrix, width = blocks.reshape(front.height * m, -1), len(inverse)
            beside = matrix[width:, width:] @ -gains
            matrix[width:, :width] = beside
            matrix[:width, width:] = beside.T
            matrix[:width, :width] = inverse - gains.T @ beside
            nodes[front.own] = blocks[own, :, own]
            links[front.links] = blocks[front.rows, :, front.columns]
            of_parents |= dict.fromkeys(front.children, blocks)
        return nodes, links
