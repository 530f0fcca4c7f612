"""The feed of endings, as an iterator."""

import collections
import math
import time
from collections.abc import Mapping
from typing import Any, Self

from recon.client.connection import Connection
from recon.client.job import LONGEST_WAIT, Job


class Endings:
    """Jobs in the order in which they ended, as `Client.endings` returns them.

    After a timeout has stopped the iteration, it can be started again, and misses nothing.

    Attributes:
        cursor: Where a later program goes on, as `after`. It moves once all the jobs of an answer
            have been taken, so a program that stops between two of them sees those again.

    Example:
        >>> from recon import Client
        >>> feed = Client().endings(timeout=0)
        >>> ended, cursor = list(feed), feed.cursor
    """

    def __init__(
        self, connection: Connection, after: str, query: Mapping[str, Any], timeout: float | None
    ) -> None:
        self._connection, self._query = connection, query
        self._timeout = math.inf if timeout is None else timeout
        self._fetched = collections.deque[dict[str, Any]]()
        self.cursor = self._ahead = after
        # This pins down "now".
        self._fetch(0)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Job:
        deadline = time.monotonic() + self._timeout
        while not self._fetched:
            self._fetch(min(max(deadline - time.monotonic(), 0), LONGEST_WAIT))
            if not self._fetched and time.monotonic() >= deadline:
                raise StopIteration
        if len(self._fetched) == 1:
            self.cursor = self._ahead
        return Job(self._connection, self._fetched.popleft())

    def _fetch(self, wait: float) -> None:
        query, headers = {**self._query, "ended_after": self._ahead}, {"Prefer": f"wait={wait:.3f}"}
        page = self._connection.json("GET", "/v1/jobs", params=query, headers=headers)
        self._fetched.extend(page["jobs"])
        self._ahead = page["next_cursor"]
        self.cursor = self.cursor if self._fetched else self._ahead
