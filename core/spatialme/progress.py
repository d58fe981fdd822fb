"""Progress within one method's fit. Its searches count their steps here, so that none needs a callback of its own."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Progress = Callable[[float], None]

# No search knows its length. A fit is taken to be half done after this many steps, and ever nearer its end after more.
_TYPICAL_HALF = 35
# Progress is told when it has gained this much, or this many seconds have passed.
_WORTH_TELLING, _LONGEST_SILENCE = 0.05, 1.0


class _ListenerError(BaseException):
    """Carries a listener's own error past the handlers that would take it for a fit's failure."""


class _Counter:
    def __init__(self, listener: Progress) -> None:
        self._listener, self._steps, self._told, self._told_at = listener, 0, 0.0, time.monotonic()

    def step(self) -> None:
        self._steps += 1
        fraction = self._steps / (self._steps + _TYPICAL_HALF)
        if fraction >= self._told + _WORTH_TELLING or time.monotonic() > self._told_at + _LONGEST_SILENCE:
            self._told, self._told_at = fraction, time.monotonic()
            try:
                self._listener(fraction)
            except Exception as error:
                raise _ListenerError(error) from None


_COUNTER: ContextVar[_Counter | None] = ContextVar("counter", default=None)


def step() -> None:
    """Call at each costly evaluation."""
    if counter := _COUNTER.get():
        counter.step()


def part_of(progress: Progress, index: int, count: int) -> Progress:
    """For one of `count` equal parts."""
    return lambda fraction: progress((index + fraction) / count)


@contextmanager
def counting_steps(listener: Progress) -> Iterator[None]:
    token = _COUNTER.set(_Counter(listener))
    try:
        yield
    except _ListenerError as carried:
        raise carried.args[0] from None
    finally:
        _COUNTER.reset(token)
