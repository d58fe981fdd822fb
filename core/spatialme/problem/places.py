"""Where the rows are: their coordinates, their graph, and the canonical order they are kept in."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from spatialme.errors import invalid
from spatialme.numerics import Array, Indices, Mask
from spatialme.problem import locations, neighbours
from spatialme.problem.columns import Columns
from spatialme.problem.locations import Projection
from spatialme.problem.neighbours import Graph
from spatialme.requests.data import Geography
from spatialme.results.base import Notice


@dataclass(frozen=True, eq=False)
class Places:
    """`rows` are positions in the input table; `points` (n, 2) are planar; `graph` is n x n.

    Rows come in an order fixed by their contents, so nothing downstream depends on the file's order.
    """

    rows: Indices
    points: Array | None = None
    graph: Graph | None = None
    projection: Projection | None = None
    ids: list[str] | None = None
    # True where the user named neighbours and no location, though a geographic file may supply one.
    areal: bool = False
    warnings: list[Notice] = field(default_factory=list)
    # Covariance structures already built on this map.
    structures: dict[Any, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Solvers remember the order of the links, which SciPy would otherwise sort in place at any time.
        if self.graph is not None:
            self.graph.sum_duplicates()

    @property
    def located(self) -> Array:
        assert self.points is not None, "checked at submission"
        return self.points

    @cached_property
    def starts_location(self) -> Mask:
        """True for the first row at each location; rows at one location are adjacent."""
        return np.asarray(np.r_[True, (np.diff(self.located, axis=0) != 0).any(axis=1)])

    @cached_property
    def distinct(self) -> Array:
        return self.located if self.starts_location.all() else self.located[self.starts_location]

    @cached_property
    def input_order(self) -> Indices:
        """Takes the rows back to the order of the input."""
        position = np.full(self.rows.max() + 1, -1)
        position[self.rows] = np.arange(len(self.rows))
        return position[position >= 0]

    def sha256(self, *columns: Array | None) -> str:
        """A digest of the map and of any columns on it."""
        digest = hashlib.sha256()
        links = [] if self.graph is None else [*self.graph.nonzero(), self.graph.data]
        for values in (*columns, self.points, *links):
            if values is not None:
                digest.update(np.ascontiguousarray(values, dtype="<f8").ravel().data)
        return digest.hexdigest()

    def subset(self, keep: Indices) -> "Places":
        points = None if self.points is None else self.points[keep]
        graph = None if self.graph is None else self.graph[keep][:, keep]
        return Places(self.rows[keep], points, graph, self.projection, self.ids, self.areal)


class PlaceReader:
    """Reads the geography of all rows, then places those that turn out complete."""

    def __init__(self, columns: Columns, spec: Geography) -> None:
        self._columns, self._spec = columns, spec
        self._points, self._degrees = locations.read_coordinates(columns, spec.location)
        self.missing: Mask = np.zeros(columns.table.rows, dtype=bool)
        if self._points is not None:
            self.missing = np.isnan(self._points[:, 0] + self._points[:, 1])

    def place(self, rows: Indices, tie_breaks: list[Array]) -> Places:
        spec = self._spec.neighbours
        ids = neighbours.read_ids(self._columns, spec.id) if spec and spec.id else None
        points = projection = graph = None
        warnings: list[Notice] = []
        if self._points is not None:
            names = list(self._spec.location.columns.values()) if self._spec.location else []
            points, projection, warnings = locations.to_plane(self._points[rows], self._degrees, names)
            order = locations.canonical_order(points, [values[rows] for values in tie_breaks])
            points, rows = points[order], rows[order]
        elif ids is not None:
            rows = rows[np.argsort(np.array(ids)[rows])]
        if spec is not None:
            if spec.nearest is None:
                graph = neighbours.read_graph(self._columns, spec, ids or [])[rows][:, rows]
            elif points is None or spec.nearest >= len(rows):
                message = "`nearest` needs a `location`, and more rows than neighbours. Give one, or a smaller k."
                raise invalid("invalid_neighbours", message, "/neighbours/nearest")
            else:
                graph = neighbours.nearest_graph(points, spec.nearest)
            warnings = warnings + neighbours.check_graph(graph, rows, ids)
        areal = spec is not None and self._spec.location is None
        return Places(rows, points, graph, projection, ids, areal, warnings)

    def place_all(self) -> Places:
        """For a map without data, where every row must have its location."""
        if self.missing.any() or self._columns.table.rows < 4:
            raise invalid("too_few_locations", "A map needs at least 4 rows, each with its location.", "/location")
        places = self.place(np.arange(len(self.missing)), [])
        if places.points is None and places.graph is None:
            raise invalid("no_geography", "Say where the rows are: give `location` or `neighbours`.", "/location")
        return places
