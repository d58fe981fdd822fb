"""Which polygons touch, allowing for the hairline gaps and overlaps that digitising and rounding leave."""

from typing import Any

import numpy as np
import shapely

from spatialme.numerics import Indices

# The default tolerance, as a share of the median polygon's width: a metre for an area 10 km across.
_SNAP_SHARE = 1e-4
# In tolerances. Around a mere corner, a few of each boundary lie near the other polygon.
_SHORTEST_EDGE = 20


def touching(shapes: Any, rule: str, snap: float | None) -> tuple[Indices, Indices]:
    """Each pair once. With `rook`, they must share an edge."""
    shapes = shapely.make_valid(shapes)
    if snap is None:
        snap = _SNAP_SHARE * float(np.sqrt(np.nanmedian(shapely.area(shapes))))
    rows, others = shapely.STRtree(shapes).query(shapes, predicate="dwithin", distance=snap)
    rows, others = rows[rows < others], others[rows < others]
    if rule == "queen":
        return rows, others
    shared = shapely.intersection(shapes[rows], shapes[others])
    # However short, a line that both have exactly is an edge.
    shortest = np.where(shapely.area(shared) > 0, 2 * _SHORTEST_EDGE * snap, snap)
    along_an_edge = shapely.length(shared) > shortest
    doubtful = np.flatnonzero(~along_an_edge)
    widened, which = np.unique(others[doubtful], return_inverse=True)
    near = shapely.buffer(shapes[widened], snap, quad_segs=1)[which]
    outlines = shapely.boundary(shapes[rows[doubtful]])
    along_an_edge[doubtful] = shapely.length(shapely.intersection(outlines, near)) > _SHORTEST_EDGE * snap
    return rows[along_an_edge], others[along_an_edge]
