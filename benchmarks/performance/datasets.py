"""The data that the benchmarks share, written once as CSV."""

from pathlib import Path

import polars as pl

import spatialme
from benchmarks.performance import study_data

CACHE = Path(".benchmark_cache").resolve()


def _tracts(n: int, seed: int) -> pl.DataFrame:
    """Li's model on an irregular map."""
    values = {"intercept": 0, "slope": 0.5, "spatial_variance": 1, "residual_variance": 0.3, "error_variance": 0.5}
    values |= {"covariate_mean": 1.4, "covariate_spatial_variance": 1.2, "covariate_residual_variance": 0.5}
    design = {"name": "custom", "neighbours": {"id": "id", "column": "neighbours"}, **values}
    return spatialme.generate(study_data.Tracts(n, seed).frame, design=design, seed=seed)


def _rough(n: int, seed: int, **design) -> pl.DataFrame:
    """The JSM design, at its own density of points."""
    return spatialme.generate(design={"name": "jsm2014", "n": n, "side": 80 * (n / 500) ** 0.5} | design, seed=seed)


def _counts(n: int, seed: int) -> pl.DataFrame:
    model = {"family": "poisson", "intercept": 0, "slope": 0.3, "spatial_variance": 0.1, "residual_variance": 0.02}
    return _rough(n, seed, error_spread=0.5, **model).select("x", "y", "outcome", "expected", "w", "w_se")


def _monitors(n: int, seed: int) -> pl.DataFrame:
    """An outcome at each of n addresses, and a reading of a broad exposure at 100 other places."""
    design = {"name": "jsm2014", "n": n + 100, "covariate_range": 30, "error_variance": 0.05}
    frame, is_monitor = spatialme.generate(design=design, seed=seed), pl.int_range(pl.len()).shuffle(seed=seed) < 100
    readings = pl.when(is_monitor).then(pl.col("w", "w_se"))
    return frame.select("x", "y", pl.when(~is_monitor).then("outcome"), readings)


def _smooth(n: int, seed: int) -> pl.DataFrame:
    return spatialme.generate(design={"name": "huque2016", "n": n}, seed=seed).select("x", "y", "outcome", "w")


# Each takes a size and a seed. `w_se` is each row's known error.
KINDS = {
    "smooth": _smooth,
    "rough": lambda n, seed: _rough(n, seed).select("x", "y", "outcome", "w"),
    "survey": lambda n, seed: _rough(n, seed, error_spread=0.5).select("x", "y", "outcome", "w", "w_se"),
    "counts": _counts,
    "monitors": _monitors,
    "tracts": lambda n, seed: _tracts(n, seed).select("id", "neighbours", "outcome", "w"),
    "glasgow": lambda n, seed: study_data.glasgow(),
    "panel": study_data.panel,
    "patients": study_data.patients,
    "county-patients": lambda n, seed: study_data.patients(n, seed, areas=300),
}


def file_for(kind: str, n: int) -> Path:
    path = CACHE / f"{kind}-{n}.csv"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        KINDS[kind](n, 1).write_csv(path)
    return path
