"""Every adapter takes TASK FILE REPEATS, and prints the median seconds of a warm fit, the slope and its error."""

import json
import statistics
import sys
import time

import polars as pl

import spatialme


def request_for(method: str | dict, frame: pl.DataFrame) -> dict:
    """The columns say what kind of data it is."""
    request = {"outcome": "outcome", "error_prone": ["w"], "location": {"x": "x", "y": "y"}, "methods": [method]}
    if "neighbours" in frame:
        request |= {"location": None, "neighbours": {"id": "id", "column": "neighbours"}}
        request["error_prone"] = [{"column": "w", "variance": 0.5}]
    if "w_se" in frame:
        request["error_prone"] = [{"column": "w", "se": "w_se"}]
    if "expected" in frame:
        request |= {"family": "poisson", "expected": "expected"}
    if "year" in frame:
        request["time"] = "year"
    if "event" in frame:
        request |= {"family": "survival", "event": "event"}
    request["covariates"] = [name for name in ("jsa", "price", "age", "sex") if name in frame]
    return request | ({"incomplete": "keep"} if frame["w"].has_nulls() else {})


def load_kernels(frame: pl.DataFrame, request: dict) -> None:
    """By a fit of fewer rows that still takes the same solver."""
    if "year" in frame or "event" in frame:
        few = frame.filter(pl.col("id").rank("dense") <= 60)
        ids = few["id"].cast(pl.String).str.strip_suffix(".0").unique().to_list()
        among_them = pl.col("neighbours").str.split(" ").list.filter(pl.element().is_in(ids)).list.join(" ")
        spatialme.fit(few.with_columns(among_them), **request)
    elif "neighbours" in frame:
        spatialme.fit(spatialme.generate(design="li2009", seed=1), **request)
    else:
        spatialme.fit(frame.sort(pl.col("w").is_null(), maintain_order=True).head(3100), **request)


if __name__ == "__main__":
    task, file, repeats = sys.argv[1:]
    table = spatialme.read_table(file)
    request = request_for(json.loads(task) if task.startswith("{") else task, table.frame)
    load_kernels(table.frame, request)
    seconds = []
    for _ in range(int(repeats)):
        started = time.perf_counter()
        fit = spatialme.fit(table, **request).fits[0]
        seconds.append(time.perf_counter() - started)
    assert fit.diagnostics.converged is not False
    slope = fit.coefficient("w")
    print(json.dumps({"seconds": statistics.median(seconds), "slope": slope.estimate, "se": slope.se}))
