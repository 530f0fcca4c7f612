"""A handle on a job."""

import contextlib
import math
import os
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, Self
from urllib.parse import quote

import httpx
import numpy as np
from numpy.typing import NDArray

from app.client.connection import Connection
from app.client.errors import JobCanceled, JobFailed, NotFound

_PROGRESS_PERIOD, _LONGEST_WAIT = 0.2, 60.0


class Job:
    """A job on the service.

    Attributes:
        record: The job as the service last showed it. `refresh` and `wait` update it.
    """

    def __init__(self, connection: Connection, record: dict[str, Any]) -> None:
        self._connection, self.record = connection, record
        self._path = f"/v1/jobs/{self.id}"

    def __repr__(self) -> str:
        return f"<Job {self.id}: {self.record['solver']}, {self.status}>"

    @property
    def id(self) -> str:
        return str(self.record["id"])

    @property
    def status(self) -> str:
        return str(self.record["status"])

    @property
    def progress(self) -> dict[str, Any]:
        """`fraction`, `stage` and `iteration`."""
        return dict(self.record["progress"])

    @property
    def report(self) -> dict[str, Any]:
        """How the run went, and what it chose. Empty until it has succeeded."""
        return dict(self.record["report"] or {})

    @property
    def warnings(self) -> list[dict[str, str]]:
        return list(self.record["warnings"])

    @property
    def result(self) -> NDArray[Any]:
        """The main output, once there is one."""
        return self.output("result")

    def refresh(self, wait: float = 0) -> Self:
        """Fetch the record, when the job ends or after `wait` seconds."""
        self.record = self._connection.json(
            "GET", self._path, headers={"Prefer": f"wait={wait:.3f}"}
        )
        return self

    def wait(
        self,
        timeout: float | None = None,
        on_progress: Callable[[dict[str, Any]], object] | None = None,
    ) -> Self:
        """Wait until the job has succeeded.

        Raises:
            JobFailed: If it ends otherwise.
            TimeoutError: After `timeout` seconds. The job goes on.
        """
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while self.status in ("queued", "running"):
            if (left := deadline - time.monotonic()) < 0:
                raise TimeoutError(f"Job {self.id} is still {self.status}.")
            self.refresh(min(left, _PROGRESS_PERIOD if on_progress else _LONGEST_WAIT))
            if on_progress:
                on_progress(self.progress)
        if self.status == "canceled":
            raise JobCanceled("canceled", f"Job {self.id} was canceled.")
        if self.status == "failed":
            raise JobFailed(self.record["error"]["code"], self.record["error"]["message"])
        return self

    def cancel(self) -> Self:
        self.record = self._connection.json("POST", f"{self._path}/cancel")
        return self

    def delete(self) -> None:
        """Remove the job and its arrays from the service."""
        with contextlib.suppress(NotFound):
            self._connection.json("DELETE", self._path)

    def reference(self, name: str = "result") -> str:
        """What stands for one of this job's inputs or outputs as the input of another.

        Where the two share a name, `inputs/NAME` is the input.
        """
        return f"job:{self.id}/{name}"

    def output(self, name: str = "result") -> NDArray[Any]:
        """An output as an array, once there is one."""
        with tempfile.SpooledTemporaryFile(1 << 24) as file:
            self._download(f"outputs/{name}.npy", file)
            file.seek(0)
            return np.asarray(np.load(file, allow_pickle=False))

    def save(self, path: str | os.PathLike[str], name: str = "result") -> Path:
        """Write an output in the format that the path's extension names."""
        with whole_file(Path(path)) as file:
            self._download(f"outputs/{name}.{extension_of(Path(path))}", file)
        return Path(path)

    def save_preview(self, path: str | os.PathLike[str]) -> Path:
        """Write a PNG of the data beside the result."""
        with whole_file(Path(path)) as file:
            self._download("preview.png", file)
        return Path(path)

    def _download(self, filename: str, file: IO[bytes]) -> None:
        def copy(response: httpx.Response) -> None:
            file.seek(0)
            file.truncate()
            file.writelines(response.iter_bytes())

        self.wait()
        self._connection.request(copy, "GET", f"{self._path}/{quote(filename)}")


def extension_of(path: Path) -> str:
    """The service's name for the format that a file name suggests."""
    suffix = path.suffix[1:].lower()
    return {"fit": "fits", "fts": "fits", "hdf5": "h5"}.get(suffix, suffix)


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[IO[bytes]]:
    """A file that appears at `path` only once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("w+b") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
