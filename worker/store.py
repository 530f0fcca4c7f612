"""Job records in Redis: the one truth about every job.

    queued -> running -> succeeded | failed        queued | running -> canceled
                 `-> queued, when its lease runs out

Reads are plain commands. Every write is a transition in `store.lua`.
"""

import hashlib
from collections.abc import Mapping
from importlib import resources
from typing import Any

import redis

from worker.job import FORMAT_VERSION, Job, Order, Outcome, Progress, Status, is_id

ENDED_CHANNEL = "recon:ended"

# Without a limit, a frozen server would hold each caller for ever.
SOCKET_TIMEOUT = 5.0


def connect(url: str) -> redis.Redis:
    """A client that threads can share. It connects when first used."""
    return redis.Redis.from_url(
        url,
        decode_responses=True,
        socket_timeout=SOCKET_TIMEOUT,
        socket_connect_timeout=SOCKET_TIMEOUT,
    )


class JobStore:
    """Reads and changes job records. Any number of threads and processes may do so at once."""

    def __init__(self, client: redis.Redis) -> None:
        # redis-py gives its blocking and its asyncio clients one return type, which fits neither.
        self._redis: Any = client
        source = resources.files(__package__).joinpath("store.lua").read_text()
        self._script = client.register_script(source)

    def get(self, job_id: str) -> Job | None:
        return _decode(self._redis.hgetall(_record(job_id))) if is_id(job_id) else None

    def find(self, idempotency_key: str) -> Job | None:
        """The job that was submitted with this key."""
        job_id = self._redis.get(_idempotency(idempotency_key))
        return self.get(job_id) if job_id else None

    def page(
        self, *, solver: str | None, status: Status | None, limit: int, before: int | None = None
    ) -> tuple[list[Job], int | None]:
        """Up to `limit` jobs, newest first, and the value of `before` that gives the next page."""
        entries = self._redis.zrevrangebyscore(
            f"recon:index:{solver or '*'}:{status or '*'}",
            "+inf" if before is None else f"({before}",
            "-inf",
            start=0,
            num=limit + 1,
            withscores=True,
        )
        pipeline = self._redis.pipeline(transaction=False)
        for job_id, _ in entries[:limit]:
            pipeline.hgetall(_record(job_id))
        # A job can move on, or go, between the two reads.
        found = map(_decode, pipeline.execute())
        jobs = [job for job in found if job and status in (None, job.status)]
        return jobs, int(entries[limit - 1][1]) if len(entries) > limit else None

    def create(
        self, job_id: str, solver: str, order: Order, idempotency_key: str | None = None
    ) -> Job:
        """Record a queued job and return it. If the key is taken, return the job that has it."""
        key = _idempotency(idempotency_key) if idempotency_key else ""
        reply = self._run("create", job_id, FORMAT_VERSION, solver, order.model_dump_json(), key)
        return Job.model_validate(_paired(reply))

    def claim(self, job_id: str, token: str, lease: float) -> Job | None:
        """Start an attempt at a queued job. Of many callers, one gets the job."""
        progress = Progress(stage="starting").model_dump_json()
        return _decode(_paired(self._run("claim", job_id, token, lease, progress)))

    def renew(self, job_id: str, token: str, lease: float, progress: Progress) -> bool:
        """Extend the lease and publish progress. False means that the attempt should stop."""
        return bool(self._run("renew", job_id, token, lease, progress.model_dump_json()))

    def finish(self, job_id: str, token: str, outcome: Outcome, progress: Progress) -> bool:
        """End the job, unless `token` is no longer the current one. Safe to repeat."""
        status = Status.FAILED if outcome.error else Status.SUCCEEDED
        parts = outcome.model_dump_json(), progress.model_dump_json()
        return bool(self._run("finish", job_id, token, status.value, *parts))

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
            f"The worker stopped answering in each of {max_attempts} attempts. The job may need "
            "more memory than the worker has: try a smaller input.",
        ).model_dump_json()
        seconds, _ = self._redis.time()
        due = self._redis.zrangebyscore("recon:leases", "-inf", seconds + 1)
        return [job_id for job_id in due if self._run("expire", job_id, max_attempts, lost)]

    def queued_ids(self) -> list[str]:
        """The jobs that wait for a worker, oldest first."""
        return list(self._redis.zrange(f"recon:index:*:{Status.QUEUED}", 0, -1))

    def _run(self, transition: str, job_id: str, *arguments: str | float) -> Any:
        return self._script(args=[transition, job_id, *arguments])


def _record(job_id: str) -> str:
    return f"recon:job:{job_id}"


def _idempotency(key: str) -> str:
    return f"recon:idempotency:{hashlib.sha256(key.encode()).hexdigest()}"


def _paired(reply: list[str]) -> dict[str, str]:
    return dict(zip(reply[::2], reply[1::2], strict=True))


def _decode(fields: Mapping[str, str]) -> Job | None:
    return Job.model_validate(fields) if fields else None
