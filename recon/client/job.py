"""A handle on a job."""

import contextlib
import math
import os
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, Self
from urllib.parse import quote

import numpy as np
from numpy.typing import NDArray

from recon.client.connection import Connection
from recon.client.errors import JobCanceled, JobFailed, NotFound
from recon.client.folders import unpack_zarr

_PROGRESS_PERIOD, LONGEST_WAIT = 0.2, 60.0
UNDER_WAY = ("queued", "running")
NOT_KEPT = "X-Not-Kept"
_SYNONYMS = {
    "fit": "fits",
    "fts": "fits",
    "hdf5": "h5",
    "map": "mrc",
    "mrcs": "mrc",
    "zarr": "zarr.zip",
}


class Job:
    """A job on the service, as `Client.submit`, `Client.job` and `Client.jobs` return it.

    `status`, `progress`, `report` and `warnings` are read from `record`, and make no request.
    Whatever downloads an output first waits for the job, and raises `JobFailed` if it fails.

    Attributes:
        record: The job as the service last showed it. `refresh` and `wait` update it.

    Example:
        >>> from recon import Client
        >>> client = Client()
        >>> job = client.submit("mm-mg", "blurred.tif", psf="psf.tif")
        >>> job.wait().report["converged"]
        True
    """

    def __init__(self, connection: Connection, record: dict[str, Any]) -> None:
        self._connection, self.record = connection, record
        self._path = f"/v1/jobs/{self.id}"
        self._losses: list[dict[str, str]] = []

    def __repr__(self) -> str:
        return f"<Job {self.id}: {self.record['solver']}, {self.status}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        """NumPy takes a job for its result."""
        return np.asarray(self.result, dtype)

    @property
    def id(self) -> str:
        """The name under which `Client.job` finds this job again."""
        return str(self.record["id"])

    @property
    def status(self) -> str:
        """One of "queued", "running", "succeeded", "failed" and "canceled"."""
        return str(self.record["status"])

    @property
    def progress(self) -> dict[str, Any]:
        """Where the run stands: its `stage`, its `iteration`, and a `fraction` from 0 to 1."""
        return dict(self.record["progress"])

    @property
    def report(self) -> dict[str, Any]:
        """How the run went. It is empty until the job has succeeded.

        It holds `converged`, `stop_reason`, `iterations`, `seconds`, `metrics`, the `solver` that
        ran, a task's `reason` for picking it, and `chosen`. The last has the values that were
        picked from the data, which reproduce the result when they are sent to that solver as
        `params`.
        """
        return dict(self.record["report"] or {})

    @property
    def warnings(self) -> list[dict[str, str]]:
        """What to know before trusting the result. Each warning has a `code` and a `message`."""
        return [*self.record["warnings"], *self._losses]

    @property
    def labels(self) -> dict[str, str]:
        """The labels that it was submitted with."""
        return dict(self.record.get("labels", {}))

    @property
    def result(self) -> NDArray[Any]:
        """The main output, as an array. Each use waits for the job and downloads it again."""
        return self.output("result")

    def refresh(self, wait: float = 0) -> Self:
        """Fetch the job's record again.

        Args:
            wait: For how many seconds the service may hold its answer until the job ends, up to 60.

        Returns:
            This job.

        Example:
            >>> job.refresh(wait=60).progress["fraction"]
            1.0
        """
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

        Args:
            timeout: The most seconds to wait. By default there is no limit.
            on_progress: A function that is called with `progress` about five times a second.

        Returns:
            This job.

        Raises:
            JobFailed: If the job fails. If it was canceled, the error is a `JobCanceled`.
            TimeoutError: After `timeout` seconds. The job goes on.

        Example:
            >>> steps = []
            >>> job.wait(timeout=600, on_progress=steps.append).status
            'succeeded'
        """
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while self.status in UNDER_WAY:
            if (left := deadline - time.monotonic()) < 0:
                raise TimeoutError(f"Job {self.id} is still {self.status}.")
            self.refresh(min(left, _PROGRESS_PERIOD if on_progress else LONGEST_WAIT))
            if on_progress:
                on_progress(self.progress)
        if self.status == "canceled":
            raise JobCanceled("canceled", f"Job {self.id} was canceled.")
        if self.status == "failed":
            raise JobFailed(self.record["error"]["code"], self.record["error"]["message"])
        return self

    def cancel(self) -> Self:
        """Stop the job. One that has already ended stays as it is.

        Returns:
            This job, with its record updated.

        Example:
            >>> job.wait().cancel().status
            'succeeded'
        """
        self.record = self._connection.json("POST", f"{self._path}/cancel")
        return self

    def delete(self) -> None:
        """Stop the job, and remove it and its arrays from the service, if they are still there.

        Example:
            >>> sharp = job.result
            >>> job.delete()
        """
        with contextlib.suppress(NotFound):
            self._connection.json("DELETE", self._path)

    def reference(self, name: str = "result") -> str:
        """Name one of this job's arrays as the input of another job, which saves uploading it.

        Args:
            name: An output or an input. Where the two share a name, `inputs/NAME` is the input.

        Returns:
            The text to pass in place of an array. The job must have succeeded before a reference
            to one of its outputs is submitted.

        Example:
            >>> data, psf = job.reference("data"), job.reference("inputs/psf")
            >>> smoother = client.solve("mm-mg", data, psf=psf, strength=2)
        """
        return f"job:{self.id}/{name}"

    def recipe(self) -> dict[str, Any]:
        """Wait for the job, and fetch what treats other data as its data were treated.

        Returns:
            A document for the option `recipe` of `Client.submit`, which `json.dump` can save.

        Example:
            >>> again = client.solve("mm-mg", "blurred.tif", recipe=job.recipe())
        """
        return dict(self._connection.json("GET", f"{self.wait()._path}/recipe"))

    def output(self, name: str = "result") -> NDArray[Any]:
        """Wait for the job, and download one of its outputs.

        Args:
            name: One of the solver's outputs. Every solver has "result" and "history".

        Returns:
            The output as an array. The columns of a table are named in `record["outputs"]`.

        Raises:
            NotFound: If the job has no such output.

        Example:
            >>> job.output("history").ndim
            2
        """
        with tempfile.SpooledTemporaryFile(1 << 24) as file:
            self._download(f"outputs/{name}.npy", file)
            file.seek(0)
            return np.asarray(np.load(file, allow_pickle=False))

    def save(self, path: str | os.PathLike[str], name: str = "result") -> Path:
        """Wait for the job, and write an output to a file with the metadata that the file can hold.

        What it cannot hold is added to `warnings`, as `not_kept`.

        Args:
            path: The file to write, whose extension is one of `Client.formats`. Its folder is
                created if need be, and the file appears only once it is complete.
            name: One of the solver's outputs.

        Returns:
            The path.

        Raises:
            Refused: If there is no such output or format, or the format cannot hold the output.

        Example:
            >>> job.save("sharp.tif").name
            'sharp.tif'
            >>> job.save("steps.csv", "history").name
            'steps.csv'
        """
        with whole_file(Path(path)) as file:
            remarks = self._download(f"outputs/{name}.{extension_of(Path(path))}", file)
        self._losses += loss_in(Path(path), remarks)
        return Path(path)

    def save_preview(self, path: str | os.PathLike[str]) -> Path:
        """Wait for the job, and write a picture of the data beside the result.

        Args:
            path: The file to write, which is a PNG whatever its extension.

        Returns:
            The path.

        Example:
            >>> job.save_preview("comparison.png").name
            'comparison.png'
        """
        with whole_file(Path(path)) as file:
            self._download("preview.png", file)
        return Path(path)

    def _download(self, filename: str, file: IO[bytes]) -> Mapping[str, str]:
        self.wait()
        return self._connection.download(f"{self._path}/{quote(filename)}", file)


def loss_in(path: Path, remarks: Mapping[str, str]) -> list[dict[str, str]]:
    """A warning if the headers of a download say that its format could not hold everything."""
    if NOT_KEPT not in remarks:
        return []
    message = f"The format of {path.name} has no place for the {remarks[NOT_KEPT]}."
    return [{"code": "not_kept", "message": message}]


def extension_of(path: Path) -> str:
    """The service's name for the format that a file name suggests."""
    suffix = path.suffix[1:].lower()
    double = "".join(path.suffixes[-2:])[1:].lower()
    if double in ("nii.gz", "zarr.zip", "ome.tif", "ome.tiff"):
        return double.replace("tiff", "tif")
    return _SYNONYMS.get(suffix, suffix)


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[IO[bytes]]:
    """A file that appears at `path` only once it is complete. An OME-Zarr becomes a folder."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("w+b") as file:
            yield file
        (unpack_zarr if path.suffix.lower() == ".zarr" else Path.replace)(partial, path)
    finally:
        partial.unlink(missing_ok=True)
