"""Run the studies on all cores, keeping each result so that an interrupted run resumes."""

import hashlib
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import spatialme
from benchmarks.validation.studies import Run

CACHE = Path(".validation_cache")


def cached(study: str, key: Any, compute: Callable[[], Any]) -> Any:
    """`key` names all that the result depends on, and both are plain JSON."""
    path = CACHE / f"{study}-{hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:16]}.json"
    if not path.exists():
        started = time.perf_counter()
        text = json.dumps(compute())
        CACHE.mkdir(exist_ok=True)
        # Renamed into place, so that an interrupted run leaves no half file.
        path.with_suffix(".part").write_text(text)
        path.with_suffix(".part").rename(path)
        print(f"{path.name}: {time.perf_counter() - started:.0f} s", flush=True)
    return json.loads(path.read_text())


def result_of(run: Run) -> spatialme.SimulationResult:
    stored = cached(run.study, run.request, lambda: spatialme.simulate(**run.request).model_dump(mode="json"))
    return spatialme.SimulationResult.model_validate(stored)
