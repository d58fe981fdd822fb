"""The middleware around every request: its id, its origin, its size, its errors and its log line."""

import re
import time

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from spatialme.errors import TooLargeError
from spatialme_service.api import access, problems
from spatialme_worker import logs
from spatialme_worker.connection import new_id
from spatialme_worker.settings import Settings

_QUIET_ROUTES = ("/healthz", "/readyz", "/metrics")


class Edge:
    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app, self._settings = app, settings

    def _check_size(self, size: int) -> None:
        if size > self._settings.max_body_bytes:
            raise TooLargeError(
                "body_too_large",
                f"The body is over {self._settings.max_body_bytes} bytes. Send fewer columns, compress the file, "
                "or raise SPATIALME_MAX_BODY_BYTES.",
            )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers, started = Headers(scope=scope), time.monotonic()
        offered = headers.get("x-request-id", "")
        identifier = offered if re.fullmatch(r"[\w-]{1,64}", offered, re.ASCII) else new_id()
        logs.request_id.set(identifier)
        # A proxy may pass its prefix on or strip it; the router expects it to be there.
        root = self._settings.root_path.rstrip("/")
        if not f"{scope['path']}/".startswith(f"{root}/"):
            scope["path"] = root + scope["path"]
        status, received = 0, 0

        async def receive_within_limit() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            self._check_size(received)
            return message

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                MutableHeaders(scope=message).update(
                    {"X-Request-ID": identifier, "X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}
                )
            await send(message)

        try:
            access.check_origin(self._settings, scope["method"], headers)
            self._check_size(int(headers.get("content-length", 0)))
            await self._app(scope, receive_within_limit, send_with_headers)
        except Exception as error:
            response = problems.response_for(error)
            if status:
                raise
            await response(scope, receive, send_with_headers)
        # The route's pattern, not the path or query: callers can put anything in those.
        route, state = getattr(scope.get("route"), "path", None), scope.get("state", {})
        if route not in _QUIET_ROUTES:
            known = {name: state.get(name) for name in ("owner", "job_id")}
            seconds = round(time.monotonic() - started, 4)
            logs.event("request", method=scope["method"], route=route, status=status, seconds=seconds, **known)
        return None
