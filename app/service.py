"""What the API does, apart from HTTP. Every call blocks, so routes make them from threads."""

import re
from collections.abc import Collection, Mapping
from typing import NoReturn

import redis

from app import reading
from app.axes import sampling_warnings, settle_axes
from app.formats.sandbox import Sandbox
from app.problems import Problem
from app.submission import Submission
from solvers.declaration import Method, suggest
from worker import presence
from worker.blobs import load, open_blobs, save
from worker.calling import argument_of, arguments_for
from worker.catalog import CATALOG
from worker.dataset import Dataset
from worker.job import Job, Message, Order, Status, StoredArray, new_id
from worker.queue import JobQueue
from worker.settings import Settings
from worker.store import JobStore, connect


class Service:
    """Takes jobs in, and hands their records and arrays out."""

    def __init__(self, settings: Settings) -> None:
        redis_url = settings.require_redis_url()
        self.settings = settings
        self._redis = connect(redis_url)
        self.store = JobStore(self._redis)
        self.queue = JobQueue(redis_url, self._redis)
        self._blobs = open_blobs(settings)
        self.sandbox = Sandbox()

    def close(self) -> None:
        self.sandbox.close()
        self.queue.close()
        self._redis.close()

    def readiness(self) -> dict[str, bool]:
        """Whether each thing that a job needs is there."""
        try:
            answers, workers = True, presence.count_workers(self._redis)
        except redis.RedisError:
            answers, workers = False, 0
        return {"redis": answers, "storage": self._blobs.is_writable(), "worker": workers > 0}

    def submit(self, method: Method, submission: Submission, idempotency_key: str | None) -> Job:
        """Check a submission and queue it; or return the job that its key already stands for."""
        fingerprint = submission.fingerprint(method.name) if idempotency_key else None
        job = self.store.find(idempotency_key) if idempotency_key else None
        job = job or self._create(method, submission, idempotency_key, fingerprint)
        if job.order.fingerprint != fingerprint:
            detail = (
                f"This Idempotency-Key belongs to job {job.id}, whose content differs. "
                "Use a new key for a new request."
            )
            raise Problem("idempotency_conflict", detail, 409)
        return job

    def get(self, job_id: str) -> Job:
        return self.store.get(job_id) or _no_job(job_id)

    def cancel(self, job_id: str) -> Job:
        return self.store.cancel(job_id) or _no_job(job_id)

    def delete(self, job_id: str) -> None:
        # The record goes first, so that no job is ever seen without its arrays.
        if not self.store.delete(job_id):
            _no_job(job_id)
        self._blobs.delete(job_id)

    def input(self, job: Job, name: str) -> Dataset:
        return self._load(job, "input", job.order.inputs, name)

    def output(self, job: Job, name: str) -> Dataset:
        if job.status is not Status.SUCCEEDED:
            advice = "It will have none." if job.status.ended else "Wait until it has succeeded."
            detail = f"Job {job.id} has no outputs, because its status is {job.status}. {advice}"
            raise Problem("job_not_succeeded", detail, 409)
        return self._load(job, "output", job.outcome.outputs, name)

    def _load(self, job: Job, role: str, arrays: Mapping[str, StoredArray], name: str) -> Dataset:
        if name not in arrays:
            detail = f"Job {job.id} has no {role} {name!r:.80}. {suggest(name, arrays)}"
            raise Problem(f"{role}_not_found", detail, 404)
        try:
            return load(self._blobs, arrays[name])
        except FileNotFoundError:
            detail = f"The arrays of job {job.id} have been deleted. Submit it again."
            raise Problem(f"{role}_not_found", detail, 404) from None

    def _create(
        self, method: Method, submission: Submission, key: str | None, fingerprint: str | None
    ) -> Job:
        """Refuse whatever can be refused; then store the arrays, the record and the message."""
        _check_names(method, submission.inputs, submission.read)
        # A mistyped parameter should not have to wait for a large file to be decoded.
        method.parse(submission.params)
        inputs, originals, notes = self._read_inputs(method, submission)
        inputs, warnings = settle_axes({n: method.inputs[argument_of(n)] for n in inputs}, inputs)
        method.check(**arguments_for(method, inputs, submission.params))

        job_id = new_id()
        try:
            order = Order(
                params=dict(submission.params),
                inputs=self._save_inputs(job_id, inputs, originals),
                warnings=notes + warnings + sampling_warnings(inputs),
                fingerprint=fingerprint,
            )
            job = self.store.create(job_id, method.name, order, key)
        except redis.TimeoutError:
            # Redis may yet write the record, and the job then needs its arrays.
            raise
        except BaseException:
            self._blobs.delete(job_id)
            raise
        if job.id == job_id:
            self.queue.send(job_id)
        else:
            # A concurrent request with the same key got there first.
            self._blobs.delete(job_id)
        return job

    def _read_inputs(
        self, method: Method, submission: Submission
    ) -> tuple[dict[str, Dataset], dict[str, str], list[Message]]:
        """The inputs, the blob of each that is an earlier job's array unchanged, and any notes."""
        inputs, originals, limit = {}, {}, self.settings.max_decoded_bytes
        notes: list[Message] = []
        for name, source in submission.inputs.items():
            options = reading.parse_options(name, submission.read.get(name, {}))
            selection = options.selection(argument_of(name), self.settings)
            if isinstance(source, str):
                blob, dataset = self._follow(name, source)
            else:
                blob, dataset = None, reading.decode(name, source, selection, self.sandbox)
            notes += selection.notes
            stays_sparse = method.inputs[argument_of(name)].kind == "operator" and not options.alter
            usable = dataset if stays_sparse else reading.densify(name, dataset, limit)
            inputs[name] = reading.apply_options(name, usable, options)
            if blob and inputs[name].array is dataset.array:
                originals[name] = blob
        return inputs, originals, notes

    def _save_inputs(
        self, job_id: str, inputs: Mapping[str, Dataset], originals: Mapping[str, str]
    ) -> dict[str, StoredArray]:
        stored = {}
        for name, dataset in inputs.items():
            key = f"{job_id}/inputs/{name}.npy"
            try:
                stored[name] = save(self._blobs, key, dataset, copy_of=originals.get(name))
            except FileNotFoundError:
                # The earlier job was deleted just now, but its array is still open.
                stored[name] = save(self._blobs, key, dataset)
        return stored

    def _follow(self, name: str, reference: str) -> tuple[str, Dataset]:
        """The blob and the dataset that `job:ID/NAME` stands for."""
        match = re.fullmatch(r"job:([^/]+)/([^/]+)", reference.strip())
        if match is None:
            raise Problem(
                "invalid_reference",
                f"Input {name!r} is the text {reference!r:.80}. Send a file (with curl: "
                f"-F {name}=@FILE), or refer to an earlier job as job:ID/NAME.",
            )
        job_id, wanted = match.groups()
        try:
            job = self.get(job_id)
            arrays = job.order.inputs | job.outcome.outputs
            if wanted not in arrays and wanted in CATALOG[job.solver].outputs:
                self.output(job, wanted)
            dataset = self._load(job, "array", arrays, wanted)
        except Problem as problem:
            detail = f"Input {name!r} refers to {reference!r:.120}. {problem.detail}"
            raise Problem("invalid_reference", detail) from None
        return arrays[wanted].key, dataset


