"""Uploaded data sets in Redis."""

from typing import Any

from spatialme_worker.connection import key_of, not_found, pieces
from spatialme_worker.records import FORMAT, check_format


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
            transaction.execute()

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
