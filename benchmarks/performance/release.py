"""The last release, to run beside the working tree with the same libraries."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.performance.datasets import CACHE

COMMIT = "49f8397"
ROOT = Path(__file__).parents[2]


def _unpacked() -> Path:
    folder = CACHE / COMMIT
    if not folder.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
        scratch = tempfile.mkdtemp(dir=CACHE)
        subprocess.run(["tar", "-x", "-C", scratch], input=archive, check=True)
        Path(scratch).rename(folder)
    return folder


def _variables(tree: Path) -> dict[str, str]:
    path = os.pathsep.join(str(tree / part) for part in ("core", "service", "worker"))
    # An installed package has its bytecode, so neither side may go without.
    variables = {"PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": ""}
    origin = [sys.executable, "-P", "-c", "import spatialme; print(spatialme.__file__)"]
    assert subprocess.check_output(origin, env=os.environ | variables, text=True).startswith(str(tree))
    return variables


def sides() -> dict[str, dict[str, str]]:
    """The environment variables that make Python run each."""
    return {"now": _variables(ROOT), "release": _variables(_unpacked())}
