"""The documents that the API answers with. They show clients less than the records hold."""

from datetime import datetime
from typing import Any, Self

from pydantic import BaseModel, Field

from app.documents.names import download_name, source_name
from app.formats import WRITERS, default_extension
from app.formats.losses import can_hold
from solvers.declaration import Method
from solvers.splitting import PLANNING_SHARE
from worker.catalog import TASKS
from worker.job import Job, Message, Progress, Report, Status, StoredArray


def _is_none(value: object) -> bool:
    return value is None


class ArrayView(BaseModel):
    """An input or an output. Another extension on `url` gives another format."""

    shape: tuple[int, ...]
    dtype: str
    axes: str | None
    url: str
    columns: tuple[str, ...] | None = Field(None, exclude_if=_is_none)
    voxel_size: dict[str, float] | None = Field(None, exclude_if=_is_none)
    unit: str | None = Field(None, exclude_if=_is_none)
    time_step: float | None = Field(None, exclude_if=_is_none, description="In seconds.")
    channel_names: tuple[str, ...] | None = Field(None, exclude_if=_is_none)
    filename: str | None = Field(
        None,
        exclude_if=_is_none,
        description="The name that it was sent under, or is offered under.",
    )
    sha256: str | None = Field(
        None,
        exclude_if=_is_none,
        description="For an input, the digest of the file as it was sent.",
    )
    formats: list[str] | None = Field(
        None, exclude_if=_is_none, description="For an output, the extensions that can hold it."
    )

    @classmethod
    def of(cls, job: Job, role: str, name: str, stored: StoredArray, root: str) -> Self:
        meta, is_result = stored.meta, role == "outputs" and name == "result"
        extension = default_extension(stored, may_round=is_result and job.solver in TASKS)
        offered = meta.source_name and download_name(job, name, extension)
        return cls(
            shape=stored.shape,
            dtype=stored.dtype,
            axes=meta.axes,
            url=f"{job_path(job, root)}/{role}/{name}.{extension}",
            columns=meta.columns,
            voxel_size=meta.voxel_size or None,
            unit=meta.unit,
            time_step=meta.time_step,
            channel_names=meta.channel_names,
            filename=meta.source_name if role == "inputs" else offered,
            sha256=stored.sha256,
            formats=[e for e in WRITERS if can_hold(stored, e)] if role == "outputs" else None,
        )


class Parts(BaseModel):
    """The parts of a split job. Until it has been planned, `total` is an estimate."""

    total: int
    done: int


class JobView(BaseModel):
    """A job. Success fills `report` and `outputs`; failure fills `error`."""

    id: str
    solver: str = Field(description="The solver or the task that it was sent to.")
    task: str | None = Field(None, description="The task, if it was sent to one.")
    name: str | None = Field(None, description="The name of the file that its data came in.")
    labels: dict[str, str] = {}
    version: str = Field("", description="The release that made its result, or else that took it.")
    status: Status
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    expires_at: datetime | None = Field(
        None, description="When it will be removed, once it has ended."
    )
    memory_bytes: int = Field(description="What solving it is expected to need at most.")
    attempts: int
    params: dict[str, Any]
    recipe_sha256: str | None = Field(None, description="The digest of the recipe it was given.")
    inputs: dict[str, ArrayView]
    progress: Progress
    parts: Parts | None = Field(None, description="Only a job that is split has any.")
    report: Report | None
    outputs: dict[str, ArrayView]
    warnings: list[Message]
    error: Message | None

    @classmethod
    def of(cls, job: Job, root: str = "") -> Self:
        """`root` is the prefix of the paths in it."""

        def arrays(role: str, stored: dict[str, StoredArray]) -> dict[str, ArrayView]:
            return {
                name: ArrayView.of(job, role, name, entry, root) for name, entry in stored.items()
            }

        report, split = job.outcome.report, job.order.split
        return cls(
            id=job.id,
            solver=job.solver,
            task=job.solver if job.solver in TASKS else None,
            name=source_name(job),
            labels=job.order.labels,
            version=job.release,
            status=job.status,
            created_at=job.created_at,
            started_at=job.started_at,
            finished_at=job.finished_at,
            expires_at=job.expires_at,
            memory_bytes=job.order.memory,
            attempts=job.attempts,
            params=job.order.params,
            recipe_sha256=job.order.recipe_sha256,
            inputs=arrays("inputs", job.order.inputs),
            progress=_progress(job),
            parts=Parts(total=job.parts_total or split.parts, done=job.parts_done)
            if split
            else None,
            report=report and report.model_copy(update={"solver": report.solver or job.solver}),
            outputs=arrays("outputs", job.outcome.outputs),
            warnings=job.order.warnings + job.outcome.warnings,
            error=job.outcome.error,
        )


def _progress(job: Job) -> Progress:
    """Each part reports its own progress, of which only the iteration is the job's."""
    if not job.parts_total or job.status is Status.SUCCEEDED:
        return job.progress
    share = job.parts_done / job.parts_total
    return Progress(
        fraction=PLANNING_SHARE + (0.99 - PLANNING_SHARE) * share,
        stage=job.progress.stage
        if "storage" in job.progress.stage
        else "gathering"
        if share == 1
        else "solving",
        iteration=job.progress.iteration,
    )


class JobPage(BaseModel):
    """Jobs, newest first. Send `next_cursor` as `cursor` for more; it is null on the last page.

    In the feed of endings it goes into `ended_after`, and is never null.
    """

    jobs: list[JobView]
    next_cursor: str | None
    warnings: list[Message] = Field(default=[], exclude_if=lambda warnings: not warnings)


class OutputView(BaseModel):
    """An array that a solver returns."""

    description: str
    kind: str


class InputView(OutputView):
    """An array that a solver takes."""

    required: bool
    repeatable: bool


class TaskView(BaseModel):
    """What a solver is for. `asks` names the inputs and parameters that matter for it."""

    name: str
    title: str
    hint: str
    asks: tuple[str, ...]
    rank: int


class SolverView(BaseModel):
    """A solver's entry in the catalog."""

    name: str
    title: str
    summary: str
    tasks: list[TaskView]
    inputs: dict[str, InputView]
    outputs: dict[str, OutputView]
    params: dict[str, Any] = Field(description="The JSON Schema of the parameters.")

    @classmethod
    def of(cls, method: Method) -> Self:
        required = method.required_inputs
        return cls(
            name=method.name,
            title=method.title,
            summary=method.summary,
            tasks=[TaskView.model_validate(task, from_attributes=True) for task in method.tasks],
            inputs={
                name: InputView(
                    description=i.description,
                    kind=i.kind,
                    required=name in required,
                    repeatable=i.repeatable,
                )
                for name, i in method.inputs.items()
            },
            outputs={
                name: OutputView(description=output.description, kind=output.kind)
                for name, output in method.outputs.items()
            },
            params=method.parameters.model_json_schema(),
        )


class Catalog(BaseModel):
    """Every solver."""

    solvers: list[SolverView]
    formats: list[str] = Field(default=[*WRITERS], description="The extensions of downloads.")


class TaskCatalog(BaseModel):
    """Every task. Each is described as a solver is."""

    tasks: list[SolverView]
    formats: list[str] = Field(default=[*WRITERS], description="The extensions of downloads.")


def job_path(job: Job, root: str) -> str:
    return f"{root}/v1/jobs/{job.id}"
