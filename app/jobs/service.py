"""What the API does, apart from HTTP. Every call blocks, so routes make them from threads."""

import functools
import logging
import math
import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import redis

from app.documents.problems import Problem
from app.documents.provenance import digest_of_recipe, recipe_bytes
from app.formats.sandbox import Sandbox
from app.inputs.intake import Intake, take_in
from app.inputs.sizing import Room
from app.inputs.submission import Submission
from app.jobs.metrics import Metrics
from solvers.arrays import size_in_bytes
from solvers.compute import allowance
from solvers.declaration import Method, suggest
from solvers.declaration.recipes import release
from solvers.splitting import PER_SAMPLE
from worker import presence
from worker.blobs import chunked, discard, load, open_blobs, save
from worker.catalog import offered
from worker.dataset import Dataset
from worker.indexes import Labels
from worker.job import Job, Lane, Message, Order, Status, StoredArray, new_id
from worker.lazy import SLAB
from worker.logs import JobLog
from worker.pairing import Pairing
from worker.queue import JobQueue
from worker.reaper import Reaper
from worker.recipes import recipe_of
from worker.redis_link import connect
from worker.settings import Settings

log = logging.getLogger(__name__)

# A job counts as long from this many samples times iterations, as a picture of 724x724 has. An
# automatic run takes about the second number of iterations.
_LONG_WORK, _USUAL_ITERATIONS = 5e7, 100
# What one number of a recipe takes, as Python's lists and as text.
_LISTED_BYTES = 160


class Terms(NamedTuple):
    """What comes with a submission, outside its body."""

    owner: str
    idempotency_key: str | None
    time_limit: float | None
    tile: int | None = None
    request_id: str | None = None
    warnings: Sequence[Message] = ()


