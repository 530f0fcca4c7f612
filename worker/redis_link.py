"""Connections to Redis. The URL is read in one way, redis-py's, for the records and the queue."""

import logging
from typing import Any
from urllib.parse import quote

import redis
from kombu.transport import redis as kombu_redis
from redis.connection import parse_url

from worker.settings import SetupError

log = logging.getLogger(__name__)

# Without a limit, a frozen server would hold each caller for ever.
SOCKET_TIMEOUT = 5.0
TIMEOUTS: dict[str, Any] = {
    "socket_timeout": SOCKET_TIMEOUT,
    "socket_connect_timeout": SOCKET_TIMEOUT,
}


def connect(url: str) -> redis.Redis:
    """A client that threads can share. It connects when first used."""
    return redis.Redis.from_url(url, decode_responses=True, **TIMEOUTS)


def address_of(url: str) -> str:
    """The host, port and database, with no password. A socket's path stands in for a host."""
    parts = parse_url(url)
    host = parts.get("host") or quote(parts.get("path", "localhost"), safe="")
    return f"{f'[{host}]' if ':' in host else host}:{parts.get('port', 6379)}/{parts.get('db', 0)}"


def check_server(url: str) -> None:
    """Refuse a URL or a server that cannot work, and warn of a server that can lose jobs.

    A server that does not answer may only be starting, and so is no reason to stop.
    """
    try:
        with connect(url) as client:
            facts: Any = client.info()
    except (TypeError, ValueError) as error:
        raise SetupError(f"RECON_REDIS_URL cannot be used: {error}.") from None
    except redis.RedisError as error:
        log.warning("Redis cannot be asked how it is set up: %s", error)
        return
    if facts.get("cluster_enabled"):
        raise SetupError(
            "RECON_REDIS_URL names a server in cluster mode, which cannot change a job's keys in "
            "one step. Use a server that has cluster mode turned off."
        )
    # No key of ours has a lifetime, so the volatile policies never evict one.
    if facts.get("maxmemory") and (policy := facts.get("maxmemory_policy", "")).startswith("all"):
        log.warning(
            "Redis evicts keys when its memory is full (%s), which loses accepted jobs. Set its "
            "maxmemory-policy to noeviction.",
            policy,
        )


class _Channel(kombu_redis.Channel):
    def __init__(self, connection: Any, **options: Any) -> None:
        self._from_url = TIMEOUTS | parse_url(connection.client.transport_options["url"])
        self.connection_class = self._from_url.pop("connection_class", redis.Connection)
        super().__init__(connection, **options)

    def _connparams(self, asynchronous: bool = False) -> dict[str, Any]:
        own = super()._connparams(asynchronous)
        kept = ("connection_class", "max_connections", "health_check_interval")
        return {"db": 0, **{name: own[name] for name in kept if name in own}, **self._from_url}


class Transport(kombu_redis.Transport):
    """Kombu's transport, with the address in the transport option `url`.

    Kombu's own reading of a URL verifies no certificate, and fails on most query options.
    """

    Channel = _Channel
