"""What the terms with random effects share."""

from collections.abc import Iterator, Sequence

import numpy as np

from spatialme.joint.layout import Layout, from_variance, reported_variance, to_variance, variance_slope
from spatialme.joint.observations import Observations
from spatialme.joint.terms.base import Reported, Term
from spatialme.numerics import Array


class Effects(Term):
    """These are m independent effects, mixed by a unit triangle that links the measured covariates' ones.

    Only the `fields` have an effect. A predicted covariate never has.
    """

    def __init__(
        self,
        layout: Layout,
        data: Observations,
        fields: Sequence[int],
        given: Sequence[float | None] = (None, None),
        unit: float = 1.0,
        linked: bool = True,
    ) -> None:
        """Take the variance that is `given` for the outcome and for the covariates, in the data's units."""
        self._data = data
        self._unit = unit
        self.variances = layout.add_variances(data.m)
        for field, index in enumerate(self.variances):
            variance = given[min(field, 1)] if field in fields else 0.0
            if variance is not None:
                layout.fix(index, from_variance(variance / data.scales[field] ** 2 / unit))
        self.fields = [field for field in fields if layout.box.high[self.variances[field]] > 0]
        # A covariate that never changes comes first, so that it takes no share of one that does.
        covariates = sorted((j for j in fields if j and linked), key=lambda j: data.level_of(j) != "place")
        rows, columns = np.tril_indices(len(covariates), -1)
        self._below = np.array(covariates, dtype=np.intp)[rows], np.array(covariates, dtype=np.intp)[columns]
        self.links = layout.add(len(rows))

    def _root(self, vector: Array) -> Array:
        root = np.eye(self._data.m)
        root[self._below] = vector[self.links]
        return root

    def _covariance(self, vector: Array) -> Array:
        root = self._root(vector)
        return np.asarray(root * to_variance(vector[self.variances]) @ root.T)

    def _differentiate_covariance(self, vector: Array, by_covariance: Array, gradient: Array) -> None:
        root = self._root(vector)
        by_root = by_covariance @ root
        gradient[self.variances] = np.sum(root * by_root, axis=0) * variance_slope(vector[self.variances])
        gradient[self.links] = (2 * by_root * to_variance(vector[self.variances]))[self._below]

    def covariance(self, vector: Array) -> Array:
        """Return the effects' covariance (m, m), with a variance on its boundary as zero."""
        root = self._root(vector)
        return np.asarray(root * (self._unit * reported_variance(vector[self.variances])) @ root.T)

    def _report_variances(self, vector: Array, name: str, other: str | None = None) -> Iterator[Reported]:
        variances = self.covariance(vector).diagonal() * self._data.scales**2
        for field in self.fields:
            yield Reported(name, field, self.variances[field], variances[field], other)
