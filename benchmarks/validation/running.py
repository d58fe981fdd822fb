"""Run the studies on all cores, keeping each result so that an interrupted run resumes."""

import hashlib
import json
import time
from pathlib import Path

import spatialme
from benchmarks.validation.studies import Run

CACHE = Path(".validation_cache")


def result_of(run: Run) -> spatialme.SimulationResult:
    path = (
        CACHE / f"{run.study}-{hashlib.sha256(json.dumps(run.request, sort_keys=True).encode()).hexdigest()[:16]}.json"
    )
    if not path.exists():
        started = time.perf_counter()
        result = spatialme.simulate(**run.request)
        CACHE.mkdir(exist_ok=True)
        path.write_text(result.model_dump_json())
        print(f"{run.study}, {run.design}: {time.perf_counter() - started:.0f} s\n{result}\n", flush=True)
    return spatialme.SimulationResult.model_validate_json(path.read_text())
