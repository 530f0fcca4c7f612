"""Which workers are ready for a job.

A warm worker subscribes to a channel on which nothing is ever said. Unlike a key with a lifetime,
a subscription ends the moment its process dies, and does not come back from Redis's log.
"""

import contextlib
import threading
import time
from typing import Any

import redis


def announce(client: redis.Redis) -> None:
    """Count this process as a warm worker for as long as it lives."""
    threading.Thread(target=_stay_subscribed, args=[client], name="presence", daemon=True).start()


def count_workers(client: redis.Redis) -> int:
    """How many worker processes have their kernels compiled."""
    reply: Any = client.pubsub_numsub(_channel(client))
    return int(reply[0][1])


def _channel(client: redis.Redis) -> str:
    # Channels, unlike keys, are shared between a server's databases.
    return f"recon:workers:{client.get_connection_kwargs().get('db', 0)}"


def _stay_subscribed(client: Any) -> None:
    while True:
        with contextlib.suppress(redis.RedisError), client.pubsub() as subscription:
            subscription.subscribe(_channel(client))
            while True:
                # A connection that has silently gone shows only when something is sent on it.
                if subscription.get_message(timeout=10) is None:
                    subscription.ping()
        time.sleep(0.5)