def find_method(name: str, status: int = 404) -> Method:
    """The catalog's entry for a solver that a client named."""
    if name not in CATALOG:
        detail = f"There is no solver {name!r:.80}. {suggest(name, CATALOG)}"
        raise Problem("unknown_solver", detail, status)
    return CATALOG[name]


def _check_names(method: Method, inputs: Collection[str], read: Collection[str]) -> None:
    for name in inputs:
        argument = argument_of(name)
        if argument not in method.inputs:
            is_parameter = name in method.parameters.model_fields
            advice = "Put it in 'params'." if is_parameter else suggest(name, method.inputs)
            raise Problem("unknown_input", f"{method.name} has no input {name!r:.80}. {advice}")
        if argument != name and not method.inputs[argument].repeatable:
            raise Problem("repeated_part", f"The part {argument!r} is given twice. Send it once.")
    for name in method.required_inputs or ([] if inputs else ["data"]):
        if name not in inputs:
            detail = f"Input {name!r} is required. {method.inputs[name].description}"
            raise Problem("missing_input", detail)
    for name in read:
        if name not in inputs:
            detail = f"'read' names {name!r:.80}, which was not sent. {suggest(name, inputs)}"
            raise Problem("invalid_read_option", detail)


def _no_job(job_id: str) -> NoReturn:
    detail = f"There is no job {job_id!r:.80}. It may have been deleted."
    raise Problem("job_not_found", detail, 404)
