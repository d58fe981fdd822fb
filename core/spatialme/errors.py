"""Every error that spatialme raises on purpose."""

import traceback
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from spatialme.notices.catalogue import case_of
from spatialme.notices.wording import Remedy, Wording, recognise


class SpatialMeError(Exception):
    """The root. `code` is stable; `message` names the cause and the remedy.

    `errors` pairs JSON pointers into the request with what is wrong there. `wording` is the message as data.
    """

    def __init__(self, code: str, message: str | Wording, errors: Sequence[tuple[str, str]] = ()) -> None:
        super().__init__(code, str(message), errors)
        self.code = code
        self.message = str(message)
        self.wording = Wording(recognise(message)) if isinstance(message, str) else message
        self.errors = list(errors)

    def __str__(self) -> str:
        return self.message


class InputError(SpatialMeError, ValueError):
    """The request or the data cannot be used as given."""


class TooLargeError(InputError):
    """The input has more bytes than a limit allows."""


class NotIdentifiedError(SpatialMeError):
    """The data do not determine the slope under this method."""

    @classmethod
    def of(cls, case: str, remedy: Remedy | None = None, /, **facts: Any) -> "NotIdentifiedError":
        """Return the error for one of the catalogue's cases of `not_identified`."""
        return cls("not_identified", case_of("not_identified", case).wording(facts, remedy))


class NumericalError(SpatialMeError):
    """A factorisation or an iteration broke down."""


def invalid(code: str, message: str | Wording, pointer: str) -> InputError:
    return InputError(code, message, [(pointer, str(message))])


def describe(error: BaseException) -> dict[str, Any]:
    """Return what may be logged of an exception: its type and last frames, but not its text, which can quote data."""
    frames = traceback.extract_tb(error.__traceback__)[-8:]
    return {"exception": type(error).__name__, "at": [f"{Path(f.filename).name}:{f.lineno}" for f in frames]}


def listing(items: Iterable[object], total: int, most: int = 10) -> str:
    """The first few of `total` items, for a message."""
    shown = ", ".join(str(item) for item in islice(items, most))
    return shown if total <= most else f"{shown} and {total - most} more"
