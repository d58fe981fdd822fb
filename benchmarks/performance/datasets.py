"""The data that the benchmarks share, written once as CSV."""

from pathlib import Path

import numpy as np
import polars as pl
from scipy.spatial import Delaunay

import spatialme
from spatialme.problem.neighbours import from_pairs

CACHE = Path(".benchmark_cache").resolve()


def _tracts(n: int) -> pl.DataFrame:
    """Li's model on an irregular map whose areas have six neighbours on average, as census tracts do."""
    triangles = Delaunay(np.random.default_rng(1).uniform(size=(n, 2))).simplices
    graph = from_pairs(triangles.ravel(), np.roll(triangles, 1, axis=1).ravel(), n)
    lists = [" ".join(map(str, others)) for others in np.split(graph.indices + 1, graph.indptr[1:-1])]
    values = {"intercept": 0, "slope": 0.5, "spatial_variance": 1, "residual_variance": 0.3, "error_variance": 0.5}
    values |= {"covariate_mean": 1.4, "covariate_spatial_variance": 1.2, "covariate_residual_variance": 0.5}
    design = {"name": "custom", "neighbours": {"id": "id", "column": "neighbours"}, **values}
    return spatialme.generate({"id": np.arange(1, n + 1), "neighbours": lists}, design=design, seed=1)


def file_for(kind: str, n: int) -> Path:
    """`smooth` is the 2016 design; `rough` is the JSM one, at its own density of points; `tracts` is areal."""
    path = CACHE / f"{kind}-{n}.csv"
    if not path.exists():
        if kind == "tracts":
            frame = _tracts(n).select("id", "neighbours", "outcome", "w")
        else:
            design = {"name": "huque2016"} if kind == "smooth" else {"name": "jsm2014", "side": 80 * (n / 500) ** 0.5}
            frame = spatialme.generate(design=design | {"n": n}, seed=1).select("x", "y", "outcome", "w")
        CACHE.mkdir(exist_ok=True)
        frame.write_csv(path)
    return path
