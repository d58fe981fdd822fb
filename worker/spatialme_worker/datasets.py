"""Uploaded data sets in Redis."""

import json
import time
from datetime import datetime
from typing import Any

from spatialme_worker.connection import PREFIX, key_of, not_found, pieces
from spatialme_worker.records import FORMAT, check_format

_INDEXED = f"{PREFIX}datasets_indexed"


def _index(owner: str) -> str:
    """The owner's data sets, scored by when they expire."""
    return f"{PREFIX}owner:{owner}:datasets"


class Datasets:
    def __init__(self, client: Any) -> None:
        self._client = client

    def put(self, owner: str, dataset: str, description: str, content: bytes, cells: int, expires_at: float) -> None:
        key = key_of("dataset", dataset)
        with self._client.pipeline(transaction=True) as transaction:
            transaction.hset(
                key, mapping={"format": FORMAT, "owner": owner, "description": description, "cells": cells}
            )
            transaction.rpush(f"{key}:table", *pieces(content))
            for each in (key, f"{key}:table"):
                transaction.pexpireat(each, int(expires_at * 1000))
            transaction.zadd(_index(owner), {dataset: expires_at})
            transaction.zremrangebyscore(_index(owner), "-inf", time.time())
            transaction.execute()

    def page(self, owner: str, limit: int, before: float | None) -> tuple[list[bytes], float | None]:
        """Descriptions, the last to expire first; and the cursor for the next page if there is one."""
        if not self._client.exists(_INDEXED):
            self._index_older()
        top = "+inf" if before is None else f"({before!r}"
        found = self._client.zrevrangebyscore(_index(owner), top, time.time(), 0, limit + 1, withscores=True)
        with self._client.pipeline(transaction=False) as pipeline:
            for dataset, _ in found[:limit]:
                pipeline.hget(key_of("dataset", dataset.decode()), "description")
            return list(filter(None, pipeline.execute())), found[limit - 1][1] if len(found) > limit else None

    def _index_older(self) -> None:
        for key in self._client.scan_iter(f"{PREFIX}dataset:*", 1000, "hash"):
            owner, description = self._client.hmget(key, "owner", "description")
            if owner:
                expiry = datetime.fromisoformat(json.loads(description)["expires_at"]).timestamp()
                self._client.zadd(_index(owner.decode()), {key.rpartition(b":")[2]: expiry})
        self._client.set(_INDEXED, 1)

    def _field(self, owner: str, dataset: str, name: str) -> bytes:
        version, stored_owner, value = self._client.hmget(key_of("dataset", dataset), "format", "owner", name)
        if stored_owner != owner.encode():
            raise not_found("dataset")
        check_format(version)
        return bytes(value)

    def description(self, owner: str, dataset: str) -> bytes:
        return self._field(owner, dataset, "description")

    def cells(self, owner: str, dataset: str) -> int:
        """A measure of how much work it is to open."""
        return int(self._field(owner, dataset, "cells"))

    def table(self, owner: str, dataset: str) -> bytes:
        self.cells(owner, dataset)
        content = b"".join(self._client.lrange(f"{key_of('dataset', dataset)}:table", 0, -1))
        if not content:
            raise not_found("dataset")
        return content

    def delete(self, owner: str, dataset: str) -> None:
        self.cells(owner, dataset)
        key = key_of("dataset", dataset)
        self._client.delete(key, f"{key}:table")
        self._client.zrem(_index(owner), dataset)
