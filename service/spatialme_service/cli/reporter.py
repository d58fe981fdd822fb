"""Draw the command's report, getting ready for it on another core while the fit runs."""

import contextlib
import gc
import os
import pickle
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from typing import TypeVar

import spatialme
from spatialme.notices.wording import Naming, as_fields
from spatialme.results import Result
from spatialme_worker.processes import end_with_parent, usable_cores

T = TypeVar("T")


@contextlib.contextmanager
def reporter(ahead: bool, naming: Naming = as_fields) -> Iterator[Callable[[Result], bytes]]:
    """A function that draws one report. `ahead` forks, so polars must not have computed anything in this process."""
    if not (ahead and sys.platform == "linux" and usable_cores() > 1 and threading.active_count() == 1):
        yield lambda result: _draw(result, naming)
        return
    ours, theirs = socket.socketpair()
    if (pid := os.fork()) == 0:
        try:
            ours.close()
            _draw_when_asked(theirs, naming)
        finally:
            os._exit(0)
    theirs.close()

    def draw_there(result: Result) -> bytes:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError), ours.makefile("rb") as answer:
            ours.sendall(pickle.dumps(result))
            return bytes(pickle.load(answer))
        # Whatever went wrong there will show itself here.
        return _draw(result, naming)

    try:
        yield draw_there
    finally:
        ours.close()
        os.kill(pid, signal.SIGKILL)


def _draw(result: Result, naming: Naming) -> bytes:
    return spatialme.render_report(result, naming=naming).encode()


def _draw_when_asked(connection: socket.socket, naming: Naming) -> None:
    end_with_parent()
    gc.disable()
    page = import_module("spatialme.report.page")
    page.prepare()
    result = pickle.load(connection.makefile("rb"))
    connection.sendall(pickle.dumps(page.render_with(_on_two_cores, result, naming=naming).encode()))


def _on_two_cores(draw: Callable[[T], bytes], plots: Sequence[T]) -> list[bytes]:
    """The fit is over by now, so its core can draw every other plot. Those of one kind stand together."""
    ours, theirs = socket.socketpair()
    if os.fork() == 0:
        try:
            end_with_parent()
            theirs.sendall(pickle.dumps([draw(plot) for plot in plots[1::2]]))
        finally:
            os._exit(0)
    theirs.close()
    with ours, ours.makefile("rb") as answer:
        drawn = [b""] * len(plots)
        drawn[::2] = map(draw, plots[::2])
        drawn[1::2] = pickle.load(answer)
    return drawn
