"""Sums and look-ups between the cells' vectors (m, cells), the places' long vectors (m T, places), and the groups'."""

from typing import Any

import numpy as np
from scipy import sparse

from spatialme.numerics import Array, Indices
from spatialme.problem.cells import Cells


class Nesting:
    """Each group has m intercepts. `columns[g]` (m, cells) are the positions of those that grouping g gives a cell."""

    def __init__(self, cells: Cells, m: int) -> None:
        self.m = m
        self.periods = cells.period_count
        self.places = int(cells.place[-1]) + 1
        self.group_counts = [each.count for each in cells.groupings]
        self.group_starts: Indices = m * np.cumsum([0, *self.group_counts])
        self.columns = [
            start + each.count * np.arange(m)[:, None] + each.codes
            for start, each in zip(self.group_starts, cells.groupings, strict=False)
        ]
        # Each cell's position among the periods and places, with places running fastest.
        self.slot: Indices = cells.period * self.places + cells.place

    @property
    def intercept_count(self) -> int:
        return int(self.group_starts[-1])

    def _by_slot(self, values: Array) -> Array:
        """Return the sums over the cells of each period and place, which take the last axis's place."""
        sums = [np.bincount(self.slot, row, self.periods * self.places) for row in values.reshape(-1, len(self.slot))]
        return np.reshape(sums, (*values.shape[:-1], self.periods, self.places))

    def to_places(self, vectors: Array) -> Array:
        return self._by_slot(vectors).reshape(-1, self.places)

    def to_cells(self, vectors: Array) -> Array:
        return vectors.reshape(self.m, -1)[:, self.slot]

    def precision_of_places(self, blocks: Array) -> Array:
        size = self.m * self.periods
        whole = np.einsum("abts,tu->atbus", self._by_slot(blocks), np.eye(self.periods))
        return np.ascontiguousarray(whole.reshape(size, size, self.places))

    def blocks_of_cells(self, blocks: Array) -> Array:
        """Return each cell's block (m, m, cells) of its place's."""
        within_periods = np.einsum("atbts->abts", blocks.reshape(self.m, self.periods, self.m, self.periods, -1))
        return np.asarray(within_periods.reshape(self.m, self.m, -1)[..., self.slot])

    def to_groups(self, vectors: Array) -> Array:
        sums = (np.bincount(each.ravel(), vectors.ravel(), self.intercept_count) for each in self.columns)
        return np.asarray(sum(sums, np.zeros(self.intercept_count)))

    def from_groups(self, intercepts: Array) -> Array:
        return np.asarray(sum((intercepts[each] for each in self.columns), np.zeros((self.m, len(self.slot)))))

    def between_places_and_groups(self, blocks: Array) -> Array:
        """Return the cells' `blocks`, summed by place on the left and by group on the right: (m T, places, groups)."""
        slots = self.periods * self.places
        matrix = self._summed(blocks, [slots * np.arange(self.m)[:, None] + self.slot], self.m * slots)
        return matrix.reshape(self.m * self.periods, self.places, self.intercept_count)

    def between_groups(self, blocks: Array) -> Array:
        return self._summed(blocks, self.columns, self.intercept_count)

    def _summed(self, blocks: Array, lefts: list[Any], size: int) -> Array:
        matrix = np.zeros((size, self.intercept_count))
        for left in lefts:
            for right in self.columns:
                rows, columns = np.broadcast_arrays(left[:, None], right)
                matrix += sparse.coo_array((blocks.ravel(), (rows.ravel(), columns.ravel())), matrix.shape).toarray()
        return matrix
