"""The likelihood of what each place alone observes, as a function of its vector."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from spatialme.joint.observations import Observations
from spatialme.joint.quantities import Quantities
from spatialme.joint.tolerances import LARGEST_RATIO
from spatialme.numerics import Array, Indices
from spatialme.regression.families import Counts


@dataclass(frozen=True)
class Batch:
    """These are some consecutive `places`, with their `rows` among the outcomes and each row's `place` among them."""

    places: slice
    rows: slice
    place: Indices

    @classmethod
    def split(cls, data: Observations, size: int) -> list["Batch"]:
        """Return batches that each have about `size` rows and places together, and never part a place."""
        place, n = data.places_of[0], len(data.measured)
        first_rows = np.searchsorted(place, np.arange(n + 1))
        load = first_rows + np.arange(n + 1)
        cuts = np.unique(np.append(np.searchsorted(load, np.arange(0, load[-1], size)), n))
        batches = []
        for start, stop in pairwise(cuts):
            rows = slice(first_rows[start], first_rows[stop])
            batches.append(cls(slice(start, stop), rows, place[rows] - start))
        return batches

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


@dataclass(frozen=True)
class Local:
    """Arrays run along the batch's rows or places on their last axis. A place has the precision 0 for a covariate
    that it did not measure."""

    batch: Batch
    outcomes: Counts
    offsets: Array
    # (m, rows or 1)
    loadings: Array
    # (p, places)
    measured: Array
    precisions: Array
    skews: Array

    @cached_property
    def log_constants(self) -> Array:
        """This is the part of each place's log density that is free of its vector."""
        of_measurements = np.log(np.where(self.precisions > 0, self.precisions / (2 * np.pi), 1.0)).sum(axis=0) / 2
        return np.asarray(self.batch.by_place(self.outcomes.log_constants) + of_measurements)

    def fixed_part(self, true: Array) -> Array:
        """Return each row's linear predictor less its place's effect G + e, for X (p, ..., places)."""
        part = self.offsets
        for loadings, values in zip(self.loadings[1:], true, strict=True):
            part = part + loadings * self.batch.by_row(values)
        return part


class Localiser:
    """This cuts the observations into batches, which keep the arrays of their nodes small.

    A site has to be told from its cavity, which takes digits. So no precision may exceed `LARGEST_RATIO`.
    """

    def __init__(self, data: Observations, batch_size: int) -> None:
        self._data = data
        self._batches = Batch.split(data, batch_size)
        outcomes = data.outcomes
        if not data.are_counts:
            outcomes = Counts(outcomes.family, outcomes.observed, np.minimum(outcomes.exposure, LARGEST_RATIO))
        self._outcomes = [outcomes.subset(batch.rows) for batch in self._batches]
        self._measured = np.nan_to_num(data.measured.T)
        self._variances = np.full(self._measured.shape, np.inf)
        for j in data.classical:
            self._variances[j - 1, data.places_of[j]] = data.errors[j - 1].variances

    def at(self, quantities: Quantities) -> list[Local]:
        data = self._data
        offsets = data.outcome_design @ data.split_means(quantities.means)[0]
        precisions = 1 / np.maximum(quantities.error_scales[:, None] * self._variances, 1 / LARGEST_RATIO)
        dispersion = quantities.dispersion if data.estimates_dispersion or not data.are_counts else 0.0
        return [
            Local(
                batch=batch,
                outcomes=outcomes.with_dispersion(dispersion),
                offsets=offsets[batch.rows],
                loadings=data.loadings(quantities.slopes, data.rows[batch.rows]),
                measured=self._measured[:, batch.places],
                precisions=precisions[:, batch.places],
                skews=quantities.skews,
            )
            for batch, outcomes in zip(self._batches, self._outcomes, strict=True)
        ]
