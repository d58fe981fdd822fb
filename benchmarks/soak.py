"""1,000 jobs from 20 clients on loopback, while processes are killed at random: python -m benchmarks.soak

It fails unless every job is accepted once, ends once, and has the result that the library gives.
"""

import random
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import spatialme
from spatialme_service.client import ApiError
from tests.support.stack import Stack, family, signal_all

JOBS, CLIENTS, MOST_SECONDS = 1000, 20, 900
COLUMNS = (
    spatialme.generate(design={"name": "huque2016", "n": 300}, seed=1)
    .select("x", "y", "w", "outcome")
    .to_dict(as_series=False)
)


def request_for(index: int) -> tuple[str, dict]:
    """Each job has its own seed, so a result delivered to the wrong job would show."""
    if index % 10 == 0:
        return "simulation", {
            "design": {"name": "huque2016", "n": 200},
            "methods": ["ols"],
            "replicates": 60,
            "seed": index,
        }
    model = {"outcome": "outcome", "error_prone": ["w"], "location": {"x": "x", "y": "y"}}
    return "fit", model | {"methods": ["semiparametric", "gls"], "seed": index}


def wreak_havoc(stack: Stack, workers: list, done: threading.Event, kills: Counter) -> None:
    """Runs in the main thread, and kills only what the stack started."""
    chance, deadline = random.Random(1), time.monotonic() + MOST_SECONDS
    while not done.wait(chance.uniform(2, 6)) and time.monotonic() < deadline:
        target, slot = chance.choice(["child", "child", "worker", "api", "store"]), chance.randrange(len(workers))
        kills[target] += 1
        if target == "child":
            signal_all(process for process in family(workers[slot]) if not process.children())
        elif target == "worker":
            stack.kill(workers[slot])
            workers[slot] = stack.start_worker()
        else:
            stack.kill(getattr(stack, target))
            getattr(stack, f"start_{target}")()


def main() -> int:
    with Stack(lease_seconds=3) as stack:
        workers, kills, done = [stack.start_all().worker, stack.start_worker()], Counter(), threading.Event()
        started, outcomes = time.monotonic(), {}

        def work(first: int) -> None:
            with stack.client(retry_seconds=120) as client:
                for index in range(first, JOBS, CLIENTS):
                    kind, request = request_for(index)
                    job = client.submit(kind, request | ({"data": {"columns": COLUMNS}} if kind == "fit" else {}))
                    try:
                        outcomes[index] = client.wait(job, timeout=max(1, started + MOST_SECONDS - time.monotonic()))
                    except ApiError as error:
                        outcomes[index] = error.code

        with ThreadPoolExecutor(CLIENTS + 1) as pool:
            clients = [pool.submit(work, first) for first in range(CLIENTS)]
            pool.submit(lambda: ([client.exception() for client in clients], done.set()))
            wreak_havoc(stack, workers, done, kills)
        seconds = time.monotonic() - started
        metrics = {name.decode(): float(value) for name, value in stack.redis.hgetall("spatialme:metrics").items()}
        stored = stack.redis.zcard("spatialme:owner:*:jobs")
    ended = sum(count for name, count in metrics.items() if name.startswith("finished"))
    right = 0
    for index, outcome in outcomes.items():
        kind, request = request_for(index)
        right += outcome == (spatialme.fit(COLUMNS, **request) if kind == "fit" else spatialme.simulate(**request))
    print(f"{JOBS} jobs in {seconds:.0f} s; kills {dict(kills)}; parts run again {metrics.get('retries', 0):.0f}")
    print(
        f"stored {stored}, ended {ended:.0f}, right {right}, errors "
        f"{Counter(o for o in outcomes.values() if isinstance(o, str))}"
    )
    return 0 if stored == ended == right == JOBS else 1


if __name__ == "__main__":
    sys.exit(main())
