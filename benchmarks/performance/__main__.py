import argparse
import json
import os
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from benchmarks.performance.datasets import file_for
from benchmarks.performance.service import TIMINGS

ADAPTERS = Path(__file__).parent / "adapters"


@dataclass(frozen=True)
class Race:
    """`agreement` is how far, in standard errors, the peer's slope may lie from that of our `compared` method."""

    method: str
    data: str
    n: int
    repeats: int
    peer: tuple[str, str] | None = None
    agreement: float = 0.01
    compared: str | None = None

    @property
    def name(self) -> str:
        return f"{self.method}-{self.n}" + (f"-{self.peer[0]}" if self.peer else "")


# mgcv's bases differ from ours, and spautolm's CAR has no nugget, so those answers agree only statistically.
# The semiparametric slope varies by about 0.1 between data sets, which at a million rows is 4 of its own errors.
RACES = [
    Race("semiparametric", "smooth", 500, 21, ("mgcv", "gam"), agreement=2),
    Race("semiparametric", "smooth", 100_000, 3),
    Race("semiparametric", "smooth", 1_000_000, 1, ("mgcv", "bam"), agreement=8),
    Race("gls", "rough", 500, 3, ("nlme", "gls")),
    Race("gls", "rough", 500, 9, ("gpboost", "none")),
    Race("gls", "rough", 2000, 1, ("gpboost", "none")),
    Race("gls", "rough", 20_000, 1, ("gpboost", "vecchia"), agreement=0.1),
    Race("gls", "rough", 200_000, 1),
    Race("spatial_iv", "rough", 500, 9, ("gpboost", "none"), compared="gls"),
    Race("spatial_iv", "rough", 10_000, 1),
    Race("spatial_iv", "rough", 100_000, 1, ("gpboost", "vecchia"), agreement=0.5, compared="gls"),
    Race("joint_ml", "tracts", 3000, 5, ("spatialreg", "car"), agreement=2, compared="gls"),
    Race("joint_ml", "tracts", 85_000, 1),
]

parser = argparse.ArgumentParser(description="Time spatialme beside its peers, and check that the answers agree.")
parser.add_argument("names", nargs="*", help=f"Any of {', '.join([*(race.name for race in RACES), *TIMINGS])}.")
parser.add_argument("--threads", default="2")
parser.add_argument("--gpboost-python", default=sys.executable, help="A Python that has GPBoost.")
parser.add_argument("--alone", action="store_true", help="Leave the peers out.")
arguments = parser.parse_args()


@cache
def measure(tool: str, task: str, file: Path, repeats: int) -> dict[str, float]:
    python = {"spatialme": sys.executable, "gpboost": arguments.gpboost_python}.get(tool)
    command = [python, f"{tool}_adapter.py"] if python else ["Rscript", f"{tool}.R"]
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"), arguments.threads)
    # GNU time, because a child forked from here would inherit this process's peak memory.
    command = ["/usr/bin/time", "--format", "%M", *command, task, str(file), str(repeats)]
    run = subprocess.run(command, cwd=ADAPTERS, env=os.environ | threads, capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"{tool} failed:\n{run.stderr}")
    return json.loads(run.stdout.splitlines()[-1]) | {"megabytes": int(run.stderr.split()[-1]) / 1024}


agreed = True
for race in (race for race in RACES if race.name in arguments.names or not arguments.names):
    file = file_for(race.data, race.n)
    ours = measure("spatialme", race.method, file, race.repeats)
    line = f"{race.name}: {ours['seconds']:.3g} s, {ours['megabytes']:.0f} MB, "
    line += f"slope {ours['slope']:.4f} (se {ours['se']:.2g})"
    if race.peer and not arguments.alone:
        theirs = measure(*race.peer, file, race.repeats)
        same_model = measure("spatialme", race.compared, file, 1) if race.compared else ours
        gap = abs(same_model["slope"] - theirs["slope"]) / same_model["se"]
        agreed &= gap <= race.agreement
        line += (
            f"; peer {theirs['seconds']:.3g} s, {theirs['megabytes']:.0f} MB, slope {theirs['slope']:.4f}; "
            f"peer / ours {theirs['seconds'] / ours['seconds']:.3g}; slopes {gap:.2g} se apart"
        ) + ("" if gap <= race.agreement else ": DISAGREE")
    print(line, flush=True)
for name, timing in TIMINGS.items():
    if name in arguments.names or not arguments.names:
        print(f"{name}: {timing()}", flush=True)
sys.exit(0 if agreed else 1)
