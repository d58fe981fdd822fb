"""Small studies with periods, groups and people, on a grid of areas."""

from itertools import product

import numpy as np
import polars as pl

import spatialme

SIDE = 5
YEARS = (2010, 2011, 2012, 2015)
_CORNERS = np.array(list(product(range(SIDE), repeat=2)), dtype=float)
ADJACENCY = (np.abs(_CORNERS[:, None] - _CORNERS).sum(axis=2) == 1).astype(float)
POINTS = _CORNERS + np.random.default_rng(0).uniform(-0.3, 0.3, _CORNERS.shape)
MAPS = {
    "graph": {
        "neighbours": {
            "id": "area",
            "adjacency": {str(area): np.flatnonzero(row).tolist() for area, row in enumerate(ADJACENCY)},
        }
    },
    "points": {"location": {"x": "x", "y": "y"}},
    "no map": {},
}


def study(years=YEARS, people=1, level="period", seed=1, kept=0.85):
    """Return rows in `area`, `year`, `state` and `clinic`. A reading `w` has one true value at each `level`."""
    rng = np.random.default_rng(seed)
    area, year, _ = np.array(list(product(range(SIDE**2), range(len(years)), range(people)))).T
    state, clinic, cell = area // SIDE, rng.integers(4, size=len(area)), area * len(years) + year
    unit = {"place": area, "period": cell, "row": np.arange(len(area))}[level]
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(POINTS[:, None] - POINTS, axis=2) / 2))

    def effects(changes):
        lasting = (root @ rng.normal(size=SIDE**2) + 0.6 * rng.normal(size=SIDE**2))[area]
        steps = root @ rng.normal(size=(SIDE**2, len(years))) + rng.normal(size=(SIDE**2, len(years)))
        return lasting + rng.normal(size=SIDE)[state] + changes * 0.5 * steps.cumsum(axis=1)[area, year]

    true = effects(level != "place") + (level == "row") * rng.normal(size=len(area))
    se, z = rng.uniform(0.3, 0.6, len(area))[unit], rng.normal(size=len(area))
    linear = 0.5 * true + 0.3 * z + 0.5 * effects(len(years) > 1) + 0.5 * rng.normal(size=4)[clinic]
    events = rng.exponential(np.exp(-linear))
    columns = {
        "area": area,
        "year": np.array(years)[year],
        "state": state,
        "clinic": clinic,
        "x": POINTS[area, 0],
        "y": POINTS[area, 1],
        "z": z,
        "w": true + se * rng.normal(size=len(area))[unit],
        "w_se": se,
        "outcome": linear + 0.4 * rng.normal(size=len(area)),
        "count": rng.poisson(5 * np.exp(linear / 2)),
        "expected": 5.0,
        "stop": np.minimum(events, 2.0),
        "event": (events < 2).astype(int),
    }
    frame = pl.DataFrame(columns)
    return frame.filter((rng.random(len(area)) < kept) | (np.diff(area, prepend=-1) > 0))


def request(place="graph", per="place", **fields):
    error_prone = [{"column": "w", "se": "w_se", "margins": "exact", "per": per}]
    usual = {"outcome": "outcome", "error_prone": error_prone, "covariates": ["z"], "area": "area", "seed": 1}
    return usual | MAPS[place] | fields


def fit(data, method="joint_ml", **fields):
    (found,) = spatialme.fit(data, **request(**fields), methods=[method]).fits
    assert found.status == "ok", found.warnings
    return found
