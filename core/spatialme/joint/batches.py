"""Runs of places that are integrated together. They keep the arrays of nodes small."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from spatialme.numerics import Array, Indices

_SIZE = 8192


@dataclass(frozen=True)
class Batch:
    """These are some consecutive `places`, with their `rows` among the outcomes and each row's `place` among them."""

    places: slice
    rows: slice
    place: Indices

    @classmethod
    def split(cls, place: Indices, n: int) -> list["Batch"]:
        """Return batches of the rows in each `place` among `n`. None parts a place."""
        first_rows = np.searchsorted(place, np.arange(n + 1))
        # Where rows are many they are mostly interpolated, and then each takes little room.
        load = np.append(0, np.cumsum(1 + np.sqrt(np.diff(first_rows))))
        cuts = np.unique(np.append(np.searchsorted(load, np.arange(0, load[-1], _SIZE)), n))
        batches = []
        for start, stop in pairwise(cuts):
            rows = slice(first_rows[start], first_rows[stop])
            batches.append(cls(slice(start, stop), rows, place[rows] - start))
        return batches

    def with_one_row_each(self) -> "Batch":
        return Batch(self.places, self.rows, np.arange(len(self._counts)))

    @property
    def rows_per_place(self) -> float:
        return float(self._counts.mean())

    @cached_property
    def _counts(self) -> Indices:
        return np.bincount(self.place, minlength=self.places.stop - self.places.start)

    @cached_property
    def _has_one_row_each(self) -> bool:
        return bool((self._counts == 1).all())

    @cached_property
    def _runs(self) -> tuple[Indices, Indices]:
        return np.unique(self.place, return_index=True)

    def by_row(self, values: Array) -> Array:
        return values if self._has_one_row_each else np.repeat(values, self._counts, axis=-1)

    def by_place(self, values: Array) -> Array:
        """Return the sums over each place's rows."""
        if self._has_one_row_each:
            return values
        places, starts = self._runs
        sums = np.zeros((*values.shape[:-1], len(self._counts)))
        sums[..., places] = np.add.reduceat(values, starts, axis=-1)
        return sums
