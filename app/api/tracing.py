"""Gives each request an id, which its answer, its log lines and those of its job carry."""

import logging
import re
import uuid

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from worker.logs import on_behalf_of

log = logging.getLogger(__name__)

HEADER = "X-Request-ID"


class Tracing:
    """Keeps `request_id` in the request's state, and adds the state's `headers` to the answer."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        sent = Headers(scope=scope).get(HEADER, "")
        request_id = sent if re.fullmatch(r"[ -~]{1,200}", sent) else uuid.uuid4().hex
        state = scope.setdefault("state", {})
        state.update(request_id=request_id, headers=[(HEADER, request_id)])

        async def send_traced(message: Message) -> None:
            if message["type"] == "http.response.start":
                for name, value in state["headers"]:
                    MutableHeaders(scope=message).append(name, value)
                # Polls and health checks would drown the rest.
                is_routine = message["status"] < 400 or scope["path"].endswith("/readyz")
                if not (is_routine and scope["method"] in ("GET", "HEAD")):
                    with on_behalf_of(state.get("owner"), request_id):
                        log.info(
                            "%s %.200r got %d", scope["method"], scope["path"], message["status"]
                        )
            await send(message)

        with on_behalf_of(None, request_id):
            return await self._app(scope, receive, send_traced)
