"""`recon serve`: the API, a worker and, unless one is named, a Redis server."""

import contextlib
import logging
import os
import socket
import sys
from collections.abc import Iterator

from app.stack.embedded_redis import embedded_redis
from app.stack.supervisor import Child, StopSignal, stop_together, supervise
from worker.redis_link import check_server
from worker.settings import Settings, SetupError

log = logging.getLogger(__name__)

# -P keeps the working folder off the path: it may well hold someone else's `app`.
RECON = (sys.executable, "-P", "-m", "app")


def serve(settings: Settings) -> None:
    """Run until SIGINT or SIGTERM."""
    settings.require_safe_address()
    _require_free_port(settings.host, settings.port)
    stop = StopSignal()
    with contextlib.ExitStack() as stack:
        servers, settings = stack.enter_context(with_redis(settings))
        environment = os.environ | settings.as_environment()
        halves: list[Child] = []
        # These stop before Redis does, so that they can still record what they finish.
        stack.callback(stop_together, halves, settings.drain_seconds)
        halves.extend(Child(name, [*RECON, name], environment) for name in ("worker", "api"))
        log.info("Starting on http://%s:%d; Ctrl-C stops it", settings.host, settings.port)
        supervise(servers + halves, stop)


@contextlib.contextmanager
def with_redis(settings: Settings) -> Iterator[tuple[list[Child], Settings]]:
    """The embedded server, unless another is named, and settings that lead to the one in use."""
    if settings.redis_url is None:
        with embedded_redis(settings.data_dir / "redis") as (server, url):
            yield [server], settings.model_copy(update={"redis_url": url})
    else:
        check_server(settings.redis_url)
        yield [], settings


def _require_free_port(host: str, port: int) -> None:
    """Fail now, rather than restart for ever an API that cannot listen."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host, port), family=family).close()
    except OSError as error:
        message = f"Cannot listen on {host}:{port}: {error.strerror}. Change --host or --port."
        raise SetupError(message) from None