class Service:
    """Takes jobs in, and hands their records and arrays out. Each owner sees only their own."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._redis = connect(settings.require_redis_url())
        self._queue = JobQueue(settings, self._redis)
        self.store = self._queue.store
        self._blobs = open_blobs(settings)
        Pairing(self.store, self._blobs, settings).require()
        self.reaper = Reaper(self._queue, self._blobs, settings)
        self.sandbox = Sandbox(allowance)
        self._own_memory = settings.job_memory

    def close(self) -> None:
        self.sandbox.close()
        self._queue.close()
        self._redis.close()

    def readiness(self) -> dict[str, bool]:
        """Whether each thing that a job needs is there."""
        try:
            answers, workers = True, presence.workers(self._redis)
        except redis.RedisError:
            answers, workers = False, []
        return {"redis": answers, "storage": self._blobs.is_writable(), "worker": bool(workers)}

    def metrics(self) -> Metrics:
        return Metrics(
            self.store.census(set(self.settings.owners.values())),
            len(presence.workers(self._redis)),
        )

    def submit(self, method: Method, submission: Submission, terms: Terms) -> Job:
        """Check a submission and queue it; or return the job that its key already stands for."""
        key = terms.idempotency_key
        fingerprint = submission.fingerprint(method.name) if key else None
        job = self.store.find(terms.owner, key) if key else None
        job = job or self._create(method, submission, terms, fingerprint)
        if job.order.fingerprint != fingerprint:
            detail = (
                f"This Idempotency-Key belongs to job {job.id}, whose content differs. "
                "Use a new key for a new request."
            )
            raise Problem("idempotency_conflict", detail, 409)
        return job

    def get(self, owner: str, job_id: str) -> Job:
        job = self.store.get(job_id)
        return job if job and job.owner == owner else _no_job(job_id)

    def cancel(self, owner: str, job_id: str) -> Job:
        return self.store.cancel(self.get(owner, job_id).id) or _no_job(job_id)

    def delete(self, owner: str, job_id: str) -> None:
        # The record goes first, so that no job is ever seen without its arrays.
        if not self.store.delete(self.get(owner, job_id).id):
            _no_job(job_id)
        discard(self._blobs, job_id, "it was deleted")

    def cancel_labelled(self, owner: str, labels: Labels) -> int:
        """Returns how many this has stopped. The newest go first, so that none gets to start."""
        jobs = map(self.store.get, self.store.labelled(owner, labels))
        stopped = (self.store.cancel(job.id) for job in jobs if job and not job.status.ended)
        return sum(job is not None and job.status is Status.CANCELED for job in stopped)

    def delete_labelled(self, owner: str, labels: Labels) -> int:
        deleted = list(filter(self.store.delete, self.store.labelled(owner, labels)))
        for job_id in deleted:
            discard(self._blobs, job_id, "it was deleted by its label")
        return len(deleted)

    def recipe(self, job: Job) -> dict[str, Any]:
        _require_success(job, "recipe")
        if "recipe" not in offered()[job.solver].keywords:
            raise Problem("invalid_recipe", f"{job.solver} gives no recipe.")
        recipe = recipe_of(job, functools.partial(self.output, job))
        allowance.borrow(
            _LISTED_BYTES * sum(a.size for a in recipe.inputs.values() if a is not None)
        )
        return recipe.document()

    def input(self, job: Job, name: str) -> Dataset:
        return self._load(job, "input", job.order.inputs, name)

    def output(self, job: Job, name: str) -> Dataset:
        _require_success(job, "outputs")
        return self._load(job, "output", job.outcome.outputs, name)

    def _load(self, job: Job, role: str, arrays: Mapping[str, StoredArray], name: str) -> Dataset:
        if name not in arrays:
            detail = f"Job {job.id} has no {role} {name!r:.80}. {suggest(name, arrays)}"
            raise Problem(f"{role}_not_found", detail, 404)
        try:
            return load(self._blobs, arrays[name], sparingly=True)
        except FileNotFoundError:
            detail = f"The arrays of job {job.id} have been deleted. Submit it again."
            raise Problem(f"{role}_not_found", detail, 404) from None

    def _create(
        self, method: Method, submission: Submission, terms: Terms, fingerprint: str | None
    ) -> Job:
        """Refuse whatever can be refused; then store the arrays, the record and the message."""
        if self.store.queue_depth(terms.owner) >= self.settings.max_queued_jobs:
            raise self._queue_is_full()
        if isinstance(submission.recipe, str):
            submission = replace(
                submission, recipe=self._follow_recipe(terms.owner, submission.recipe)
            )
        follow = functools.partial(self._follow, terms.owner)
        workers = presence.workers(self._redis)
        # With no worker alive, go by this machine.
        sizes = [worker.memory for worker in workers] or [self._own_memory]
        room = Room(min(sizes), max(sizes), terms.tile)
        intake = take_in(method, submission, self.settings, self.sandbox.read, follow, room)

        job_id = new_id()
        recipe = f"{job_id}/inputs/recipe.json" if intake.recipe else None
        try:
            stored = self._save_inputs(job_id, intake)
            if recipe:
                self._blobs.put(recipe, recipe_bytes(submission.recipe))
        except BaseException:
            discard(self._blobs, job_id, "its submission failed")
            raise
        order = Order(
            params=dict(submission.params),
            inputs=stored,
            warnings=[*terms.warnings, *intake.warnings],
            fingerprint=fingerprint,
            memory=intake.memory,
            time_limit=min(terms.time_limit or math.inf, self.settings.time_limit_seconds),
            split=intake.split,
            recipe=recipe,
            recipe_sha256=digest_of_recipe(submission.recipe),
            labels=dict(submission.labels),
            request_id=terms.request_id,
            settings=intake.settings,
            release=release(),
        )
        # Workers of release c8b7d77 would never take a job from the long lane.
        is_long = _is_long(order) and any(worker.has_lanes for worker in workers)
        lane = Lane.LONG if is_long else Lane.SHORT
        # If this fails, Redis may still have the record. So the arrays stay, for the reaper to
        # judge.
        job = self.store.create(
            job_id, method.name, order, self.settings, terms.owner, terms.idempotency_key, lane
        )
        if job is None or job.id != job_id:
            # Other requests took the last place, or the same key, in the meantime.
            discard(self._blobs, job_id, "it was not accepted")
        else:
            JobLog(log, job_id).info("is queued for %s", method.name)
        if job is None:
            raise self._queue_is_full()
        return job

    def _queue_is_full(self) -> Problem:
        whose = " of this key" if self.settings.owners else ""
        count = self.settings.max_queued_jobs
        detail = f"The queue is full, with {count} jobs{whose} waiting. Try again later."
        return Problem("queue_full", detail, 429, {"Retry-After": "5"})

    def _save_inputs(self, job_id: str, intake: Intake) -> dict[str, StoredArray]:
        """The largest goes first, since the reaper spares arrays only for a while."""
        inputs, stored, deadline = intake.inputs, {}, math.inf
        allowance.borrow(min(4 * SLAB, 4 * max(size_in_bytes(d.array) for d in inputs.values())))
        for name in sorted(inputs, key=lambda name: -inputs[name].array.size):
            suffix = chunked.SUFFIX if intake.split and name in PER_SAMPLE else ".npy"
            key, original = f"{job_id}/inputs/{name}{suffix}", intake.originals.get(name)
            try:
                stored[name] = save(self._blobs, key, inputs[name], copy_of=original)
            except FileNotFoundError:
                stored[name] = self._save_orphan(name, key, inputs[name])
            deadline = min(deadline, time.monotonic() + self.settings.orphan_seconds)
        if time.monotonic() > deadline:
            raise OSError("Writing took so long that the reaper may have taken the first arrays.")
        return intake.signed(stored)

    def _save_orphan(self, name: str, key: str, dataset: Dataset) -> StoredArray:
        """The earlier job was deleted just now, but a small array of it is still open."""
        try:
            return save(self._blobs, key, dataset)
        except FileNotFoundError:
            detail = f"Input {name!r} refers to a job that was deleted while it was being copied."
            raise Problem("invalid_reference", detail) from None

    def _follow_recipe(self, owner: str, reference: str) -> dict[str, Any]:
        if not (match := re.fullmatch(r"job:([^/]+)(/recipe)?", reference)):
            detail = f"'recipe' is the text {reference!r:.80}. Send a recipe's JSON, or job:ID."
            raise Problem("invalid_reference", detail)
        try:
            return self.recipe(self.get(owner, match[1]))
        except Problem as problem:
            detail = f"'recipe' refers to {reference!r:.120}. {problem.detail}"
            raise Problem("invalid_reference", detail) from None

    def _follow(self, owner: str, name: str, reference: str) -> tuple[StoredArray, Dataset]:
        """The entry and the dataset that `job:ID/NAME` stands for. An output hides an input."""
        match = re.fullmatch(r"job:([^/]+)/(?:(inputs|outputs)/)?([^/]+)", reference.strip())
        if match is None:
            raise Problem(
                "invalid_reference",
                f"Input {name!r} is the text {reference!r:.80}. Send a file (with curl: "
                f"-F {name}=@FILE), refer to an earlier job as job:ID/NAME, or name a file in "
                "the service's storage as file:PATH.",
            )
        job_id, role, wanted = match.groups()
        try:
            job = self.get(owner, job_id)
            inputs, outputs = job.order.inputs, job.outcome.outputs
            arrays = {"inputs": inputs, "outputs": outputs}.get(role, inputs | outputs)
            output = None if role == "inputs" else offered()[job.solver].outputs.get(wanted)
            # Until it exists, an output may not be mistaken for its namesake. A PSF is the same.
            if output and not (output.kind == "psf" and wanted in arrays):
                self.output(job, wanted)
            dataset = self._load(job, "array", arrays, wanted)
        except Problem as problem:
            detail = f"Input {name!r} refers to {reference!r:.120}. {problem.detail}"
            raise Problem("invalid_reference", detail) from None
        return arrays[wanted], dataset


def _is_long(order: Order) -> bool:
    samples = max(math.prod(stored.shape) for stored in order.inputs.values())
    is_endless = order.params.get("tol") == 0
    iterations = float(order.params.get("max_iter") or 1000) if is_endless else _USUAL_ITERATIONS
    return bool(order.split) or samples * iterations >= _LONG_WORK


def _require_success(job: Job, wanted: str) -> None:
    if job.status is not Status.SUCCEEDED:
        advice = "It will have none." if job.status.ended else "Wait until it has succeeded."
        detail = f"Job {job.id} has no {wanted}, because its status is {job.status}. {advice}"
        raise Problem("job_not_succeeded", detail, 409)


def _no_job(job_id: str) -> NoReturn:
    detail = f"There is no job {job_id!r:.80}. It may have expired, or been deleted."
    raise Problem("job_not_found", detail, 404)
