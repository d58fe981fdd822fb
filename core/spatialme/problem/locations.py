"""Locations: from columns or geometry to planar coordinates."""

import re
from dataclasses import dataclass

import numpy as np

from spatialme.numerics import Array, Indices
from spatialme.problem.areas import group_means
from spatialme.problem.columns import Columns, refuse_rows
from spatialme.requests.data import Location
from spatialme.results.base import Notice
from spatialme.tables.table import Geometry, Table

EARTH_RADIUS_KM = 6371.0088
_WIDE_KM = 3000
_COORDINATE_NAMES: list[tuple[str, str, bool]] = [
    ("lon|long|lng|longitude|intptlon", "lat|latitude|intptlat", True),
    ("x|easting|x_?coord", "y|northing|y_?coord", False),
]
# In degrees: few studies lie closer than this to the origin, or span more than a continent.
_NEAR_ORIGIN, _CONTINENT = 5, 70


@dataclass(frozen=True)
class Projection:
    """Azimuthal equidistant on the sphere, in km. `axes` holds east, north and up at its centre."""

    axes: Array

    @classmethod
    def about(cls, degrees: Array) -> "Projection":
        x, y, z = _unit_vectors(degrees).mean(axis=0)
        lon, lat = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
        up = _unit_vectors(np.degrees([[lon, lat]]))[0]
        east = np.array([-np.sin(lon), np.cos(lon), 0])
        return cls(np.array([east, np.cross(up, east), up]))

    def __call__(self, degrees: Array) -> Array:
        local = _unit_vectors(degrees) @ self.axes.T
        sine = np.maximum(np.hypot(local[:, 0], local[:, 1]), 1e-300)
        return np.asarray(local[:, :2] * (EARTH_RADIUS_KM * np.arctan2(sine, local[:, 2]) / sine)[:, None])


def _unit_vectors(degrees: Array) -> Array:
    lon, lat = np.radians(degrees[:, 0] % 360), np.radians(degrees[:, 1])
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def read_coordinates(columns: Columns, location: Location | None) -> tuple[Array | None, bool]:
    """Each row's coordinates as given (NaN for missing), and whether they are degrees."""
    if location is not None:
        axes = [columns.numbers(name, f"/location/{axis}") for axis, name in location.columns.items()]
        points, degrees = np.column_stack(axes), location.lon is not None
    elif geometry := columns.table.geometry:
        columns.geometry_used = True
        points, degrees = _centroids(geometry), geometry.degrees
    else:
        return None, False
    if degrees:
        remedy = "Check that longitude and latitude are not swapped; give planar coordinates as `x` and `y`."
        bad = np.abs(points[:, 1]) > 90
        refuse_rows(bad, "invalid_latitude", "The latitude is outside -90 to 90", remedy, "/location/lat")
        bad = (points[:, 0] < -180) | (points[:, 0] > 360)
        refuse_rows(bad, "invalid_longitude", "The longitude is outside -180 to 360", remedy, "/location/lon")
    return points, degrees


def drawable_columns(table: Table) -> tuple[list[str], bool]:
    """Two columns whose names say that they are coordinates, if there are such; and whether they are degrees."""
    numeric = [column.name for column in table.frame if column.dtype.is_numeric()]
    for *patterns, degrees in _COORDINATE_NAMES:
        names = [next((name for name in numeric if re.fullmatch(each, name.lower())), None) for each in patterns]
        if len(found := [name for name in names if name]) == 2:
            return found, degrees
    return [], False


def _centroids(geometry: Geometry) -> Array:
    import shapely

    # Many rows may have been joined to one area.
    distinct = geometry.wkb.unique()
    shapes = shapely.from_wkb(distinct.to_list())
    if geometry.degrees:
        bounds = shapely.bounds(shapes)
        # An area cut at the antimeridian has parts at both ends of the map.
        cut = (bounds[:, 2] - bounds[:, 0] > 180) & (bounds[:, 2] <= 180)
        shapes[cut] = shapely.transform(shapes[cut], lambda p: np.column_stack([p[:, 0] % 360, p[:, 1]]))
    of_row = geometry.wkb.replace_strict(distinct, range(len(distinct))).to_numpy()
    return np.asarray(shapely.bounds(shapely.centroid(shapes))[of_row, :2])


def area_centres(points: Array, degrees: bool, area: Indices, count: int) -> Array:
    """The mean location of each area's rows. Rows at one point give exactly that point."""
    origins = np.full((count, 2), np.nan)
    located = ~np.isnan(points[:, 0] + points[:, 1])
    origins[area[located]] = points[located]
    offsets = np.where(located[:, None], points - origins[area], np.nan)
    if degrees:  # The short way round, for an area across the antimeridian.
        offsets[:, 0] -= 360 * np.round(offsets[:, 0] / 360)
    return np.asarray(origins + group_means(area, count, offsets))


def to_plane(points: Array, degrees: bool, names: list[str]) -> tuple[Array, Projection | None, list[Notice]]:
    if not degrees:
        return points, None, _degree_warning(points, names)
    projection = Projection.about(points)
    plane = projection(points)
    if np.hypot(*plane.T).max() <= _WIDE_KM:
        return plane, projection, []
    return plane, projection, [Notice.of("wide_extent", km=_WIDE_KM)]


def _degree_warning(points: Array, names: list[str]) -> list[Notice]:
    low, high = points.min(axis=0), points.max(axis=0)
    reach = np.maximum(-low, high)
    named = any(name.lower().startswith(("lon", "lat", "lng")) for name in names)
    # Degrees usually sit in a small window far from the origin; planar units that small start near it.
    offset = (
        bool((np.abs(low + high) / 2 > np.maximum(high - low, _NEAR_ORIGIN)).any()) and (high - low).max() < _CONTINENT
    )
    if reach.max() > 360 or reach.min() > 90 or not (named or offset):
        return []
    return [Notice.of("coordinates_look_like_degrees")]


def canonical_order(points: Array, tie_breaks: list[Array]) -> Indices:
    """Rows by distance from the centre: an order that survives shuffling, rotation, shifts and units."""
    radius = np.hypot(*(points - points.mean(axis=0)).T)
    key = np.round(radius * (2**30 / max(radius.max(), 1e-300)))
    order = np.argsort(key)
    same = np.diff(key[order]) == 0
    tied = np.flatnonzero(np.r_[same, False] | np.r_[False, same])
    rows = order[tied]
    keys = [key, points[:, 0], points[:, 1], *tie_breaks]
    order[tied] = rows[np.lexsort([column[rows] for column in reversed(keys)])]
    return order
