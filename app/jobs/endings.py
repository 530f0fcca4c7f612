"""Wakes requests that wait for a job to end. One Redis subscription serves them all."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, TypeVar

import redis.asyncio

from worker.redis_link import SOCKET_TIMEOUT
from worker.store import ENDED_CHANNEL

T = TypeVar("T")

ANY = "*"


class Endings:
    """The waiters of one event loop, on which `listen` must be running."""

    def __init__(self, redis_url: str) -> None:
        self._redis_url = redis_url
        self._waiters: defaultdict[str, set[asyncio.Event]] = defaultdict(set)

    async def wait(
        self,
        job_id: str,
        fetch: Callable[[], Awaitable[T]],
        is_done: Callable[[T], bool],
        seconds: float,
    ) -> T:
        """What `fetch` gives as soon as that `is_done`, or else after `seconds`.

        It is asked again whenever this job ends, or with `ANY` whenever any does.
        """
        deadline = asyncio.get_running_loop().time() + seconds
        # Listening begins before the first look, so an ending cannot fall between the two.
        with self._watching(job_id) as woken:
            while not is_done(found := await fetch()) and seconds:
                try:
                    async with asyncio.timeout_at(deadline):
                        await woken.wait()
                except TimeoutError:
                    return await fetch()
                woken.clear()
        return found

    async def listen(self) -> None:
        """Pass on each notification until canceled, through any number of Redis restarts."""
        while True:
            client: Any = redis.asyncio.Redis.from_url(
                self._redis_url, decode_responses=True, socket_connect_timeout=SOCKET_TIMEOUT
            )
            with contextlib.suppress(redis.RedisError, OSError):
                async with client, client.pubsub() as subscription:
                    await subscription.subscribe(ENDED_CHANNEL)
                    while True:
                        await self._relay(subscription)
            await asyncio.sleep(0.2)

    async def _relay(self, subscription: Any) -> None:
        match await subscription.get_message(timeout=10):
            case {"type": "message", "data": job_id}:
                self._wake(job_id, ANY)
            case {"type": "subscribe"}:
                # Any job may have ended while nobody was listening.
                self._wake(*self._waiters)
            case None:
                # A connection that has silently gone shows only when something is sent on it.
                await subscription.ping()

    def _wake(self, *job_ids: str) -> None:
        for job_id in job_ids:
            for woken in self._waiters.get(job_id, ()):
                woken.set()

    @contextlib.contextmanager
    def _watching(self, job_id: str) -> Iterator[asyncio.Event]:
        woken = asyncio.Event()
        self._waiters[job_id].add(woken)
        try:
            yield woken
        finally:
            self._waiters[job_id].remove(woken)
            if not self._waiters[job_id]:
                del self._waiters[job_id]
