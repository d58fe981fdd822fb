"""The connection to Redis, and what all stored things share."""

import secrets
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from spatialme_worker.records import NotFoundError

PREFIX = "spatialme:"
# Redis caps one value at 512 MB, so blobs are lists of pieces.
_PIECE_BYTES = 16 * 2**20


def connect(url: str) -> Any:
    """A client that fails at once rather than retries: callers know whether a repeat is safe."""
    keepalive = {} if url.startswith("unix") else {"socket_keepalive": True}
    return redis.Redis.from_url(
        url, socket_timeout=20, socket_connect_timeout=3, retry=Retry(NoBackoff(), 0), **keepalive
    )


def new_id() -> str:
    return secrets.token_hex(16)


def key_of(what: str, identifier: str) -> str:
    if not (identifier.isascii() and identifier.isalnum()):
        raise not_found(what)
    return f"{PREFIX}{what}:{identifier}"


def not_found(what: str) -> NotFoundError:
    return NotFoundError(
        f"{what}_not_found", f"There is no such {what}. Check the id; it may have expired or been deleted."
    )


def pieces(content: bytes) -> list[memoryview]:
    view = memoryview(content)
    return [view[start : start + _PIECE_BYTES] for start in range(0, len(content), _PIECE_BYTES)]
