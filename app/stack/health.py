"""What a container's health check asks."""

import socket

import httpx
from redis import RedisError

from worker import presence
from worker.redis_link import connect
from worker.settings import Settings


def is_healthy(half: str, settings: Settings) -> bool:
    try:
        if half == "api":
            host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(settings.host, settings.host)
            url = httpx.URL(scheme="http", host=host, port=settings.port, path="/readyz")
            return httpx.get(url, trust_env=False).is_success
        with connect(settings.require_redis_url()) as client:
            return any(worker.host == socket.gethostname() for worker in presence.workers(client))
    except (httpx.HTTPError, RedisError):
        return False
