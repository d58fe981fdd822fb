"""The terms that add to a place's vector."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spatialme.joint.layout import Layout, from_variance, to_variance, variance_slope
from spatialme.joint.observations import Observations
from spatialme.joint.quantities import Quantities
from spatialme.joint.terms.base import Guess, Term
from spatialme.joint.terms.effects import Effects
from spatialme.numerics import Array, Indices
from spatialme.regression.profile import Fixed
from spatialme.spatial.structure import Structure

# The log of the most by which an estimate may scale a stated error variance, up or down.
LARGEST_LOG_SCALE = 5.0


class SpatialFields(Effects):
    """The outcome's field has one range or dependence. The covariates' have another, unless it is `shared`."""

    def __init__(
        self, layout: Layout, data: Observations, structure: Structure, fixed: Sequence[Fixed], shared: bool
    ) -> None:
        self.thetas = layout.add(1 if shared else 2, *structure.bounds)
        self.theta_of_field: Indices = np.minimum(np.arange(data.m), len(self.thetas) - 1)
        for field in (0, *data.classical):
            if (theta := fixed[min(field, 1)].theta) is not None:
                layout.fix(self.thetas[self.theta_of_field[field]], theta)
        given = [each.spatial_variance for each in fixed]
        super().__init__(layout, data, [0, *data.classical], given, structure.unit_variance)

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


class Nuggets(Effects):
    """These effects are independent between places."""

    def start(self, guess: Guess, vector: Array) -> None:
        vector[self.variances] = from_variance(guess.nuggets)
        vector[self.links] = guess.links[self._below]

    def add(self, vector: Array, quantities: Quantities) -> None:
        quantities.nugget = quantities.nugget + self._covariance(vector)

    def differentiate(self, vector: Array, by: Quantities, gradient: Array) -> None:
        self._differentiate_covariance(vector, by.nugget.sum(axis=0), gradient)


@dataclass(frozen=True)
class _PredictionError:
    """A covariate's stated `variances` go at some `positions` of the `quantity` that is the nugget at its level."""

    quantity: str
    blocks: int
    positions: tuple[Indices, Indices, Indices]
    variances: Array

    @classmethod
    def of(cls, data: Observations, field: int) -> "_PredictionError":
        cells, level = data.cells, data.level_of(field)
        units = np.flatnonzero(cells.starts_unit(level))
        block = units if level == "row" else cells.place[units]
        entry = field * cells.period_count + cells.period[units] if level == "period" else np.full(len(units), field)
        quantity = {"place": "nugget", "period": "changing_nugget", "row": "row_nugget"}[level]
        return cls(quantity, int(block[-1]) + 1, (block, entry, entry), data.prediction_variances[units, field])


class PredictionErrors(Term):
    """A predicted covariate's error is its nugget (Berkson error).

    Neighbours' prediction errors are often alike, and that part belongs to the outcome's spatial effect. The
    parameters are the logs of the `shares` that are independent between places.
    """

    def __init__(self, layout: Layout, data: Observations, estimated: bool) -> None:
        self._errors = [_PredictionError.of(data, field) for field in data.berkson]
        self.shares = layout.add(len(data.berkson), -LARGEST_LOG_SCALE if estimated else 0.0, 0.0)

    def add(self, vector: Array, quantities: Quantities) -> None:
        for error, share in zip(self._errors, np.exp(vector[self.shares]), strict=True):
            blocks = getattr(quantities, error.quantity) + np.zeros((error.blocks, 1, 1))
            blocks[error.positions] += share * error.variances
            setattr(quantities, error.quantity, blocks)

    def differentiate(self, vector: Array, by: Quantities, gradient: Array) -> None:
        totals = [getattr(by, error.quantity)[error.positions] @ error.variances for error in self._errors]
        gradient[self.shares] = np.exp(vector[self.shares]) * totals


class Confounding(Term):
    """The outcome's spatial effect takes up a multiple of the spatial part of each of the covariates' `fields`."""

    def __init__(self, layout: Layout, fields: list[int]) -> None:
        self.fields = fields
        self.multiples = layout.add(len(fields))

    def add(self, vector: Array, quantities: Quantities) -> None:
        quantities.mixing[0, self.fields] = vector[self.multiples]

    def differentiate(self, vector: Array, by: Quantities, gradient: Array) -> None:
        gradient[self.multiples] = by.mixing[0, self.fields]
