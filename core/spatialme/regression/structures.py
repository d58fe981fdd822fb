"""Pick the covariance structure and its solver for a map."""

from spatialme.errors import InputError
from spatialme.limits import DENSE_ROWS
from spatialme.problem.places import Places
from spatialme.requests.methods import Covariance
from spatialme.spatial.car import Car
from spatialme.spatial.dense import Dense
from spatialme.spatial.kernels import Kernel
from spatialme.spatial.structure import Structure
from spatialme.spatial.unlinked import Unlinked
from spatialme.spatial.vecchia import Vecchia

_FEWEST_LOCATIONS = 4


def default_covariance(places: Places) -> Covariance:
    return "car" if places.areal or places.points is None else "exponential"


def check_geography(places: Places, covariance: str, user: str) -> None:
    if not places.mapped:
        raise InputError("method_not_applicable", f"{user} needs a `location` or `neighbours`. Give one.")
    if (places.graph if covariance == "car" else places.points) is None:
        needs = "`neighbours`" if covariance == "car" else "a `location`"
        raise InputError("method_not_applicable", f"{user} needs {needs} for the {covariance} covariance. Give that.")
    if covariance != "car" and len(places.distinct) < _FEWEST_LOCATIONS:
        raise InputError(
            "too_few_locations",
            f"Too few locations: {user} needs at least {_FEWEST_LOCATIONS} distinct ones. Check the columns.",
        )


def structure_for(places: Places, covariance: str | None, smoothness: float | None, solver: str = "auto") -> Structure:
    """Built once per map, since its distances, neighbour sets or sparse analysis serve every fit."""
    if not places.mapped:
        return Unlinked(places.count)
    covariance = covariance or default_covariance(places)
    dense = solver == "dense" or (solver == "auto" and places.count <= DENSE_ROWS)
    key = (covariance, smoothness, dense)
    if key not in places.structures:
        if covariance == "car":
            places.structures[key] = Car(places.graph)
        else:
            places.structures[key] = (Dense if dense else Vecchia)(places.located, Kernel.named(covariance, smoothness))
    structure: Structure = places.structures[key]
    return structure
