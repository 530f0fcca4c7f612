"""Which workers are ready for a job, and how large a one.

Each warm process subscribes to a channel of its own, on which nothing is ever said. Unlike a key
with a lifetime, a subscription ends the moment its process dies, and does not come back from
Redis's log.
"""

import contextlib
import os
import socket
import threading
import time
from typing import Any, NamedTuple

import redis

from worker.job import FORMAT_VERSION


class Presence(NamedTuple):
    """A worker process that has its kernels compiled.

    Attributes:
        version: The newest format of a job that it knows.
    """

    host: str
    memory: int
    version: int

    @property
    def has_lanes(self) -> bool:
        """Whether it also takes from the long lane."""
        return self.version > 1


def announce(client: redis.Redis, memory: int) -> None:
    """Count this process as a warm worker for as long as it lives."""
    # Each format has added a plus, since older readers allow no further field.
    marks = "+" * (FORMAT_VERSION - 1)
    channel = f"{_prefix(client)}{memory}:{os.getpid()}{marks}:{socket.gethostname()}"
    threading.Thread(
        target=_stay_subscribed, args=[client, channel], name="presence", daemon=True
    ).start()


def workers(client: redis.Redis) -> list[Presence]:
    prefix = _prefix(client)
    channels: Any = client.pubsub_channels(f"{prefix}*")
    fields = (channel.removeprefix(prefix).split(":", 2) for channel in channels)
    return [Presence(host, int(memory), 1 + pid.count("+")) for memory, pid, host in fields]


def _prefix(client: redis.Redis) -> str:
    # Channels, unlike keys, are shared between a server's databases.
    return f"recon:workers:{client.get_connection_kwargs().get('db', 0)}:"


def _stay_subscribed(client: Any, channel: str) -> None:
    while True:
        with contextlib.suppress(redis.RedisError), client.pubsub() as subscription:
            subscription.subscribe(channel)
            while True:
                # A connection that has silently gone shows only when something is sent on it.
                if subscription.get_message(timeout=10) is None:
                    subscription.ping()
        time.sleep(0.5)
