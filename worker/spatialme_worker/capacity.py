"""Whether there is room for new work: in the store, and in its owner's quota."""

from dataclasses import dataclass

from redis import ResponseError

from spatialme.errors import TooLargeError
from spatialme_worker.records import FORMAT, UnavailableError
from spatialme_worker.store import Store

# The rest of `maxmemory` is for buffers, messages, and results larger than was foreseen.
_USABLE_SHARE = 0.8


def store_full() -> UnavailableError:
    return UnavailableError(
        "store_full",
        "The store has no room for new work, and nothing was saved. Accepted jobs still finish. Delete old jobs or "
        "data sets, or raise its `maxmemory` (SPATIALME_STORE_MEMORY_BYTES).",
    )


@dataclass(frozen=True)
class Capacity:
    """As one owner meets it. None is no limit, or none that Redis would tell."""

    used: int
    unfinished_jobs: int
    quota: int | None
    room: int | None
    usable: int

    @classmethod
    def of(cls, store: Store, owner: str) -> "Capacity":
        used, unfinished, reserved, stored_format = store.run("usage", owner)
        if stored_format < FORMAT:
            store.upgrade()
            return cls.of(store, owner)
        try:
            memory = store.client.info("memory")
        except ResponseError:
            memory = {}
        quota, room, usable = store.settings.max_stored_bytes, None, 0
        if memory.get("maxmemory"):
            usable = int(_USABLE_SHARE * memory["maxmemory"])
            room = usable - memory["used_memory"] + memory.get("mem_not_counted_for_evict", 0) - reserved
            quota = quota or (usable // 2 if store.settings.is_shared else None)
        return cls(used, unfinished, quota, room, usable)

    def check(self, size: int) -> None:
        if self.room is not None and self.room > 0 and size > self.usable:
            raise TooLargeError(
                "too_large_for_store",
                f"This needs {size:,} bytes, and the whole store holds {self.usable:,}. Send less data, ask for fewer "
                "replicates or methods, or raise its `maxmemory` (SPATIALME_STORE_MEMORY_BYTES).",
            )
        if self.room is not None and size > self.room:
            raise store_full()
        if self.quota is not None and self.used + size > self.quota:
            raise self.over_quota(size)

    def over_quota(self, size: int) -> TooLargeError:
        return TooLargeError(
            "quota_exceeded",
            f"This needs {size:,} bytes, and you hold {self.used:,} of your {self.quota:,}. Delete data sets or jobs "
            "(GET /v1/datasets and /v1/jobs list them), or raise SPATIALME_MAX_STORED_BYTES.",
        )
