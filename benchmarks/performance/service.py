"""Timings that need the command or a running service."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import spatialme
from benchmarks.performance.datasets import file_for
from tests.support.stack import Stack, until

REQUEST = {"outcome": "outcome", "error_prone": ["w"], "location": {"x": "x", "y": "y"}, "methods": ["semiparametric"]}


def median_seconds(action: Callable[[], object], repeats: int) -> float:
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds)


def help_time() -> str:
    command = [Path(sys.executable).with_name("spatialme"), "--help"]
    return f"{median_seconds(lambda: subprocess.run(command, check=True, capture_output=True), 15):.3f} s"


def http_overhead() -> str:
    table = spatialme.read_table(file_for("smooth", 500))
    spatialme.fit(table, **REQUEST)
    local = median_seconds(lambda: spatialme.fit(table, **REQUEST), 100)
    with Stack() as stack, stack.start_all().client() as client:
        dataset = client.upload(file_for("smooth", 500))
        inline = REQUEST | {"data": {"columns": table.frame.to_dict(as_series=False)}}
        median_seconds(lambda: client.fit(dataset, **REQUEST), 5)
        by_id = median_seconds(lambda: client.fit(dataset, **REQUEST), 100)
        by_value = median_seconds(lambda: client.wait(client.submit("fit", inline)), 100)
    extra = [f"{1000 * (seconds - local):.0f} ms" for seconds in (by_id, by_value)]
    return f"{1000 * local:.0f} ms in process; {extra[0]} more with a data set, {extra[1]} more with inline columns"


def worker_scaling() -> str:
    study = {"design": "huque2016", "methods": ["ols", "gam", "semiparametric"], "replicates": 1000, "seed": 1}
    seconds, results = [], []
    with Stack() as stack, stack.client() as client:
        stack.start_store()
        stack.start_api()
        for count in (1, 2):
            stack.start_worker()
            until(lambda count=count: stack.redis.zcard("spatialme:workers:spatialme.chunks") == count)
            client.simulate(**study | {"replicates": 200})
            seconds.append(median_seconds(lambda: results.append(client.simulate(**study)), 1))
        long_study = client.submit("simulation", study | {"replicates": 20_000})
        until(lambda: client.job(long_study.id).progress > 0)
        fit = client.submit("fit", REQUEST | {"data": {"dataset": client.upload(file_for("smooth", 500)).id}})
        client.wait(fit)
        delay = (client.job(fit.id).started_at - fit.created_at).total_seconds()
    assert results[0] == results[1], "the result depends on the number of workers"
    return (
        f"{seconds[0]:.1f} s and {seconds[1]:.1f} s ({seconds[0] / seconds[1]:.2f} times as fast), with identical "
        "results; "
        f"a fit submitted during a study started after {1000 * delay:.0f} ms"
    )


TIMINGS = {"help": help_time, "http": http_overhead, "workers": worker_scaling}
