"""`corrected_score` beside `joint_ml` on areas: python -m benchmarks.performance.margins. Fails if it is slower.

Each fit runs in a process of its own, and `corrected_score` must stay under 2 GB.
"""

import multiprocessing
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import polars as pl

import spatialme
from benchmarks.performance.datasets import file_for

# Areas, and how many times each is timed.
SIZES = {3000: 9, 85_000: 1}
MOST_BYTES = 2 * 2**30


def _seconds(method, areas):
    frame = pl.read_csv(file_for("tracts", areas))
    margins = np.sqrt(0.5 * np.random.default_rng(1).chisquare(20, areas) / 20)
    table = spatialme.read_table(frame.with_columns(w_se=margins))
    fields = {"error_prone": [{"column": "w", "se": "w_se"}], "neighbours": {"id": "id", "column": "neighbours"}}
    started = time.perf_counter()
    result = spatialme.fit(table, outcome="outcome", methods=[method], **fields)
    assert result.recommended.label == method
    return time.perf_counter() - started


def measure(method, areas):
    _seconds(method, min(SIZES))  # Loads the compiled kernels.
    seconds = statistics.median(_seconds(method, areas) for _ in range(SIZES[areas]))
    return seconds, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    missed = False
    for areas in map(int, sys.argv[1:] or SIZES):
        file_for("tracts", areas)
        found = {}
        for method in ("joint_ml", "corrected_score"):
            with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
                found[method] = seconds, peak = pool.submit(measure, method, areas).result()
            print(f"{method}, {areas} areas: {seconds:.3g} s, {peak / 2**20:.0f} MB", flush=True)
        missed |= seconds > found["joint_ml"][0] or peak > MOST_BYTES
    sys.exit(missed)
