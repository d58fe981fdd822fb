"""A million rows in 3,000 areas: python -m benchmarks.performance.rows. Fails beyond a minute or 2 GB.

Each case runs in a process of its own, and fits the default methods from a frame to the table of predictions.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import polars as pl
from scipy.spatial import Delaunay
from scipy.special import expit

import spatialme

ROWS, AREAS = 1_000_000, 3000
MOST_SECONDS, MOST_BYTES = 60, 2 * 2**30
CASES = {
    "gaussian": {"outcome": "measure"},
    "gaussian, weights": {"outcome": "measure", "weights": "size"},
    "poisson": {"outcome": "count", "family": "poisson", "expected": "size"},
    "binary": {"outcome": "event", "family": "binomial"},
}


def people(rows, count):
    """The true slope is 0.5. Returns the table and the areas' neighbours."""
    design = {"name": "huque2014", "n": count, "covariate_range": 10, "slope": 0.5, "intercept": -1}
    areas = spatialme.generate(design=design | {"spatial_variance": 0.1, "residual_variance": 0.02}, seed=1)
    starts, others = Delaunay(areas.select("x", "y").to_numpy()).vertex_neighbor_vertices
    adjacency = {str(area + 1): (others[starts[area] : starts[area + 1]] + 1).tolist() for area in range(count)}
    rng = np.random.default_rng(1)
    table = areas.select("id", "w", "w_se", "outcome")[rng.integers(count, size=rows)]
    age, sex, size = rng.normal(size=rows), rng.integers(2, size=rows), rng.uniform(0.5, 2, rows)
    linear = table["outcome"].to_numpy() + 0.3 * age + 0.2 * sex
    columns = {
        "age": age,
        "sex": pl.Series(["f", "m"]).gather(sex),
        "size": size,
        "measure": linear + rng.normal(size=rows) / np.sqrt(size),
        "count": rng.poisson(size * np.exp(linear)),
        "event": rng.binomial(1, expit(linear)),
    }
    return table.drop("outcome").with_columns(**columns), adjacency


def fit(case, rows, count):
    table, adjacency = people(rows, count)
    fields = {"error_prone": [{"column": "w", "se": "w_se"}], "covariates": ["age", "sex"], **CASES[case]}
    started = time.perf_counter()
    result = spatialme.fit(table, neighbours={"id": "id", "adjacency": adjacency}, **fields)
    return time.perf_counter() - started, result


def measure(case):
    fit(case, 2000, 100)  # Loads the compiled kernels.
    seconds, result = fit(case, ROWS, AREAS)
    slopes = ", ".join(f"{each.label} {each.coefficient('w').estimate:.3f}" for each in result.fits)
    return seconds, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, slopes


if __name__ == "__main__":
    missed = False
    for case in sys.argv[1:] or CASES:
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
            seconds, peak, slopes = pool.submit(measure, case).result()
        print(f"{case}: {seconds:.1f} s, {peak / 2**20:.0f} MB; {slopes}", flush=True)
        missed |= seconds > MOST_SECONDS or peak > MOST_BYTES
    sys.exit(missed)
