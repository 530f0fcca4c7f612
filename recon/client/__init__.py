"""A Python client for the service. It needs only httpx and NumPy, and loads no solver.

For example: `Client().deblur("blurred.tif").save("sharp.tif")`.
"""

import contextlib
import os
import string
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

from numpy.typing import NDArray

from recon.client.connection import Connection
from recon.client.endings import Endings
from recon.client.errors import (
    JobCanceled,
    JobFailed,
    NotFound,
    ReconError,
    Refused,
    Unauthorized,
    Unavailable,
)
from recon.client.job import Job, whole_file
from recon.client.uploads import as_json, as_part, header_beside, recipe_part, samples_of

__all__ = [
    "Client",
    "Endings",
    "Job",
    "JobCanceled",
    "JobFailed",
    "NotFound",
    "ReconError",
    "Refused",
    "Unauthorized",
    "Unavailable",
]

# A job that ends within this many seconds needs no second request.
_BRIEF = 0.25
_TASKS = ("deblur", "denoise", "fill", "unmix")


class Client:
    """Runs jobs on one service. Threads may share a client, and a `with` block closes it.

    Whatever goes wrong between the client and the service is raised as a `ReconError`.

    Args:
        url: The service's address. By default RECON_URL, or else http://127.0.0.1:8000.
        api_key: The key, if the service asks for one. By default RECON_API_KEY.
        patience: For how many seconds to repeat a request while the service is away or busy. No
            repeat can start a job twice.

    Example:
        >>> from recon import Client
        >>> client = Client()
        >>> sharp = client.deblur("blurred.tif", psf="psf.tif").result
    """

    def __init__(
        self, url: str | None = None, api_key: str | None = None, *, patience: float = 120
    ) -> None:
        url = url or os.getenv("RECON_URL") or "http://127.0.0.1:8000"
        self._connection = Connection(url, api_key or os.getenv("RECON_API_KEY"), patience)
        self._solvers: dict[str, dict[str, Any]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections. Jobs that were submitted go on running on the service."""
        self._connection.close()

    def deblur(self, data: Any, psf: Any = None, **arguments: Any) -> Job:
        """Sharpen an image or a stack, and wait for the result. Ctrl-C cancels the job.

        Args:
            data: An array, or the path of a file.
            psf: The point spread function. Without it, the blur is found from the data.
            **arguments: The task's other inputs and parameters, such as `strength` and `effort`,
                and any option of `submit`.

        Returns:
            The job, which has succeeded. It has `result`, `report`, `warnings` and `save`.

        Example:
            >>> client.deblur("blurred.tif").save("sharp.tif").name
            'sharp.tif'
        """
        return self._finish("deblur", data, psf=psf, **arguments)

    def denoise(self, data: Any, **arguments: Any) -> Job:
        """Remove the noise from an image, a stack or a signal, and wait for the result.

        Args:
            data: An array, or the path of a file.
            **arguments: As for `deblur`.

        Returns:
            The job, which has succeeded.

        Example:
            >>> clean = client.denoise("blurred.tif", strength=2).result
        """
        return self._finish("denoise", data, **arguments)

    def fill(self, data: Any, missing: Any = None, **arguments: Any) -> Job:
        """Fill in the missing samples of an image, and wait for the result.

        Args:
            data: An array, or the path of a file. NaN marks a missing sample.
            missing: A mask, in which non-zero marks further samples to fill in.
            **arguments: As for `deblur`.

        Returns:
            The job, which has succeeded.

        Example:
            >>> whole = client.fill([1, 2, None, 4, 5]).result
        """
        return self._finish("fill", data, missing=missing, **arguments)

    def unmix(self, data: Any, basis: Any = None, **arguments: Any) -> Job:
        """Split a cube into a map for each spectrum, and wait for the result.

        Args:
            data: The cube, as an array or the path of a file.
            basis: Known spectra, bands by components. Without them, they are found in the cube.
            **arguments: As for `deblur`.

        Returns:
            The job, which has succeeded.

        Example:
            >>> maps = client.unmix([[1, 2], [3, 1], [4, 3]], [[1, 0], [0, 1], [1, 1]]).result
        """
        return self._finish("unmix", data, basis=basis, **arguments)

    def _finish(self, solver: str, data: Any, /, **arguments: Any) -> Job:
        job = self.submit(solver, data, **{"wait": _BRIEF, **arguments})
        try:
            return job.wait()
        except KeyboardInterrupt:
            job.cancel()
            raise

    def solvers(self) -> list[dict[str, Any]]:
        """List the solvers that the service offers.

        Returns:
            One entry for each solver, as `solver` returns it.

        Example:
            >>> summaries = {entry["name"]: entry["summary"] for entry in client.solvers()}
        """
        return list(self._connection.json("GET", "/v1/solvers")["solvers"])

    def formats(self) -> list[str]:
        """List the formats that `Job.save` can write.

        Returns:
            Their file extensions, without the dot.

        Example:
            >>> "fits" in client.formats()
            True
        """
        return list(self._connection.json("GET", "/v1/solvers")["formats"])

    def solver(self, name: str) -> dict[str, Any]:
        """Describe one solver or task. The client asks the service once, and remembers the answer.

        Args:
            name: The solver's name, such as "mm-mg".

        Returns:
            Its `name`, `title`, `summary`, `tasks`, `inputs` and `outputs`, and under `params` the
            JSON Schema of its parameters.

        Raises:
            NotFound: If there is no such solver.

        Example:
            >>> client.solver("mm-mg")["params"]["properties"]["strength"]["default"]
            1.0
        """
        if name not in self._solvers:
            self._solvers[name] = self._connection.json("GET", _path_of(name))
        return self._solvers[name]

    def solve(self, solver: str, data: Any = None, **arguments: Any) -> NDArray[Any]:
        """Run a job, wait for it, and return its result. Ctrl-C cancels the job.

        Use `submit` to get the report, the warnings or the other outputs as well.

        Args:
            solver: The solver's name, such as "mm-mg".
            data: The main input, as an array or the path of a file.
            **arguments: The solver's other inputs and its parameters, and any option of `submit`.

        Returns:
            The output `result`, as an array.

        Raises:
            Refused: If an input or a parameter is unusable.
            JobFailed: If the job ends without a result.

        Example:
            >>> smooth = client.solve("mm-mg", "blurred.tif", psf="psf.tif", strength=2)
        """
        return self._finish(solver, data, **arguments).result

    def submit(
        self,
        solver: str,
        data: Any = None,
        *,
        params: Mapping[str, Any] | None = None,
        read: Mapping[str, Any] | None = None,
        recipe: Mapping[str, Any] | Job | str | os.PathLike[str] | None = None,
        labels: Mapping[str, str] | None = None,
        time_limit: float | None = None,
        tile: int | None = None,
        idempotency_key: str | None = None,
        wait: float = 0,
        **arguments: Any,
    ) -> Job:
        """Start a job, and return without waiting for its result.

        An input is an array, a masked array, a sparse matrix, a path, a binary file, a
        `Job.reference`, or a `file:` or `s3://` address in the service's own storage. A repeatable
        input may be a list of those, and `psf` a list of files with one for each channel. Files are
        streamed, a folder goes as a zip, and the header beside a raw ENVI file is sent with it.

        Args:
            solver: The name of a solver or a task, such as "mm-mg" or "deblur".
            data: The main input.
            params: Parameters as a mapping, such as the `chosen` of an earlier job's report. A
                keyword of the same name takes precedence.
            read: For each input, what its file cannot say, as in `{"data": {"axes": "ZYX"}}`.
            recipe: Treat the data as an earlier job's were treated. It is that job, "job:ID", what
                `Job.recipe` returned, or a JSON file of that. Whatever is sent beside it wins.
            labels: A few texts by which to find the job again, as in `{"plate": "P7"}`.
            time_limit: For how many seconds the job may run, within the service's own limit.
            tile: Spread the job over the workers, in tiles of about this many samples a side. A
                job that no worker can hold is split without being asked.
            idempotency_key: Submitting the same content under the same key returns the first job.
                By default each call has a new key.
            wait: For how many seconds to wait for the job to end before returning, up to 60.
            **arguments: The solver's other inputs and its parameters, which the method `solver`
                lists. One that is None is left out.

        Returns:
            The job, which is usually still queued or running.

        Raises:
            Refused: If an input or a parameter is unusable, or the job is too large.
            Unavailable: If the service stays away or busy for longer than `patience`.

        Example:
            >>> job = client.submit("mm-mg", "blurred.tif", psf="psf.tif", time_limit=600)
            >>> job.wait().status
            'succeeded'
        """
        declared = self.solver(solver)["inputs"]
        given = {
            name: value for name, value in {"data": data, **arguments}.items() if value is not None
        }
        inputs = {
            name: given.pop(name)
            for name in list(given)
            if name.removesuffix("_header") in declared
        }
        terms = {"time_limit": time_limit, "tile": tile}
        with contextlib.ExitStack() as opened:
            parts: list[tuple[str, Any]] = [
                ("params", (None, as_json({**(params or {}), **given}))),
                ("read", (None, as_json(read or {}))),
            ]
            if labels:
                parts.append(("labels", (None, as_json(dict(labels)))))
            if recipe is not None:
                recipe = f"job:{recipe.wait().id}" if isinstance(recipe, Job) else recipe
                parts.append(("recipe", recipe_part(recipe, opened)))
            for name, source in inputs.items():
                value = source if name.endswith("_header") else samples_of(source)
                is_list = isinstance(value, list | tuple)
                are_files = is_list and all(isinstance(item, str | os.PathLike) for item in value)
                repeated = are_files or (is_list and declared.get(name, {}).get("repeatable"))
                for item in value if repeated else [value]:
                    parts.append((name, as_part(item, opened)))
                if f"{name}_header" not in inputs and (header := header_beside(value)):
                    parts.append((f"{name}_header", as_part(header, opened)))
            record = self._connection.json(
                "POST",
                f"{_path_of(solver)}/jobs",
                files=parts,
                params={name: value for name, value in terms.items() if value is not None},
                headers={
                    "Idempotency-Key": quote(
                        idempotency_key or uuid.uuid4().hex, string.punctuation
                    ),
                    "Prefer": f"wait={wait:.3f}",
                },
            )
        return Job(self._connection, record)

    def job(self, job_id: str) -> Job:
        """Find a job that was submitted earlier, by this program or by another.

        Args:
            job_id: The job's `id`.

        Returns:
            The job as it stands now.

        Raises:
            NotFound: If there is no such job, or it has expired or been deleted.

        Example:
            >>> job_id = client.submit("mm-mg", "blurred.tif").id
            >>> denoised = client.job(job_id).result
        """
        return Job(
            self._connection, self._connection.json("GET", f"/v1/jobs/{quote(job_id, safe='')}")
        )

    def jobs(
        self,
        status: str | None = None,
        solver: str | None = None,
        *,
        labels: Mapping[str, str] | None = None,
    ) -> Iterator[Job]:
        """Go through the jobs on the service, newest first.

        Args:
            status: Keep only the jobs that are "queued", "running", "succeeded", "failed" or
                "canceled".
            solver: Keep only the jobs of this solver.
            labels: Keep only the jobs that have all these labels.

        Yields:
            Each job. They are fetched a page at a time, as they are needed.

        Example:
            >>> errors = {job.id: job.record["error"] for job in client.jobs(status="failed")}
        """
        query = {"status": status, "solver": solver, "cursor": "", **_with(labels)}
        while query["cursor"] is not None:
            page = self._connection.json("GET", "/v1/jobs", params=query)
            yield from (Job(self._connection, record) for record in page["jobs"])
            query["cursor"] = page["next_cursor"]

    def endings(
        self,
        after: str = "0",
        *,
        labels: Mapping[str, str] | None = None,
        timeout: float | None = None,
    ) -> Endings:
        """Go through the jobs in the order in which they end, with none missed and none twice.

        One waiting request serves any number of jobs.

        Args:
            after: "0" for all that are stored, "now" for those to come, or an earlier `cursor`.
            labels: Keep only the jobs that have all these labels.
            timeout: Stop once no job has ended for so many seconds. By default it never stops.

        Returns:
            An iterator of jobs that have succeeded, failed or been canceled.

        Example:
            >>> job = client.submit("denoise", "blurred.tif", labels={"plate": "P7"})
            >>> next(client.endings(labels={"plate": "P7"})).id == job.id
            True
        """
        return Endings(self._connection, after, _with(labels), timeout)

    def cancel_jobs(self, labels: Mapping[str, str]) -> int:
        """Stop every job that has these labels. Those that have ended stay as they are.

        Args:
            labels: At least one.

        Returns:
            How many were stopped.

        Example:
            >>> client.cancel_jobs({"plate": "P8"})
            0
        """
        return int(self._connection.json("POST", "/v1/jobs/cancel", params=_with(labels))["count"])

    def delete_jobs(self, labels: Mapping[str, str]) -> int:
        """Stop every job that has these labels, and remove it and its arrays from the service.

        Args:
            labels: At least one.

        Returns:
            How many were removed.

        Example:
            >>> client.delete_jobs({"plate": "P8"})
            0
        """
        return int(self._connection.json("DELETE", "/v1/jobs", params=_with(labels))["count"])

    def save_results(
        self, path: str | os.PathLike[str], labels: Mapping[str, str], format: str | None = None
    ) -> Path:
        """Write the result of every job that has these labels into one zip. It waits for no job.

        Args:
            path: The zip. Each result is named after its input, and the member `no-result.json`
                lists the jobs that have none, with the cause.
            labels: At least one.
            format: The extension of every result. By default each has one that suits its input.

        Returns:
            The path.

        Example:
            >>> client.save_results("plate.zip", {"plate": "P7"}).name
            'plate.zip'
        """
        query = _with(labels) | ({"format": format} if format else {})
        with whole_file(Path(path)) as file:
            self._connection.download("/v1/jobs/results.zip", file, params=query)
        return Path(path)


def _with(labels: Mapping[str, str] | None) -> dict[str, Any]:
    return {"label": [f"{key}:{value}" for key, value in labels.items()]} if labels else {}


def _path_of(name: str) -> str:
    return f"/v1/{'tasks' if name in _TASKS else 'solvers'}/{quote(name, safe='')}"
