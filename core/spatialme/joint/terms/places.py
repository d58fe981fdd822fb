"""The terms that add to a place's vector."""

from collections.abc import Sequence

import numpy as np

from spatialme.joint.layout import Layout, from_variance, reported_variance, to_variance, variance_slope
from spatialme.joint.observations import Observations
from spatialme.joint.quantities import Quantities
from spatialme.joint.terms.base import Guess, Term
from spatialme.numerics import Array, Indices
from spatialme.regression.profile import Fixed
from spatialme.spatial.structure import Structure

# The log of the most by which an estimate may scale a stated error variance, up or down.
LARGEST_LOG_SCALE = 5.0


class _Effects(Term):
    """These are m independent effects, mixed by a unit lower triangle that links the measured covariates' ones."""

    def __init__(self, layout: Layout, data: Observations, given: Sequence[float | None], unit: float = 1.0) -> None:
        """Take the variance that is `given` for the outcome and for the covariates, in the data's units."""
        self._m = data.m
        self._unit = unit
        self.variances = layout.add_variances(data.m)
        for field in (0, *data.classical):
            if (variance := given[min(field, 1)]) is not None:
                layout.fix(self.variances[field], from_variance(variance / data.scales[field] ** 2 / unit))
        # A predicted covariate has no field of its own.
        layout.fix(self.variances[data.berkson], 0.0)
        classical = np.array(data.classical, dtype=np.intp)
        rows, columns = np.tril_indices(len(classical), -1)
        self._below = (classical[rows], classical[columns])
        self.links = layout.add(len(rows))

    def _root(self, vector: Array) -> Array:
        root = np.eye(self._m)
        root[self._below] = vector[self.links]
        return root

    def covariance(self, vector: Array) -> Array:
        """Return the effects' covariance (m, m), with a variance on its boundary as zero."""
        root = self._root(vector)
        return np.asarray(root * (self._unit * reported_variance(vector[self.variances])) @ root.T)


class SpatialFields(_Effects):
    """The outcome's field has one range or dependence. The covariates' have another, unless it is `shared`."""

    def __init__(
        self, layout: Layout, data: Observations, structure: Structure, fixed: Sequence[Fixed], shared: bool
    ) -> None:
        self.thetas = layout.add(1 if shared else 2, *structure.bounds)
        self.theta_of_field: Indices = np.minimum(np.arange(data.m), len(self.thetas) - 1)
        for field in (0, *data.classical):
            if (theta := fixed[min(field, 1)].theta) is not None:
                layout.fix(self.thetas[self.theta_of_field[field]], theta)
        super().__init__(layout, data, [each.spatial_variance for each in fixed], structure.unit_variance)

    def start(self, guess: Guess, vector: Array) -> None:
        vector[self.thetas] = guess.thetas[: len(self.thetas)]
        vector[self.variances] = from_variance(guess.spatial / self._unit)
        vector[self.links] = guess.links[self._below]

    def add(self, vector: Array, quantities: Quantities) -> None:
        quantities.thetas = vector[self.thetas][self.theta_of_field]
        quantities.variances = self._unit * to_variance(vector[self.variances])
        quantities.mixing[self._below] = vector[self.links]

    def differentiate(self, vector: Array, by: Quantities, gradient: Array) -> None:
        gradient[self.thetas] = np.bincount(self.theta_of_field, by.thetas)
        gradient[self.variances] = self._unit * by.variances * variance_slope(vector[self.variances])
        gradient[self.links] = by.mixing[self._below]


class Nuggets(_Effects):
    """These effects are independent between places."""

    def __init__(self, layout: Layout, data: Observations, fixed: Sequence[Fixed]) -> None:
        super().__init__(layout, data, [each.nugget for each in fixed])

    def start(self, guess: Guess, vector: Array) -> None:
        vector[self.variances] = from_variance(guess.nuggets)
        vector[self.links] = guess.links[self._below]

    def add(self, vector: Array, quantities: Quantities) -> None:
        root = self._root(vector)
        quantities.nugget = quantities.nugget + root * to_variance(vector[self.variances]) @ root.T

    def differentiate(self, vector: Array, by: Quantities, gradient: Array) -> None:
        root = self._root(vector)
        by_root = by.nugget.sum(axis=0) @ root
        gradient[self.variances] = np.sum(root * by_root, axis=0) * variance_slope(vector[self.variances])
        gradient[self.links] = (2 * by_root * to_variance(vector[self.variances]))[self._below]


class PredictionErrors(Term):
    """A predicted covariate's error is its nugget (Berkson error).

    Neighbours' prediction errors are often alike, and that part belongs to the outcome's spatial effect. The
    parameters are the logs of the `shares` that are independent between places.
    """

    def __init__(self, layout: Layout, data: Observations, estimated: bool) -> None:
        self._fields = data.berkson
        self._stated = data.prediction_variances
        self.shares = layout.add(len(data.berkson), -LARGEST_LOG_SCALE if estimated else 0.0, 0.0)

    def _variances(self, vector: Array) -> Array:
        return np.exp(vector[self.shares]) * self._stated[:, self._fields]

    def add(self, vector: Array, quantities: Quantities) -> None:
        if self._fields:
            quantities.nugget = quantities.nugget + np.zeros((len(self._stated), 1, 1))
            quantities.nugget[:, self._fields, self._fields] += self._variances(vector)

    def differentiate(self, vector: Array, by: Quantities, gradient: Array) -> None:
        gradient[self.shares] = np.sum(by.nugget[:, self._fields, self._fields] * self._variances(vector), axis=0)


class Confounding(Term):
    """The outcome's spatial effect takes up a multiple of the spatial part of each of the covariates' `fields`."""

    def __init__(self, layout: Layout, fields: list[int]) -> None:
        self.fields = fields
        self.multiples = layout.add(len(fields))

    def add(self, vector: Array, quantities: Quantities) -> None:
        quantities.mixing[0, self.fields] = vector[self.multiples]

    def differentiate(self, vector: Array, by: Quantities, gradient: Array) -> None:
        gradient[self.multiples] = by.mixing[0, self.fields]
