"""Numerical kernels that were compiled when the image was built, so that a new container need not compile them.

Numba reads only a cache that it can write to, and only what was compiled for exactly the processor that it is told of.
"""

import contextlib
import os
import platform
import shutil
import sys
import tempfile
from pathlib import Path

FOLDER = Path(sys.prefix, "share/spatialme/kernels")
# Families of processors, each with the features that it needs, the fastest first.
FAMILIES: dict[str, set[str]] = {"generic": set()}
if platform.machine() == "x86_64":
    FAMILIES = {"x86-64-v3": {"avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"}} | FAMILIES


def environment(family: str) -> dict[str, str]:
    return {"NUMBA_CPU_NAME": family, "NUMBA_CPU_FEATURES": ""}


def usable_families() -> list[str]:
    from llvmlite.binding import get_host_cpu_features

    features: set[str] = set()
    with contextlib.suppress(RuntimeError):  # Not every platform tells.
        features = {name for name, present in get_host_cpu_features().items() if present}
    return [family for family, needs in FAMILIES.items() if needs <= features]


def use_precompiled() -> None:
    """Call before numba is imported. Outside the image it does nothing."""
    if not FOLDER.is_dir() or "NUMBA_CACHE_DIR" not in os.environ:
        return
    if "NUMBA_CPU_NAME" not in os.environ:
        os.environ.update(environment(usable_families()[0]))
    cache = Path(os.environ["NUMBA_CACHE_DIR"])
    if not cache.exists():
        # Several processes start at once. The first rename wins, and none sees half a copy.
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=cache.parent) as scratch:
            Path(shutil.copytree(FOLDER, Path(scratch, "kernels"))).rename(cache)
