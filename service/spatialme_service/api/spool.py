"""The room for request bodies that are arriving or waiting to be read, in memory and in temporary files."""

from collections import Counter

import anyio

from spatialme_worker.records import UnavailableError
from spatialme_worker.settings import Settings

# However small one body must be, many can arrive at once.
_LEAST_SHARE = 64 * 2**20


class Spool:
    """It holds two of the largest bodies, and a little more. Where there are several names, each may use half."""

    def __init__(self, settings: Settings) -> None:
        half = settings.max_body_bytes + _LEAST_SHARE
        self._total, self._share = 2 * half, half if settings.is_shared else 2 * half
        self._held = Counter[str]()

    async def grow(self, owner: str, held: int, wanted: int) -> int:
        """A body waits for room only while it holds none, since two that held some could wait for each other."""
        more = max(wanted - held, 0)
        while self._held[owner] + more > self._share or self._held.total() + more > self._total:
            if held:
                raise UnavailableError(
                    "busy", "Other uploads fill the room. Try again, or send a Content-Length to wait."
                )
            await anyio.sleep(0.05)
        self._held[owner] += more
        return held + more

    def free(self, owner: str, held: int) -> None:
        self._held[owner] -= held
