import argparse
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from benchmarks.performance.datasets import file_for
from benchmarks.performance.release import sides
from benchmarks.performance.service import TIMINGS

ADAPTERS = Path(__file__).parent / "adapters"
DISAGREE = ": DISAGREE"
# GPBoost's model for counts.
NO_NUGGET = '{"name": "glmm", "residual_variance": 0}'


@dataclass(frozen=True)
class Race:
    """`agreement` is how far, in standard errors, the peer's slope may lie from that of our `compared` method.

    It is None where the two fit models too different for that to check anything.
    """

    method: str
    data: str
    n: int
    repeats: int
    peer: tuple[str, str] | None = None
    agreement: float | None = 0.05
    compared: str | None = None

    @property
    def name(self) -> str:
        kind = f"-{self.data}" if self.data not in ("smooth", "rough", "survey", "tracts") else ""
        return f"{self.method}{kind}-{self.n}" + (f"-{self.peer[0]}" if self.peer else "")


# mgcv's bases differ from ours, and spautolm's CAR has no nugget, so those answers agree only statistically.
# At a million rows the choice of basis moves the semiparametric slope by several of its own errors.
RACES = [
    Race("semiparametric", "smooth", 500, 21, ("mgcv", "gam"), agreement=2),
    Race("semiparametric", "smooth", 100_000, 3),
    Race("semiparametric", "smooth", 1_000_000, 1, ("mgcv", "bam"), agreement=None),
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
    Race("joint_ml", "survey", 500, 9, ("gpboost", "none"), compared="gls"),
    Race("joint_ml", "survey", 2000, 3, ("gpboost", "none"), compared="gls"),
    Race("joint_ml", "survey", 10_000, 5),
    Race("joint_ml", "survey", 20_000, 3, ("gpboost", "vecchia"), agreement=0.1, compared="gls"),
    Race("joint_ml", "survey", 100_000, 1, ("gpboost", "vecchia"), agreement=0.5, compared="gls"),
    Race("joint_ml", "counts", 2000, 3, ("gpboost", "vecchia"), agreement=0.5, compared=NO_NUGGET),
    Race("glmm", "counts", 20_000, 1, ("gpboost", "vecchia"), agreement=0.5, compared=NO_NUGGET),
    Race("joint_ml", "counts", 20_000, 1, ("gpboost", "vecchia"), agreement=0.5, compared=NO_NUGGET),
    Race("joint_ml", "monitors", 50_000, 1),
    Race("joint_ml", "glasgow", 271, 3, ("glmmtmb", "ar1"), agreement=None),
    Race("joint_ml", "panel", 300, 1, ("glmmtmb", "ar1"), agreement=None),
    Race("joint_ml", "panel", 3000, 1, ("glmmtmb", "ar1"), agreement=None),
    Race("joint_ml", "county-patients", 20_000, 1),
    Race("joint_ml", "patients", 20_000, 1),
    Race("joint_ml", "patients", 200_000, 1, ("coxph", "frailty"), agreement=2, compared="glmm"),
]

parser = argparse.ArgumentParser(description="Time spatialme beside its peers, and check that the answers agree.")
parser.add_argument("names", nargs="*", help=f"Any of {', '.join([*(race.name for race in RACES), *TIMINGS])}.")
parser.add_argument("--threads", default="2")
parser.add_argument("--gpboost-python", default=sys.executable, help="A Python that has GPBoost.")
parser.add_argument("--alone", action="store_true", help="Leave the peers out.")
parser.add_argument("--release", action="store_true", help="Time the last release too. Use --threads 1 on two cores.")
arguments = parser.parse_args()


@cache
def measure(tool: str, task: str, file: Path, repeats: int, side: str = "now") -> dict[str, float]:
    python = {"spatialme": sys.executable, "gpboost": arguments.gpboost_python}.get(tool)
    command = [python, f"{tool}_adapter.py"] if python else ["Rscript", f"{tool}.R"]
    variables = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"), arguments.threads)
    variables |= sides()[side] if side == "release" else {}
    # GNU time, because a child forked from here would inherit this process's peak memory.
    command = ["/usr/bin/time", "--format", "%M", *command, task, str(file), str(repeats)]
    run = subprocess.run(command, cwd=ADAPTERS, env=os.environ | variables, capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"{tool} failed:\n{run.stderr}")
    return json.loads(run.stdout.splitlines()[-1]) | {"megabytes": int(run.stderr.split()[-1]) / 1024}


def beside_peer(race: Race, file: Path, ours: dict[str, float]) -> str:
    theirs = measure(*race.peer, file, race.repeats)
    same_model = measure("spatialme", race.compared, file, 1) if race.compared else ours
    gap = abs(same_model["slope"] - theirs["slope"]) / same_model["se"]
    verdict = ": not checked" if race.agreement is None else DISAGREE * (gap > race.agreement)
    return (
        f"; peer {theirs['seconds']:.3g} s, {theirs['megabytes']:.0f} MB, slope {theirs['slope']:.4f}; "
        f"peer / ours {theirs['seconds'] / ours['seconds']:.3g}; slopes {gap:.2g} se apart{verdict}"
    )


agreed = True
for race in (race for race in RACES if race.name in arguments.names or not arguments.names):
    file = file_for(race.data, race.n)
    # A shared machine's speed drifts, so the two sides run at the same time.
    with ThreadPoolExecutor() as pool:
        timed = partial(measure, "spatialme", race.method, file, race.repeats)
        ours, *released = pool.map(timed, ["now", "release"] if arguments.release else ["now"])
    line = f"{race.name}: {ours['seconds']:.3g} s, {ours['megabytes']:.0f} MB, "
    line += f"slope {ours['slope']:.4f} (se {ours['se']:.2g})"
    if arguments.release:
        line += f"; the release {released[0]['seconds']:.3g} s"
    if race.peer and not arguments.alone:
        line += beside_peer(race, file, ours)
    agreed &= DISAGREE not in line
    print(line, flush=True)
for name, timing in TIMINGS.items():
    if name in arguments.names or not arguments.names:
        print(f"{name}: {timing()}", flush=True)
sys.exit(0 if agreed else 1)
