"""The Gaussian model that the sites make, where periods, groups or a row's own covariates divide a place.

A cell's vector is its place's in its period, plus its groups' intercepts, plus a nugget of its own. These are
integrated out from the inside: the cells' own nuggets, then the places, then the groups.
"""

from copy import copy
from functools import cached_property

import numpy as np

from spatialme.joint.blocks import places_first, places_last, product, times
from spatialme.joint.covariance import Solved
from spatialme.joint.groups import Border
from spatialme.joint.layout import FLOOR
from spatialme.joint.nesting import Nesting
from spatialme.joint.periods import OverPeriods
from spatialme.joint.posterior import Absorbed, Posterior, SeenPlaces, Sites
from spatialme.joint.quantities import Quantities
from spatialme.numerics import Array
from spatialme.spatial.structure import JointStructure


class CellPosterior(Posterior):
    """The `sites` are centred on their distances from the prior mean."""

    def __init__(self, structure: JointStructure, nesting: Nesting, quantities: Quantities, sites: Sites) -> None:
        self._nesting = nesting
        self._quantities = quantities
        self._own_nugget = quantities.row_nugget + FLOOR * FLOOR * np.eye(nesting.m)
        self._own = own = Absorbed.of(self._own_nugget, sites.precision)
        self._periods = OverPeriods(quantities)
        self._places = SeenPlaces(structure, self._periods.of_places, nesting.precision_of_places(own.seen))
        self._border = border = Border(nesting, quantities, self._places, own.seen)
        self._shared_covariances = nesting.blocks_of_cells(self._places.covariances()) + border.covariances()
        self.covariances = own.with_rest(self._shared_covariances)
        self.log_determinant = own.log_determinant + self._places.log_determinant + border.log_determinant
        self._solve(sites)

    def recentred(self, sites: Sites) -> "CellPosterior":
        """Return the posterior under other `sites` with the same precisions, which needs no new factorisation."""
        other = copy(self)
        other._solve(sites)
        return other

    def _solve(self, sites: Sites) -> None:
        nesting, own, border = self._nesting, self._own, self._border
        gradient = times(own.kept.swapaxes(0, 1), sites.gradient + times(sites.precision, sites.centre))
        of_places = nesting.to_places(gradient)
        u, means = (each[..., 0] for each in self._places.respond(of_places[..., None]))
        intercepts = border.intercepts(gradient, of_places)
        self._u_of_places = u - border.u @ intercepts
        shared = nesting.to_cells(means - border.means @ intercepts) + nesting.from_groups(intercepts)
        self.u = gradient - times(own.seen, shared)
        self.effects = shared + times(places_last(self._own_nugget), self.u)

    @property
    def _columns(self) -> Array:
        """The groups take Z Z' from the places' M, so Z's columns enter each derivative just as u does."""
        return np.concatenate([self._u_of_places[..., None], self._border.u @ self._border.root], axis=2)

    def derivatives(self) -> Quantities:
        prior, seen = self._places.prior, self._own.seen
        by = self._quantities.zeros()
        self._border.differentiate(self.u, by)
        self._periods.differentiate(prior.derivatives(Solved(prior, self._columns)), by)
        blocks = seen - product(product(seen, self._shared_covariances), seen)
        by.row_nugget = places_first(self.u[:, None] * self.u - blocks) / 2
        return by

    @cached_property
    def _nugget(self) -> Array:
        """This is the covariance of e within a place's long vector."""
        quantities, periods = self._quantities, self._nesting.periods
        whole = quantities.nugget if periods == 1 else quantities.changing_nugget
        nugget = np.zeros(whole.shape[1:])
        nugget[:periods, :periods] = whole[0, :periods, :periods]
        return nugget

    def nugget_effects(self) -> Array:
        return np.asarray(self._nesting.to_cells(self._nugget @ self._u_of_places)[0])

    def change_without_nugget(self) -> Array:
        prior, seen, nugget = self._places.prior, self._places.seen, self._periods.of_places.nugget
        change = prior.posterior(seen, nugget - self._nugget) - prior.posterior(seen, nugget)
        # The groups' uncertainty moves e too. Its covariance with the whole vector is left out.
        moves = np.tensordot(self._nugget, self._columns[..., 1:], 1)
        return places_first(
            self._nesting.blocks_of_cells(places_last(change) + np.einsum("ask,bsk->abs", moves, moves))
        )
