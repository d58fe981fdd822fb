"""Runs of cells that are integrated together. They keep the arrays of nodes small."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from spatialme.numerics import Array, Indices

_SIZE = 8192


@dataclass(frozen=True)
class Batch:
    """These are some consecutive `cells`, with their `rows` among the outcomes and each row's `cell` among them."""

    cells: slice
    rows: slice
    cell: Indices

    @classmethod
    def split(cls, cell: Indices, n: int) -> list["Batch"]:
        """Return batches of the rows in each `cell` among `n`. None parts a cell."""
        first_rows = np.searchsorted(cell, np.arange(n + 1))
        # Where rows are many they are mostly interpolated, and then each takes little room.
        load = np.append(0, np.cumsum(1 + np.sqrt(np.diff(first_rows))))
        cuts = np.unique(np.append(np.searchsorted(load, np.arange(0, load[-1], _SIZE)), n))
        batches = []
        for start, stop in pairwise(cuts):
            rows = slice(first_rows[start], first_rows[stop])
            batches.append(cls(slice(start, stop), rows, cell[rows] - start))
        return batches

    def with_one_row_each(self) -> "Batch":
        return Batch(self.cells, self.rows, np.arange(len(self._counts)))

    @property
    def rows_per_cell(self) -> float:
        return float(self._counts.mean())

    @cached_property
    def _counts(self) -> Indices:
        return np.bincount(self.cell, minlength=self.cells.stop - self.cells.start)

    @cached_property
    def _has_one_row_each(self) -> bool:
        return bool((self._counts == 1).all())

    @cached_property
    def _runs(self) -> tuple[Indices, Indices]:
        return np.unique(self.cell, return_index=True)

    def by_row(self, values: Array) -> Array:
        return values if self._has_one_row_each else np.repeat(values, self._counts, axis=-1)

    def by_cell(self, values: Array) -> Array:
        """Return the sums over each cell's rows."""
        if self._has_one_row_each:
            return values
        cells, starts = self._runs
        sums = np.zeros((*values.shape[:-1], len(self._counts)))
        sums[..., cells] = np.add.reduceat(values, starts, axis=-1)
        return sums
