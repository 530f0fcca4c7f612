"""Running with no service: the service's own steps, in this process and with nothing stored."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO, NoReturn, Self, cast

from app import formats
from app.documents.labels import checked_labels
from app.documents.problems import Problem
from app.documents.provenance import digest_of_recipe
from app.documents.views import JobView, SolverView
from app.inputs.intake import Intake, find_method, take_in
from app.inputs.sizing import Room
from app.inputs.submission import Submission, Upload, base_name
from app.outputs.export import export_output
from recon.client import JobFailed, Refused
from recon.client.job import extension_of, loss_in, whole_file
from recon.client.uploads import header_beside, is_reference, open_source, samples_of
from solvers.declaration import Method, suggest
from solvers.declaration.recipes import release
from solvers.errors import SolverError
from worker.catalog import TASKS
from worker.dataset import Dataset
from worker.job import Job, Order, Outcome, Progress, Status, StoredArray, new_id
from worker.recipes import recipe_of, with_recipe
from worker.settings import Settings
from worker.splitting import solve_here


class LocalClient:
    """What `recon run` needs of a `Client`."""

    def close(self) -> None:
        """There is no connection."""

    def formats(self) -> list[str]:
        return list(formats.WRITERS)

    def solver(self, name: str) -> dict[str, Any]:
        with _as_refusals():
            return SolverView.of(_find(name)).model_dump()

    def job(self, _: str) -> NoReturn:
        raise Refused("invalid_reference", "The recipe refers to a job, and --local has none.")

    def submit(
        self,
        solver: str,
        *,
        params: Mapping[str, Any],
        read: Mapping[str, Any],
        tile: int | None = None,
        recipe: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
        **inputs: Any,
    ) -> "LocalJob":
        method, uploads = _find(solver), {}
        with contextlib.ExitStack() as opened, _as_refusals():

            def upload(path: str, header: str | Path | None) -> Upload | str:
                if is_reference(path):
                    return path
                file = cast(BinaryIO, open_source(Path(path), opened))
                beside = opened.enter_context(Path(header).open("rb")) if header else None
                return Upload(file, beside, base_name(Path(path).name))

            for name in inputs.keys() & method.inputs.keys():
                paths = inputs[name] if isinstance(inputs[name], list) else [inputs[name]]
                for number, path in enumerate(map(samples_of, paths), 1):
                    header = inputs.get(f"{name}_header") or header_beside(path)
                    uploads[name if number == 1 else f"{name}-{number}"] = upload(path, header)
            if tile is not None and tile < 16:
                raise Problem("invalid_request", "A tile must be at least 16 samples a side.")
            settings = Settings()
            room = Room(settings.job_memory, settings.job_memory, tile)
            submission = Submission(uploads, params, read, recipe, checked_labels(labels or {}))
            intake = take_in(
                method,
                submission,
                settings,
                formats.read,
                _no_references,
                room,
            )
        return LocalJob(method, intake, submission)


class LocalJob:
    """What `recon run` needs of a `Job`. It runs when it is waited for."""

    def __init__(self, method: Method, intake: Intake, submission: Submission) -> None:
        self._method, self._inputs, self._outputs = method, intake.inputs, dict[str, Dataset]()
        self._losses: list[dict[str, str]] = []
        self._params = with_recipe(submission.params, intake.recipe)
        order = Order(
            params=dict(submission.params),
            inputs=intake.signed(_entries(intake.inputs)),
            labels=dict(submission.labels),
            recipe_sha256=digest_of_recipe(submission.recipe),
            settings=intake.settings,
            release=release(),
            warnings=intake.warnings,
            memory=intake.memory,
            split=intake.split,
        )
        self._job = Job.model_construct(
            version=order.version,
            id=new_id(),
            sequence=0,
            solver=method.name,
            owner="",
            status=Status.RUNNING,
            attempts=1,
            created_at=datetime.now(UTC),
            order=order,
        )

    @property
    def id(self) -> str:
        return self._job.id

    @property
    def status(self) -> str:
        return self._job.status

    @property
    def record(self) -> dict[str, Any]:
        return JobView.of(self._job).model_dump(mode="json")

    @property
    def warnings(self) -> list[dict[str, str]]:
        return [*self.record["warnings"], *self._losses]

    def wait(self, on_progress: Callable[[dict[str, Any]], object] = lambda _: None) -> Self:
        job = self._job
        job.started_at = datetime.now(UTC)
        try:
            arguments = self._method, self._inputs, job.order, self._params
            outcome, self._outputs = solve_here(*arguments, lambda p: on_progress(vars(p)) and None)
            if job.order.split:
                job.parts_total = job.parts_done = len(self._outputs["history"].array)
        except SolverError as error:
            raise JobFailed(error.code, error.message) from None
        job.outcome = Outcome(
            report=outcome.report, warnings=outcome.warnings, outputs=_entries(self._outputs)
        )
        job.status, job.finished_at, job.progress = (
            Status.SUCCEEDED,
            datetime.now(UTC),
            Progress(fraction=1, stage="done"),
        )
        return self

    def cancel(self) -> None:
        """Nothing runs outside `wait`."""

    def delete(self) -> None:
        """Nothing is stored."""

    def recipe(self) -> dict[str, Any]:
        return recipe_of(self._job, self._outputs.__getitem__).document()

    def save(self, path: str | os.PathLike[str], name: str = "result") -> Path:
        if name not in self._outputs:
            raise Refused(
                "output_not_found", f"There is no output {name!r}. {suggest(name, self._outputs)}"
            )
        with _as_refusals(), whole_file(Path(path)) as file:
            remarks = export_output(
                cast(BinaryIO, file), self._job, name, self._outputs[name], extension_of(Path(path))
            )
        self._losses += loss_in(Path(path), remarks)
        return Path(path)


def _find(name: str) -> Method:
    return TASKS.get(name) or find_method(name)


def _entries(datasets: Mapping[str, Dataset]) -> dict[str, StoredArray]:
    return {name: StoredArray.of(f"{name}.npy", dataset) for name, dataset in datasets.items()}


def _no_references(name: str, _: str) -> NoReturn:
    raise Problem("invalid_reference", f"Input {name!r} refers to a job, and --local has none.")


@contextlib.contextmanager
def _as_refusals() -> Iterator[None]:
    try:
        yield
    except Problem as problem:
        raise Refused(problem.code, problem.detail) from None
    except SolverError as error:
        raise Refused(error.code, error.message) from None
