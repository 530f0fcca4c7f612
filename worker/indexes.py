"""Finds jobs through the sorted sets that `store.lua` keeps, without reading any record."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import redis

from worker.job import Status

Labels = Sequence[tuple[str, str]]
Entry = tuple[str, int]
"""A job's id, and its place in the order that was asked for."""

_BATCH = 500


def label_index(owner: str, key: str, value: str) -> str:
    return f"recon:label:{owner}:{hashlib.sha256(json.dumps([key, value]).encode()).hexdigest()}"


def feed_of(owner: str) -> str:
    return f"recon:endings:{owner}"


def indexes_for(
    owner: str, solver: str | None, status: Status | None, labels: Labels = ()
) -> list[str]:
    """The sets that such a job is in. All of them are ordered by submission."""
    plain = f"recon:index:{owner}:{solver or '*'}:{status or '*'}"
    return [plain, *(label_index(owner, *label) for label in labels)]


class Index:
    """Each search walks the smallest of its sets, and looks its members up in the others."""

    def __init__(self, client: redis.Redis) -> None:
        self._redis: Any = client

    def newest(
        self, indexes: Sequence[str], before: int | None = None, batch: int = _BATCH
    ) -> Iterator[Entry]:
        first, *others = sorted(indexes, key=self._redis.zcard) if len(indexes) > 1 else indexes
        while True:
            top = "+inf" if before is None else f"({before}"
            found = self._redis.zrevrangebyscore(first, top, "-inf", 0, batch, withscores=True)
            yield from self._in_all(others, found)
            if len(found) < batch:
                return
            before = int(found[-1][1])

    def between(self, feed: str, indexes: Sequence[str], after: int, last: int) -> Iterator[Entry]:
        """The entries of a `feed` that lie after one place, up to another, and are in `indexes`."""
        smallest = min(indexes, key=self._redis.zcard)
        if self._redis.zcard(smallest) < self._redis.zcount(feed, f"({after}", last):
            ids = self._redis.zrange(smallest, 0, -1)
            placed = zip(ids, self._scores(feed, ids), strict=True)
            found = [(job_id, place) for job_id, place in placed if after < (place or 0) <= last]
            yield from self._in_all(indexes, sorted(found, key=lambda entry: entry[1] or 0))
            return
        while found := self._redis.zrangebyscore(feed, f"({after}", last, 0, _BATCH, True):
            yield from self._in_all(indexes, found)
            after = int(found[-1][1])

    def not_in_feed(self, owner: str) -> list[str]:
        """The jobs that an older release has ended, in the order in which they expire."""
        ended = [indexes_for(owner, None, status)[0] for status in Status if status.ended]
        with self._redis.pipeline() as counting:
            for index in (feed_of(owner), *ended):
                counting.zcard(index)
            known, *counts = counting.execute()
        if known == sum(counts):
            return []
        listed = set(self._redis.zrange(feed_of(owner), 0, -1))
        ids = {job_id for index in ended for job_id in self._redis.zrange(index, 0, -1)}
        # Such a release also deletes a job and leaves it in the feed.
        if gone := listed - ids:
            self._redis.zrem(feed_of(owner), *gone)
        absent = list(ids - listed)
        expiries = dict(zip(absent, self._scores("recon:expiry", absent), strict=True))
        return sorted(absent, key=lambda job_id: expiries[job_id] or 0)

    def _in_all(self, indexes: Iterable[str], entries: list[tuple[str, Any]]) -> list[Entry]:
        for index in indexes:
            scores = self._scores(index, [job_id for job_id, _ in entries])
            entries = [e for e, score in zip(entries, scores, strict=True) if score is not None]
        return [(job_id, int(place)) for job_id, place in entries]

    def _scores(self, index: str, ids: Sequence[str]) -> list[float | None]:
        with self._redis.pipeline(transaction=False) as pipeline:
            for job_id in ids:
                pipeline.zscore(index, job_id)
            return list(pipeline.execute())
