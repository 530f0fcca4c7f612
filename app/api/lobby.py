"""Limits how many requests are open at once, by the buffers that each can fill."""

from starlette.types import ASGIApp, Receive, Scope, Send

from app.api.access import HEALTH
from app.api.errors import response_to
from app.api.proxy import route_path
from app.documents.problems import busy

# A request that waits for a job was measured at 45 KB. One that carries a file also has what the
# server reads or writes at a time, and what is spooled in memory.
_PLAIN_BYTES, _CARRYING_BYTES = 64 << 10, 768 << 10


class Lobby:
    """Answers 503 to a request for which `capacity` bytes have no room. Health checks pass."""

    def __init__(self, app: ASGIApp, capacity: float) -> None:
        self._app, self._free = app, capacity

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or (path := route_path(scope)) in HEALTH:
            return await self._app(scope, receive, send)
        is_poll = (
            scope["method"] == "GET" and path.rpartition("/")[0] == "/v1/jobs" and "." not in path
        )
        size = _PLAIN_BYTES if is_poll else _CARRYING_BYTES
        # Uploads and downloads leave room for the polls.
        if self._free < size * (1 if is_poll else 16):
            return await response_to(busy())(scope, receive, send)
        self._free -= size
        try:
            return await self._app(scope, receive, send)
        finally:
            self._free += size
