"""One Celery worker on one queue. `spatialme worker` runs two, so short fits never wait behind chunks."""

import contextlib
import mmap
import signal
import struct
import sys
import time
import warnings
from functools import cache

from celery import signals
from celery.exceptions import CPendingDeprecationWarning

from spatialme_worker import broker, logs
from spatialme_worker.jobs import FITS
from spatialme_worker.processes import usable_cores
from spatialme_worker.reaper import Reaper
from spatialme_worker.runner import Runner
from spatialme_worker.settings import load_settings


def main(queue: str, concurrency: int) -> None:
    settings = load_settings()
    logs.configure(settings.log_level)
    warnings.filterwarnings("ignore", "You're running the worker with superuser")
    warnings.filterwarnings("ignore", category=CPendingDeprecationWarning)
    app, reaper = broker.make_app(settings), Reaper(settings, queue)
    # Shared with the pool processes: when a shutdown's grace period ends, or 0.
    deadline = mmap.mmap(-1, 8)

    def must_stop() -> bool:
        return bool(0 < struct.unpack("d", deadline)[0] < time.time())

    @cache
    def runner() -> Runner:
        threads = max(1, usable_cores() // concurrency) if queue == FITS else 1
        return Runner(settings, broker.make_app(settings), queue, threads, must_stop)

    def run(job: str) -> None:
        runner().run(job)

    def begin_shutdown(**_: object) -> None:
        if not reaper.stopping.is_set():
            deadline[:] = struct.pack("d", time.time() + settings.shutdown_grace_seconds)
            reaper.stopping.set()

    def begin_pool_process(**_: object) -> None:
        # A service manager signals every process at once, but only the main one knows when the grace period is over.
        # Celery would replace a handler. A mask stays, and covers the computing child from its first moment too.
        signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGTERM, signal.SIGINT))
        if queue == FITS:
            runner().child()

    app.task(name=broker.TASK)(run)
    signals.setup_logging.connect(lambda **_: None, weak=False)
    signals.worker_ready.connect(lambda **_: reaper.start(), weak=False)
    signals.worker_shutting_down.connect(begin_shutdown, weak=False)
    signals.worker_process_shutdown.connect(lambda **_: runner().close(), weak=False)
    signals.worker_process_init.connect(begin_pool_process, weak=False)
    try:
        app.Worker(
            queues=[queue],
            concurrency=concurrency,
            pool_cls="prefork",
            quiet=True,
            without_gossip=True,
            without_mingle=True,
            without_heartbeat=True,
        ).start()
    finally:
        with contextlib.suppress(RuntimeError):  # It never started.
            reaper.join(1)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
