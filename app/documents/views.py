"""The documents that the API answers with. They show clients less than the records hold."""

from datetime import datetime
from typing import Any, Self

from pydantic import BaseModel, Field

from app.formats import WRITERS, default_extension
from solvers.declaration import Method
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

    @classmethod
    def of(cls, stored: StoredArray, path: str) -> Self:
        meta = stored.meta
        return cls(
            shape=stored.shape,
            dtype=stored.dtype,
            axes=meta.axes,
            url=f"{path}.{default_extension(stored)}",
            columns=meta.columns,
            voxel_size=meta.voxel_size or None,
            unit=meta.unit,
        )


class JobView(BaseModel):
    """A job. Success fills `report` and `outputs`; failure fills `error`."""

    id: str
    solver: str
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
    inputs: dict[str, ArrayView]
    progress: Progress
    report: Report | None
    outputs: dict[str, ArrayView]
    warnings: list[Message]
    error: Message | None

    @classmethod
    def of(cls, job: Job) -> Self:
        def arrays(role: str, stored: dict[str, StoredArray]) -> dict[str, ArrayView]:
            folder = f"{job_path(job)}/{role}"
            return {name: ArrayView.of(entry, f"{folder}/{name}") for name, entry in stored.items()}

        return cls(
            id=job.id,
            solver=job.solver,
            status=job.status,
            created_at=job.created_at,
            started_at=job.started_at,
            finished_at=job.finished_at,
            expires_at=job.expires_at,
            memory_bytes=job.order.memory,
            attempts=job.attempts,
            params=job.order.params,
            inputs=arrays("inputs", job.order.inputs),
            progress=job.progress,
            report=job.outcome.report,
            outputs=arrays("outputs", job.outcome.outputs),
            warnings=job.order.warnings + job.outcome.warnings,
            error=job.outcome.error,
        )


class JobPage(BaseModel):
    """Jobs, newest first. Send `next_cursor` as `cursor` for more; it is null on the last page."""

    jobs: list[JobView]
    next_cursor: str | None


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


def job_path(job: Job) -> str:
    return f"/v1/jobs/{job.id}"
