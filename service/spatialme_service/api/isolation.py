"""Run a `Backend` method in a process of its own.

Parsing a large body holds the GIL for seconds, and a hostile file can exhaust memory or crash a parser.
None of that may reach the process that answers other requests.
"""

import logging
import multiprocessing
import os
import signal
import time
from collections.abc import Callable
from multiprocessing import forkserver
from multiprocessing.connection import Connection
from typing import IO, Any, TypeVar, cast

import anyio
from redis import RedisError

from spatialme.errors import InputError, SpatialMeError, TooLargeError
from spatialme_service.api.backend import Backend
from spatialme_worker import logs
from spatialme_worker.processes import resident_bytes
from spatialme_worker.settings import Settings

T = TypeVar("T")

_MOST_SECONDS = 900
_LARGE_BYTES = 4 * 2**20


def _work(connection: Connection, settings: Settings, method: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # What parsers print can quote data.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    try:
        connection.send((method(Backend(settings), connection.recv_bytes(), *arguments), None))
    except (SpatialMeError, RedisError, MemoryError) as error:
        connection.send((None, error))
    except Exception as error:
        connection.send((logs.describe(error), RuntimeError()))


class Isolation:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload([__name__])
        # Separate allowances, so that small requests never queue behind large ones.
        self._small, self._large = anyio.CapacityLimiter(8), anyio.CapacityLimiter(2)

    def start(self) -> None:
        forkserver.ensure_running()

    async def run(self, method: Callable[..., T], content: IO[bytes], *arguments: Any) -> T:
        """Call method(backend, the bytes of `content`, *arguments)."""
        limiter = self._large if content.seek(0, os.SEEK_END) > _LARGE_BYTES else self._small
        return cast(T, await anyio.to_thread.run_sync(self._run, method, content, arguments, limiter=limiter))

    def _run(self, method: Callable[..., Any], content: IO[bytes], arguments: tuple[Any, ...]) -> Any:
        ours, theirs = self._context.Pipe()
        process = self._context.Process(target=_work, args=(theirs, self._settings, method, arguments), daemon=True)
        process.start()
        theirs.close()
        deadline = time.monotonic() + _MOST_SECONDS
        try:
            content.seek(0)
            ours.send_bytes(content.read())
            while not ours.poll(0.02):
                if (
                    resident_bytes(process.pid or 0) > self._settings.max_job_memory_bytes
                    or time.monotonic() > deadline
                ):
                    raise self._too_large()
            value, error = ours.recv()
        except (EOFError, OSError):
            raise InputError(
                "unreadable_file", "Reading this crashed the reader: it is damaged or too large. Save it anew."
            ) from None
        finally:
            ours.close()
            process.kill()
            process.join()
        if isinstance(error, RuntimeError):
            logs.event("unhandled error", logging.ERROR, **value)
        if error is not None:
            raise self._too_large() if isinstance(error, MemoryError) else error
        return value

    def _too_large(self) -> TooLargeError:
        return TooLargeError(
            "too_large_to_read",
            f"Reading this needs more than {self._settings.max_job_memory_bytes} bytes of memory or {_MOST_SECONDS} s. "
            "Send less, or raise SPATIALME_MAX_JOB_MEMORY_BYTES.",
        )
