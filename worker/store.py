"""Job records in Redis: the one truth about every job.

    queued -> running -> succeeded | failed        queued | running -> canceled
                 `-> queued, when an attempt is lost or handed back

Reads are plain commands. Every write to a job is a transition in `store.lua`.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from importlib import resources
from itertools import accumulate, groupby, islice
from typing import Any, NamedTuple

import redis

from worker.indexes import Index, Labels, feed_of, indexes_for, label_index
from worker.job import FORMAT_VERSION, Job, Lane, Order, Outcome, Progress, Status, is_id
from worker.redis_link import SOCKET_TIMEOUT
from worker.settings import Settings

ENDED_CHANNEL = "recon:ended"
FETCHED_AT_ONCE = 1 << 20
"""About how many bytes of records a list asks Redis for in one step."""
_PAIRING, _KEPT = "recon:pairing", "recon:pairing:kept"


class Census(NamedTuple):
    """The jobs of the whole service. `oldest` is the longest current wait, in seconds."""

    queued: int
    oldest: float
    running: int
    totals: Mapping[str, float]
    by_owner: Mapping[tuple[str, Status], int] = {}


class JobStore:
    """Reads and changes job records. Any number of threads and processes may do so at once."""

    def __init__(self, client: redis.Redis, send: Callable[[str], None] = lambda _: None) -> None:
        """`send` gets the id of each job that a change has made ready for a worker."""
        self._send, self._index = send, Index(client)
        # redis-py gives its blocking and its asyncio clients one return type, which fits neither.
        self._redis: Any = client
        source = resources.files(__package__).joinpath("store.lua").read_text()
        self._script = client.register_script(source)

    def get(self, job_id: str) -> Job | None:
        return _decode(self._redis.hgetall(_record(job_id))) if is_id(job_id) else None

    def lane(self, job_id: str) -> Lane:
        return Lane(self._redis.hget(_record(job_id), "lane") or Lane.SHORT)

    def find(self, owner: str, idempotency_key: str) -> Job | None:
        """The job that was submitted with this key."""
        job_id = self._redis.get(_idempotency(owner, idempotency_key))
        return self.get(job_id) if job_id else None

    def page(
        self,
        owner: str,
        *,
        solver: str | None,
        status: Status | None,
        limit: int,
        before: int | None = None,
        labels: Labels = (),
    ) -> tuple[Iterator[Job], int | None]:
        """Up to `limit` jobs, newest first, and the value of `before` that gives the next page."""
        indexes = indexes_for(owner, solver, status, labels)
        entries = list(islice(self._index.newest(indexes, before, limit + 1), limit + 1))
        jobs = self._fetch([job_id for job_id, _ in entries[:limit]], indexes)
        # A job can move on between the two reads.
        current = (job for job in jobs if status in (None, job.status))
        return current, entries[limit - 1][1] if len(entries) > limit else None

    def labelled(self, owner: str, labels: Labels) -> list[str]:
        """The ids of the jobs that have all these labels, newest first."""
        return [job_id for job_id, _ in self._index.newest(indexes_for(owner, None, None, labels))]

    def endings(
        self,
        owner: str,
        *,
        after: int | None,
        limit: int,
        solver: str | None = None,
        status: Status | None = None,
        labels: Labels = (),
    ) -> tuple[Iterator[Job], int]:
        """Jobs in the order in which they ended, and the value of `after` that goes on from there.

        With None for `after`, there are none yet, and the feed goes on from the present.
        """
        for job_id in self._index.not_in_feed(owner):
            self._run("add_to_feed", job_id)
        # Whatever ends from now on gets a later place, so nothing can slip in behind this one.
        last = int(self._redis.get("recon:last-ending") or 0)
        if after is None:
            return iter(()), last
        indexes, feed = indexes_for(owner, solver, status, labels), feed_of(owner)
        entries = list(islice(self._index.between(feed, indexes, after, last), limit))
        jobs = self._fetch([job_id for job_id, _ in entries], [feed, *indexes])
        return jobs, entries[-1][1] if len(entries) == limit else max(last, after)

    def _fetch(self, ids: Sequence[str], indexes: Sequence[str]) -> Iterator[Job]:
        """The records, of which only a few are in memory at a time, however long they are."""
        pipeline = self._redis.pipeline(transaction=False)
        for job_id in ids:
            pipeline.hstrlen(_record(job_id), "order").hstrlen(_record(job_id), "outcome")
        ends = list(accumulate(pipeline.execute()))[1::2]
        batches = groupby(zip(ids, ends, strict=True), lambda pair: pair[1] // FETCHED_AT_ONCE)
        for batch in ([job_id for job_id, _ in pairs] for _, pairs in batches):
            for job_id in batch:
                pipeline.hgetall(_record(job_id))
            for job_id, fields in zip(batch, pipeline.execute(), strict=True):
                if job := _decode(fields):
                    yield job
                    continue
                # Redis may evict a record, which leaves nothing to say which lists it was in.
                for index in indexes:
                    self._redis.zrem(index, job_id)

    def create(
        self,
        job_id: str,
        solver: str,
        order: Order,
        settings: Settings,
        owner: str = "",
        idempotency_key: str | None = None,
        lane: Lane = Lane.SHORT,
    ) -> Job | None:
        """Record a queued job. Return it, or the job that has its key; None for a full queue."""
        key = _idempotency(owner, idempotency_key) if idempotency_key else ""
        limits = 3600 * settings.retention_hours, settings.max_queued_jobs
        fields = order.version, solver, owner, order.model_dump_json(), *limits, key, lane.value
        labels = " ".join(label_index(owner, *label) for label in order.labels.items())
        return _decode(_paired(self._run("create", job_id, *fields, labels)))

    def claim(self, job_id: str, token: str, lease: float) -> Job | None:
        """Start an attempt at a queued job. Of many callers, one gets the job."""
        progress = Progress(stage="starting").model_dump_json()
        return _decode(_paired(self._run("claim", job_id, token, lease, progress)))

    def pass_turn(self, job_id: str) -> None:
        """Offer the next job of this one's key, although this one still waits."""
        self._run("pass_turn", job_id)

    def advance_lines(self) -> None:
        """Offer the next job of each key whose turn an older release has left unused."""
        for line, holder in self._redis.hgetall("recon:turns").items():
            if self._redis.hget(_record(holder), "status") != Status.QUEUED:
                self._run("advance", holder, line)

    def renew(self, job_id: str, token: str, lease: float, progress: Progress) -> bool:
        """Extend the lease and publish progress. False means that the attempt should stop."""
        return bool(self._run("renew", job_id, token, lease, progress.model_dump_json()))

    def finish(
        self,
        job_id: str,
        token: str,
        outcome: Outcome,
        progress: Progress,
        parent: str | None = None,
    ) -> bool:
        """End the job, unless `token` is no longer the current one. Safe to repeat.

        For a part, this ends its `parent`.
        """
        status = Status.FAILED if outcome.error else Status.SUCCEEDED
        parts = outcome.model_dump_json(), progress.model_dump_json()
        return bool(self._run("finish", job_id, token, status.value, *parts, parent or job_id))

    def spread(self, job_id: str, token: str, folder: str, total: int, part: Order) -> bool:
        """Leave a job that has been planned to its parts, and queue the first. Safe to repeat."""
        fields = folder, total, part.model_dump_json(), FORMAT_VERSION
        return bool(self._run("spread", job_id, token, *fields))

    def replan(self, part_id: str, token: str, outcome: Outcome) -> bool:
        """Drop the plan and the parts of this part's job. Returns whether it starts again."""
        return bool(self._run("replan", part_id, token, outcome.model_dump_json()))

    def finish_part(self, part_id: str, token: str, summary: str) -> int:
        """End a part, and return how many of its job's are done; 0 if it is not this attempt's."""
        return int(self._run("finish_part", part_id, token, summary))

    def summaries(self, job_id: str) -> list[str]:
        """Those of a split job's finished parts, in their order."""
        found = dict(self._redis.hscan_iter(f"recon:summaries:{job_id}", count=1000))
        return [found[index] for index in sorted(found, key=int)]

    def take_litter(self) -> list[str]:
        """The folders that failed or canceled jobs' parts have left, for the caller to remove."""
        return (
            list(self._redis.spop("recon:litter", 100))
            if self._redis.exists("recon:litter")
            else []
        )

    def hand_back(self, job_id: str, token: str) -> bool:
        """Queue a running job again, at no cost to it. Returns whether it was the caller's."""
        return bool(self._run("hand_back", job_id, token))

    def abandon(self, job_id: str, token: str, max_attempts: int, outcome: Outcome) -> bool:
        """As `hand_back`, for an attempt that was lost. The last one ends with `outcome`."""
        return bool(self._run("abandon", job_id, token, max_attempts, outcome.model_dump_json()))

    def cancel(self, job_id: str) -> Job | None:
        """End the job now, if it has not ended. Its worker learns of that when it next renews."""
        return _decode(_paired(self._run("cancel", job_id))) if is_id(job_id) else None

    def delete(self, job_id: str) -> bool:
        """Remove every trace of the job from Redis, and tell whether there was one."""
        return is_id(job_id) and bool(self._run("delete", job_id))

    def expire_leases(self, max_attempts: int) -> list[str]:
        """Requeue jobs whose lease ran out and return their ids; fail those out of attempts."""
        lost = Outcome.failure(
            "worker_lost",
            f"The worker died or stopped answering in each of {max_attempts} attempts. The job "
            "may need more memory than the worker has: try a smaller input.",
        ).model_dump_json()
        due = self._redis.zrangebyscore("recon:leases", "-inf", self._now())
        return [job_id for job_id in due if self._run("expire", job_id, max_attempts, lost)]

    def unsent(self, margin: float, *, queue_is_empty: bool, lane: Lane = Lane.SHORT) -> list[str]:
        """Send again the queued jobs whose message is lost, and return their ids.

        Those are all that have waited `margin` seconds beside an empty queue. In a busy one, they
        are those that a job sent well after them has overtaken.
        """
        before, suffix = self._now() - margin, ":long" * (lane is Lane.LONG)
        if not queue_is_empty:
            before = float(self._redis.get(f"recon:reached{suffix}") or 0) - margin - SOCKET_TIMEOUT
        due = self._redis.zrangebyscore(f"recon:offered{suffix}", "-inf", before)
        return [job_id for job_id in due if self._run("offer", job_id, before, lane.value)]

    def expired(self) -> list[str]:
        """The ended jobs that have been kept long enough."""
        return list(self._redis.zrangebyscore("recon:expiry", "-inf", self._now()))

    def queue_depth(self, owner: str | None = None) -> int:
        """The jobs that wait: those of one key's name, or else all, with parts of split jobs."""
        index = "recon:queued" if owner is None else indexes_for(owner, None, Status.QUEUED)[0]
        return int(self._redis.zcard(index))

    def census(self, owners: Iterable[str] = ()) -> Census:
        first = self._redis.zrange("recon:queued", 0, 0, withscores=True)
        return Census(
            queued=self.queue_depth(),
            oldest=self._now() - first[0][1] if first else 0.0,
            running=self._redis.zcard("recon:leases"),
            totals={name: float(n) for name, n in self._redis.hgetall("recon:totals").items()},
            by_owner={
                (owner, status): self._redis.zcard(indexes_for(owner, None, status)[0])
                for owner in owners
                for status in (Status.QUEUED, Status.RUNNING)
            },
        )

    def has_jobs(self) -> bool:
        return bool(self._redis.exists("recon:queued", "recon:leases", "recon:expiry"))

    def unrecorded(self, ids: Sequence[str]) -> list[str]:
        pipeline = self._redis.pipeline(transaction=False)
        for job_id in ids:
            pipeline.exists(_record(job_id))
        return [job_id for job_id, found in zip(ids, pipeline.execute(), strict=True) if not found]

    def pairing(self) -> str | None:
        """The name of the storage that these records belong to; see `pairing.py`."""
        return self._redis.get(_PAIRING)

    def pair(self, name: str, kept: Sequence[str], *, anew: bool = False) -> str:
        """Take this name unless there is one, and return the one in force.

        The jobs in `kept` have no record, and their arrays are to stay all the same.
        """
        with self._redis.pipeline() as step:
            if anew:
                step.delete(_PAIRING, _KEPT)
            if kept:
                step.sadd(_KEPT, *kept)
            return step.set(_PAIRING, name, nx=True).get(_PAIRING).execute()[-1]

    def is_forgotten(self, job_id: str, pairing: str) -> bool:
        """Whether the job has no record, in a Redis that at the same moment has this pairing."""
        with self._redis.pipeline() as step:
            step.get(_PAIRING).exists(_record(job_id)).sismember(_KEPT, job_id)
            return step.execute() == [pairing, 0, 0]

    def _now(self) -> float:
        seconds, microseconds = self._redis.time()
        return float(seconds + microseconds / 1e6)

    def _run(self, transition: str, job_id: str, *arguments: str | float) -> Any:
        result, due = self._script(args=[transition, job_id, *arguments])
        for waiting in due:
            self._send(waiting)
        return result


def _record(job_id: str) -> str:
    return f"recon:job:{job_id}"


def _idempotency(owner: str, key: str) -> str:
    return f"recon:idempotency:{owner}:{hashlib.sha256(key.encode()).hexdigest()}"


def _paired(reply: list[str]) -> dict[str, str]:
    return dict(zip(reply[::2], reply[1::2], strict=True))


def _decode(fields: Mapping[str, str]) -> Job | None:
    return Job.model_validate(fields) if fields else None
