"""The job record."""

import hashlib
import re
import uuid
from datetime import datetime
from enum import StrEnum
from typing import Any, Self

from pydantic import BaseModel, Json

from worker.dataset import Dataset, Metadata

FORMAT_VERSION = 3
"""The newest format of a job. Each is written in the oldest that holds it.

Version 2 added split jobs. Version 3 added recipes, and plans that state their own version.
"""

UNSTATED_RELEASE = "0.1.0"
"""What the first two releases call themselves. They do not write it into a record."""


class Status(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    CANCELED = "canceled"

    @property
    def ended(self) -> bool:
        """Whether a job in this state will never change again."""
        return self not in (Status.QUEUED, Status.RUNNING)


class Lane(StrEnum):
    """Workers take from the two in turn, so short jobs pass long ones and starve none."""

    SHORT = "short"
    LONG = "long"


class Message(BaseModel):
    """A warning or an error: a stable code for programs and a sentence for people."""

    code: str
    message: str


class StoredArray(BaseModel):
    """Where an input or output is kept, and what it is.

    Attributes:
        annex: The blob with the metadata that are too bulky for a record, if there are any.
        sha256: For an input, the digest of the file as it was sent.
    """

    key: str
    shape: tuple[int, ...]
    dtype: str
    meta: Metadata
    annex: str | None = None
    sha256: str | None = None

    @classmethod
    def of(cls, key: str, dataset: Dataset) -> Self:
        array = dataset.array
        return cls(key=key, shape=array.shape, dtype=array.dtype.name, meta=dataset.meta)


class Split(BaseModel):
    """How a job is to be split.

    Attributes:
        tile: The side of a tile that the user asked for.
        parts: How many parts it is expected to have, until it has been planned.
    """

    tile: int | None
    parts: int


class Order(BaseModel):
    """What was asked for. It is fixed at submission.

    Attributes:
        fingerprint: A digest of the request, if that came with an idempotency key.
        memory: The bytes that solving it is expected to take; if it is split, each step.
        time_limit: The seconds that an attempt may last, or all the steps of a split job.
        recipe: The blob that holds the recipe, if one was sent.
        settings: A digest of all that the result depends on, but for the data.
        release: The version of the API that took it.
    """

    params: dict[str, Any]
    inputs: dict[str, StoredArray]
    warnings: list[Message] = []
    fingerprint: str | None = None
    memory: int = 0
    time_limit: float = 86400
    split: Split | None = None
    recipe: str | None = None
    recipe_sha256: str | None = None
    labels: dict[str, str] = {}
    request_id: str | None = None
    settings: str | None = None
    release: str = UNSTATED_RELEASE

    @property
    def version(self) -> int:
        """The oldest format that can hold it."""
        return 3 if self.recipe else 2 if self.split else 1


class Progress(BaseModel):
    """Where a run stands. `fraction` is an estimate from 0 to 1."""

    fraction: float = 0.0
    stage: str = "queued"
    iteration: int = 0


class Report(BaseModel):
    """How a run went. Sending `chosen` as parameters to `solver` reproduces the result.

    Attributes:
        solver: The method that ran.
        reason: For a task, a sentence that says why it picked that method.
    """

    converged: bool
    stop_reason: str
    iterations: int
    seconds: float
    chosen: dict[str, Any]
    metrics: dict[str, Any]
    solver: str | None = None
    reason: str | None = None


class Outcome(BaseModel):
    """What came of a job: a report and outputs, or an error."""

    report: Report | None = None
    outputs: dict[str, StoredArray] = {}
    warnings: list[Message] = []
    error: Message | None = None
    release: str = UNSTATED_RELEASE

    @classmethod
    def failure(cls, code: str, message: str) -> "Outcome":
        return cls(error=Message(code=code, message=message))


class Job(BaseModel):
    """A job as Redis holds it: a hash whose nested parts are JSON, which Lua never opens.

    Attributes:
        sequence: The job's place in the order of submission.
        owner: The name of the API key that sent it; empty where there are no keys.
        lane: The queue that its message goes to.
        parts_total: For a split job that has been planned, how many parts it has.
        folder: For such a job, where its plan and the pieces of its outputs are.
        line: While it waits for its key's turn or has it, the line that it is in.
        parent: For a part, the job that it belongs to.
        index: For a part, its number. The one after the last is the step that gathers them.
    """

    version: int
    id: str
    sequence: int
    solver: str
    owner: str
    status: Status
    attempts: int
    created_at: datetime
    started_at: datetime | None = None
    finished_at: datetime | None = None
    expires_at: datetime | None = None
    order: Json[Order]
    progress: Json[Progress] = Progress()
    outcome: Json[Outcome] = Outcome()
    lane: Lane = Lane.SHORT
    parts_total: int | None = None
    parts_done: int = 0
    folder: str | None = None
    line: str | None = None
    parent: str | None = None
    index: int = 0

    @property
    def release(self) -> str:
        """The version that made its result, or until then the one that took it."""
        return self.outcome.release if self.outcome.report else self.order.release


def new_id() -> str:
    """A name for a job or an attempt that nobody can guess."""
    return uuid.uuid4().hex


def part_id(job_id: str, index: int) -> str:
    """The id of a part's record, as `store.lua` also works it out."""
    return hashlib.sha1(f"{job_id}/{index}".encode(), usedforsecurity=False).hexdigest()[:32]


def is_id(text: str) -> bool:
    """Whether `text` could have come from `new_id`, and so is safe in a key or a path."""
    return re.fullmatch(r"[0-9a-f]{32}", text) is not None
