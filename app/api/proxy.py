"""What proxies and their health checks expect: a path prefix, and HEAD."""

import re

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from worker.settings import PATH_PREFIX


class BehindProxy:
    """Puts the prefix into the request's `root_path`, and answers HEAD as GET.

    The prefix is `root_path`, which a proxy may strip or pass on. Without that, it is the header
    `X-Forwarded-Prefix`. A caller who forges the header changes only the links in its own answer.
    """

    def __init__(self, app: ASGIApp, root_path: str) -> None:
        self._app, self._root = app, root_path.rstrip("/")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            # The server drops the body of an answer to HEAD, and goes by its own `scope`.
            scope = {**scope, "method": "GET" if scope["method"] == "HEAD" else scope["method"]}
            forwarded, path = Headers(scope=scope).get("x-forwarded-prefix", ""), scope["path"]
            if self._root and f"{path}/".startswith(f"{self._root}/"):
                path = path.removeprefix(self._root)
            root = self._root or (forwarded.rstrip("/") if _is_prefix(forwarded) else "")
            if root:
                scope |= {"root_path": root, "path": root + path}
        await self._app(scope, receive, send)


def route_path(scope: Scope) -> str:
    """The request's path as the routes see it, without the prefix."""
    return str(scope["path"].removeprefix(scope.get("root_path", "")))


def _is_prefix(text: str) -> bool:
    return len(text) < 200 and re.fullmatch(PATH_PREFIX, text) is not None
