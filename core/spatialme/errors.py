"""Every error that spatialme raises on purpose."""

from collections.abc import Iterable, Sequence
from itertools import islice


class SpatialMeError(Exception):
    """The root. `code` is stable; `message` names the cause and the remedy.

    `errors` pairs JSON pointers into the request with what is wrong there.
    """

    def __init__(self, code: str, message: str, errors: Sequence[tuple[str, str]] = ()) -> None:
        super().__init__(code, message, errors)
        self.code = code
        self.message = message
        self.errors = list(errors)

    def __str__(self) -> str:
        return self.message


class InputError(SpatialMeError, ValueError):
    """The request or the data cannot be used as given."""


class TooLargeError(InputError):
    """The input has more bytes than a limit allows."""


class NotIdentifiedError(SpatialMeError):
    """The data do not determine the slope under this method."""


class NumericalError(SpatialMeError):
    """A factorisation or an iteration broke down."""


def invalid(code: str, message: str, pointer: str) -> InputError:
    return InputError(code, message, [(pointer, message)])


def not_identified(message: str) -> NotIdentifiedError:
    return NotIdentifiedError("not_identified", message)


def listing(items: Iterable[object], total: int, most: int = 10) -> str:
    """The first few of `total` items, for a message."""
    shown = ", ".join(str(item) for item in islice(items, most))
    return shown if total <= most else f"{shown} and {total - most} more"
