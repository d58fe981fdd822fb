"""10,000 jobs from four keys on loopback, with kills, a failover and a spell of full store: python -m benchmarks.soak

It fails unless every job is accepted once, ends once and has the result that the library gives, and memory is flat
after the first tenth. One API and one worker are never killed, so that a leak in them would show.
"""

import contextlib
import random
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import psutil

import spatialme
from spatialme_service.client import ApiError, Client
from tests.support.stack import COMMAND, Stack, family, free_port, signal_all

JOBS, CLIENTS, NAMES, MOST_SECONDS = 10_000, 12, "abcd", 3600
# At these counts of finished jobs.
KILL_EVERY, FAILOVER_AT, FULL_AT = 250, 4000, 6000
FULL_SECONDS = 10
MOST_GROWTH, STORE_SLACK_MB = 1.1, 4
DRAWN = spatialme.generate(design={"name": "huque2016", "n": 40}, seed=1)
COLUMNS = DRAWN.select("w", "outcome").to_dict(as_series=False)
FIT = {"outcome": "outcome", "error_prone": ["w"], "methods": ["ols"]}
STUDY = {"design": {"name": "huque2016", "n": 40}, "methods": ["ols"], "replicates": 5}


class Soak:
    def __init__(self, stack: Stack) -> None:
        self.stack, self.deadline, port = stack, time.monotonic() + MOST_SECONDS, free_port()
        self.steady = {"API": stack.start([*COMMAND, "api", "--port", str(port)]), "worker": stack.start_worker()}
        stack.start_all()
        self.urls = stack.url, f"http://127.0.0.1:{port}"
        self.outcomes, self.events, self.megabytes = [], Counter(), {name: [] for name in (*self.steady, "store")}
        self.fit = spatialme.fit(COLUMNS, **FIT)

    def run_job(self, client: Client, index: int) -> str:
        """Each job has its own seed, so a result delivered to the wrong job would show."""
        kind, request = ("fit", FIT | {"data": {"columns": COLUMNS}}) if index % 50 else ("simulation", STUDY)
        job = client.submit(kind, request | {"seed": index})
        result = client.wait(job, timeout=max(1, self.deadline - time.monotonic()))
        with contextlib.suppress(ApiError):  # A repeated deletion finds nothing.
            client.delete_job(job.id)
        if kind == "simulation":
            return "right" if result == spatialme.simulate(**STUDY, seed=index) else "wrong"
        return "right" if (result.fits, result.provenance.seed) == (self.fit.fits, index) else "wrong"

    def send(self, first: int) -> None:
        with Client(self.urls[first // len(NAMES) % 2], NAMES[first % len(NAMES)], retry_seconds=120) as client:
            for index in range(first, JOBS, CLIENTS):
                try:
                    self.outcomes.append(self.run_job(client, index))
                except ApiError as error:
                    self.outcomes.append(error.code)

    def kill(self, target: str) -> None:
        stack = self.stack
        if target == "child":
            signal_all(process for process in family(stack.worker) if not process.children())
        else:
            stack.kill(getattr(stack, target))
            getattr(stack, f"start_{target}")()

    def measure(self) -> None:
        for name, process in self.steady.items():
            sizes = []
            for member in family(process):
                with contextlib.suppress(psutil.Error):
                    sizes.append(member.memory_full_info().pss)
            self.megabytes[name].append(round(sum(sizes) / 1e6))
        memory = self.stack.redis.info("memory")
        self.megabytes["store"].append(round((memory["used_memory"] - memory["mem_not_counted_for_evict"]) / 1e6))

    def wreak_havoc(self, done: threading.Event) -> None:
        """Runs in the main thread, and kills only what the stack started."""
        chance, stack = random.Random(1), self.stack
        for count in range(KILL_EVERY, JOBS, KILL_EVERY):
            while len(self.outcomes) < count:
                if done.wait(0.05) or time.monotonic() > self.deadline:
                    return
            if count % (JOBS // 10) == 0:
                self.measure()
            event = {FAILOVER_AT: "failover", FULL_AT: "full store"}.get(count)
            event = event or chance.choice(["child", "child", "worker", "api", "store"])
            self.events[event] += 1
            if event == "failover":
                old = stack.store
                stack.fail_over()
                done.wait(5)
                stack.kill(old)
            elif event == "full store":
                stack.redis.config_set("maxmemory", 1)
                done.wait(FULL_SECONDS)
                stack.redis.config_set("maxmemory", 0)
            else:
                self.kill(event)

    def is_flat(self) -> bool:
        slack = {"store": STORE_SLACK_MB}
        return all(max(sizes) <= MOST_GROWTH * sizes[0] + slack.get(name, 0) for name, sizes in self.megabytes.items())


def main() -> int:
    with Stack(lease_seconds=3, api_keys=",".join(f"{name}:{name}" for name in NAMES), log_level="WARNING") as stack:
        soak, done, started = Soak(stack), threading.Event(), time.monotonic()
        with ThreadPoolExecutor(CLIENTS + 1) as pool:
            clients = [pool.submit(soak.send, first) for first in range(CLIENTS)]
            pool.submit(lambda: ([client.exception() for client in clients], done.set()))
            soak.wreak_havoc(done)
        soak.measure()
        metrics = {name.decode(): float(value) for name, value in stack.redis.hgetall("spatialme:metrics").items()}
        stored, held = (
            sum(int(stack.redis.get(f"spatialme:owner:{name}:{what}")) for name in NAMES)
            for what in ("sequence", "bytes")
        )
    ended, outcomes = (
        sum(count for name, count in metrics.items() if name.startswith("finished")),
        Counter(soak.outcomes),
    )
    seconds = time.monotonic() - started
    print(f"{JOBS} jobs in {seconds:.0f} s; {dict(soak.events)}; {metrics.get('retries', 0):.0f} parts run again")
    print(f"stored {stored}, ended {ended:.0f}, {dict(outcomes)}; {held} bytes still charged")
    print(f"MB at each tenth: {soak.megabytes}")
    return 0 if stored == ended == outcomes["right"] == JOBS and not held and soak.is_flat() else 1


if __name__ == "__main__":
    sys.exit(main())
