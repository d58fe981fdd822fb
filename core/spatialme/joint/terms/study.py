"""The terms for periods, groups, and covariates of a row's own."""

from collections.abc import Iterator, Sequence

import numpy as np

from spatialme.joint.layout import Layout, from_variance, to_variance, variance_slope
from spatialme.joint.observations import Observations
from spatialme.joint.quantities import Quantities
from spatialme.joint.terms.base import Guess, Reported, Term
from spatialme.joint.terms.effects import Effects
from spatialme.numerics import Array

# Beyond this, a changing part is a lasting one.
_LARGEST_AUTOCORRELATION = 0.98


class _Changing(Effects):
    """Each effect follows an AR(1) over the periods, with an autocorrelation of its own if it `remembers`."""

    _name: str

    def __init__(
        self, layout: Layout, data: Observations, fields: Sequence[int], unit: float, linked: bool, remembers: bool
    ) -> None:
        super().__init__(layout, data, fields, unit=unit, linked=linked)
        periods = data.cells.periods
        assert periods is not None
        self._lags: Array = np.abs(periods.times[:, None] - periods.times)
        self._remembers = remembers
        self.autocorrelations = layout.add(data.m, 0.0, _LARGEST_AUTOCORRELATION * remembers)
        layout.fix(np.delete(self.autocorrelations, self.fields), 0.0)

    def start(self, guess: Guess, vector: Array) -> None:
        vector[self.variances] = from_variance(guess.changing / 2)
        vector[self.autocorrelations] = 1 / 2

    def _correlations(self, vector: Array) -> Array:
        return np.asarray(vector[self.autocorrelations][:, None, None] ** self._lags)

    def _over_periods(self, vector: Array) -> Array:
        """Return each independent effect's covariance between periods: (m, T, T)."""
        return self._unit * to_variance(vector[self.variances])[:, None, None] * self._correlations(vector)

    def _differentiate_over_periods(self, vector: Array, by: Array, gradient: Array) -> None:
        by_variances = self._unit * np.sum(by * self._correlations(vector), axis=(1, 2))
        gradient[self.variances] = by_variances * variance_slope(vector[self.variances])
        slopes = self._lags * vector[self.autocorrelations][:, None, None] ** np.maximum(self._lags - 1, 0)
        variances = self._unit * to_variance(vector[self.variances])
        gradient[self.autocorrelations] = variances * np.sum(by * slopes, axis=(1, 2))

    def report(self, vector: Array) -> Iterator[Reported]:
        yield from self._report_variances(vector, f"changing_{self._name}_variance")
        for field in self.fields if self._remembers else []:
            index = self.autocorrelations[field]
            yield Reported(f"{self._name}_autocorrelation", field, index, vector[index], needs=self.variances[field])


class ChangingFields(_Changing):
    """These spatial fields have the range or dependence, and the mixing, of the lasting ones."""

    _name = "spatial"

    def __init__(self, layout: Layout, data: Observations, fields: Sequence[int], unit: float) -> None:
        # Two periods cannot tell a lasting part from a remembered one.
        super().__init__(layout, data, fields, unit, linked=False, remembers=data.cells.period_count > 2)

    def add(self, vector: Array, quantities: Quantities) -> None:
        quantities.changing_spatial = self._over_periods(vector)

    def differentiate(self, vector: Array, by: Quantities, gradient: Array) -> None:
        self._differentiate_over_periods(vector, by.changing_spatial, gradient)


class ChangingNuggets(_Changing):
    """These effects are independent between places."""

    _name = "residual"

    def __init__(self, layout: Layout, data: Observations, fields: Sequence[int]) -> None:
        cells = data.cells
        most_periods = np.bincount(cells.place[cells.starts_unit("period")]).max()
        super().__init__(layout, data, fields, 1.0, linked=True, remembers=bool(most_periods > 2))

    def add(self, vector: Array, quantities: Quantities) -> None:
        root = self._root(vector)
        covariance = np.einsum("aj,bj,jtu->atbu", root, root, self._over_periods(vector))
        quantities.changing_nugget = quantities.changing_nugget + covariance.reshape(
            quantities.changing_nugget.shape[1:]
        )

    def differentiate(self, vector: Array, by: Quantities, gradient: Array) -> None:
        root, m, periods = self._root(vector), self._data.m, len(self._lags)
        by_covariance = by.changing_nugget.sum(axis=0).reshape(m, periods, m, periods)
        by_root = 2 * np.einsum("atbu,bj,jtu->aj", by_covariance, root, self._over_periods(vector))
        gradient[self.links] = by_root[self._below]
        self._differentiate_over_periods(vector, np.einsum("atbu,aj,bj->jtu", by_covariance, root, root), gradient)


class GroupIntercepts(Effects):
    """A grouping gives an intercept to the outcome, and to each covariate whose units lie within its groups.

    Adjusting for groups takes their share of a covariate's true variance and leaves its error, so X must have them too.
    """

    def __init__(self, layout: Layout, data: Observations, number: int) -> None:
        cells = data.cells
        self._number = number
        self._grouping = grouping = cells.groupings[number]
        covariates = [j for j in data.classical if cells.is_constant(grouping, data.level_of(j))]
        # Where the groups are the places, a covariate's nugget is its intercept.
        super().__init__(layout, data, [0] if cells.repeats(grouping, "place") else [0, *covariates])

    def start(self, guess: Guess, vector: Array) -> None:
        vector[self.variances] = from_variance(guess.groups)

    def add(self, vector: Array, quantities: Quantities) -> None:
        quantities.group_covariances[self._number] = self._covariance(vector)

    def differentiate(self, vector: Array, by: Quantities, gradient: Array) -> None:
        self._differentiate_covariance(vector, by.group_covariances[self._number], gradient)

    def report(self, vector: Array) -> Iterator[Reported]:
        return self._report_variances(vector, "group_variance", self._grouping.column)


class RowNuggets(Effects):
    """A covariate with a true value for each row is its place's part, plus the row's own."""

    def start(self, guess: Guess, vector: Array) -> None:
        vector[self.variances] = from_variance(guess.rows)

    def add(self, vector: Array, quantities: Quantities) -> None:
        quantities.row_nugget = quantities.row_nugget + self._covariance(vector)

    def differentiate(self, vector: Array, by: Quantities, gradient: Array) -> None:
        self._differentiate_covariance(vector, by.row_nugget.sum(axis=0), gradient)

    def report(self, vector: Array) -> Iterator[Reported]:
        return self._report_variances(vector, "row_variance")


class BetweenPlaces(Term):
    """The outcome takes a further multiple of each of the `fields`' means over the periods (Mundlak 1978).

    The slope is then that of change within places, and the slope plus this multiple that between them.
    """

    def __init__(self, layout: Layout, fields: list[int]) -> None:
        self.fields = fields
        self.multiples = layout.add(len(fields))

    def add(self, vector: Array, quantities: Quantities) -> None:
        quantities.between[self.fields] = vector[self.multiples]

    def differentiate(self, vector: Array, by: Quantities, gradient: Array) -> None:
        gradient[self.multiples] = by.between[self.fields]
