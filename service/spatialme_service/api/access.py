"""Who is calling, and whether to trust the request at all."""

import hashlib
import hmac
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from starlette.datastructures import Headers

from spatialme_service.api.problems import ForbiddenError, UnauthorizedError
from spatialme_service.binding import is_loopback
from spatialme_worker.settings import Settings

# The owner of everything when there are no keys. No key's name can be spelled so.
ANONYMOUS = "*"

_bearer = HTTPBearer(auto_error=False, description="Needed when the server has SPATIALME_API_KEYS.")


def _digest(key: str) -> bytes:
    return hashlib.sha256(key.encode()).digest()


async def _owner(
    request: Request, credentials: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> str:
    names: dict[str, str] = request.app.state.backend.settings.names_by_key
    if not names:
        return ANONYMOUS
    offered = _digest(credentials.credentials if credentials else "")
    # Every key is compared, and as a digest, so that timing tells nothing of any key or its length.
    matches = [name for key, name in names.items() if hmac.compare_digest(_digest(key), offered)]
    if not matches:
        raise UnauthorizedError("unauthorized", "Send a valid API key as `Authorization: Bearer KEY`.")
    request.state.owner = matches[0]
    return matches[0]


Owner = Annotated[str, Depends(_owner)]


def check_origin(settings: Settings, method: str, headers: Headers) -> None:
    """Without keys, any web page the user visits could call us, directly or by rebinding its own name."""
    if settings.names_by_key:
        return
    host = headers.get("host", "").lower()
    allowed = {name.strip().lower() for name in settings.allowed_hosts.split(",")} - {""}
    try:
        name, origin = (urlsplit(f"//{host}").hostname or "", urlsplit(headers.get("origin", f"//{host}").lower()))
    except ValueError:
        name, origin = "", urlsplit("")
    if not (is_loopback(name) or name in allowed or (settings.allow_unauthenticated and not allowed)):
        raise ForbiddenError(
            "foreign_host", "This Host is refused. Use localhost, or set SPATIALME_API_KEYS or SPATIALME_ALLOWED_HOSTS."
        )
    foreign = origin.netloc != host and origin.hostname not in allowed
    if method not in ("GET", "HEAD", "OPTIONS") and (foreign or headers.get("sec-fetch-site") == "cross-site"):
        raise ForbiddenError(
            "cross_origin", "Writes from another site's page are refused. Use this service's own page."
        )
