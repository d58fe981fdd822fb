"""Each worker's heartbeat, and the reaper that brings back lost work."""

import logging
import os
import socket
import threading
import time
from typing import Any

from redis import RedisError

from spatialme_worker import broker, logs
from spatialme_worker.connection import PREFIX, connect
from spatialme_worker.jobs import Jobs
from spatialme_worker.settings import Settings

_TICK_SECONDS = 0.5
_HEARTBEAT_SECONDS = 2
_ALIVE_SECONDS = 8


def _workers_key(queue: str) -> str:
    return f"{PREFIX}workers:{queue}"


def live_workers(client: Any, queue: str) -> list[str]:
    """As host:pid."""
    return [
        name.decode() for name in client.zrangebyscore(_workers_key(queue), client.time()[0] - _ALIVE_SECONDS, "+inf")
    ]


class Reaper(threading.Thread):
    def __init__(self, settings: Settings, queue: str) -> None:
        super().__init__(daemon=True)
        self._settings, self._key = settings, _workers_key(queue)
        self._client = connect(settings.store_url)
        self._worker = f"{socket.gethostname()}:{os.getpid()}"
        self.stopping = threading.Event()

    def run(self) -> None:
        jobs, app = Jobs(self._client, self._settings), broker.make_app(self._settings)
        lease, outage, beat = self._settings.lease_seconds, -1e9, -1e9
        while not self.stopping.is_set():
            try:
                # No worker could renew during an outage, so give them one lease before judging.
                settled = min(time.monotonic() - outage, self._client.info("server")["uptime_in_seconds"]) > lease
                for job, queue in jobs.reap(expire_leases=settled):
                    logs.event("republishing", job_id=job)
                    broker.publish(app, job, queue)
            except RedisError as error:
                if time.monotonic() - outage > lease:
                    logs.event("store unreachable", logging.WARNING, **logs.describe(error))
                outage = time.monotonic()
            if time.monotonic() > beat + _HEARTBEAT_SECONDS and self._announce(alive=True):
                beat = time.monotonic()
            self.stopping.wait(_TICK_SECONDS)
        self._announce(alive=False)

    def _announce(self, alive: bool) -> bool:
        try:
            now = self._client.time()[0]
            self._client.zremrangebyscore(self._key, "-inf", now - _ALIVE_SECONDS)
            self._client.zadd(self._key, {self._worker: now if alive else 0})
        except RedisError:
            return False
        return True
