"""What the routes are handed."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from tempfile import SpooledTemporaryFile
from typing import IO, Annotated, Any

from fastapi import Depends, Request

from spatialme_service.api.backend import Backend
from spatialme_service.api.isolation import Isolation

_IN_MEMORY_BYTES = 4 * 2**20


async def _backend(request: Request) -> Any:
    return request.app.state.backend


async def _isolation(request: Request) -> Any:
    return request.app.state.isolation


async def _root(request: Request) -> str:
    return str(request.app.root_path)


Store = Annotated[Backend, Depends(_backend)]
Isolated = Annotated[Isolation, Depends(_isolation)]
Root = Annotated[str, Depends(_root)]


@asynccontextmanager
async def spooled_body(request: Request) -> AsyncIterator[IO[bytes]]:
    """The body, which if large waits in a nameless temporary file rather than in memory."""
    with SpooledTemporaryFile(_IN_MEMORY_BYTES) as body:
        async for piece in request.stream():
            body.write(piece)
        yield body
