"""Who may call. This runs before any route, and so before a request's body is read."""

import hashlib
import hmac
import ipaddress
import socket
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from app.api.errors import response_to
from app.api.proxy import route_path
from app.documents.problems import Problem
from worker.logs import on_behalf_of
from worker.settings import Settings

HEALTH = ("/healthz", "/readyz")
# All else is the web page and the reference, which hold nobody's data and have to ask for the key.
_GUARDED = ("/v1", "/metrics")


class Access:
    """Refuses a request, or names its `owner` in the request's state.

    With keys, the key decides. With none, the danger is a web page in a browser on a trusted
    machine. It can send a form to this service, which shows in `Origin`, or have its own name
    resolve to this address, which shows in `Host`.
    """

    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app, self._exposed = app, not settings.is_loopback
        self._owners = [(_digest(key), name) for key, name in settings.owners.items()]
        names = ["localhost", *settings.allowed_hosts.split(",")]
        names += [settings.host, socket.gethostname()] if self._exposed else []
        self._hosts = {name.strip().lower() for name in names}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and (path := route_path(scope)) not in HEALTH:
            try:
                scope.setdefault("state", {})["owner"] = self._admit(path, Headers(scope=scope))
            except Problem as problem:
                return await response_to(problem)(scope, receive, send)
            with on_behalf_of(scope["state"]["owner"], scope["state"].get("request_id")):
                return await self._app(scope, receive, send)
        return await self._app(scope, receive, send)

    def _admit(self, path: str, headers: Headers) -> str:
        if not self._owners:
            self._check_site(path, headers)
            return ""
        scheme, _, key = headers.get("authorization", "").partition(" ")
        # Digests have one length, and every one is compared, so the time says nothing of a key.
        digest = _digest(key.strip() if scheme.lower() == "bearer" else "")
        names = [name for known, name in self._owners if hmac.compare_digest(known, digest)]
        if names or not path.startswith(_GUARDED):
            return "".join(names)
        cause = "The API key is not known." if key else "This service needs an API key."
        detail = f"{cause} Send it as the header 'Authorization: Bearer KEY'."
        raise Problem("unauthorized", detail, 401, {"WWW-Authenticate": "Bearer"})

    def _check_site(self, path: str, headers: Headers) -> None:
        host, origin = headers.get("host", "localhost").lower(), headers.get("origin")
        if not self._is_ours(host):
            detail = (
                f"This service does not answer to {host!r:.80}. Add that name to "
                "RECON_ALLOWED_HOSTS."
            )
            raise Problem("unknown_host", detail, 403)
        foreign = origin is not None and origin.lower().partition("://")[2] != host
        # A proxy may rewrite the host. Only a browser can set this header.
        foreign &= headers.get("sec-fetch-site") != "same-origin"
        embedded = headers.get("sec-fetch-site") in ("cross-site", "same-site") and path.startswith(
            _GUARDED
        )
        if foreign or (embedded and headers.get("sec-fetch-dest") != "document"):
            detail = "Pages from other origins may not call a service that has no RECON_API_KEYS."
            raise Problem("foreign_origin", detail, 403)

    def _is_ours(self, host: str) -> bool:
        try:
            name = urlsplit(f"//{host}").hostname or "?"
            return bool({"*", name, host} & self._hosts) or (
                ipaddress.ip_address(name).is_loopback or self._exposed
            )
        except ValueError:
            return False


def _digest(key: str) -> bytes:
    return hashlib.sha256(key.encode()).digest()
