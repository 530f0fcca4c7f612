"""A Python client for the service. It needs only httpx and NumPy, and loads no solver.

For example: `Client().solve("mm-mg", "blurred.tif", psf=psf)`.
"""

import contextlib
import io
import json
import os
import string
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, Self, cast
from urllib.parse import quote

import numpy as np
from numpy.typing import NDArray

from app.client.connection import Connection
from app.client.errors import (
    JobCanceled,
    JobFailed,
    NotFound,
    ReconError,
    Refused,
    Unauthorized,
    Unavailable,
)
from app.client.job import Job

__all__ = [
    "Client",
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
_LARGEST_IN_MEMORY = 1 << 24
_RAW_SUFFIXES = ("", ".raw", ".img", ".dat", ".bin", ".bsq", ".bil", ".bip")


class Client:
    """Talks to one service. Threads may share it.

    Args:
        url: By default RECON_URL, or else http://127.0.0.1:8000.
        api_key: By default RECON_API_KEY.
        patience: For how many seconds to repeat a request while the service is away or busy. No
            repeat can start a job twice.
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
        self._connection.close()

    def solvers(self) -> list[dict[str, Any]]:
        """The catalog: each solver's inputs, outputs and parameters."""
        return list(self._connection.json("GET", "/v1/solvers")["solvers"])

    def formats(self) -> list[str]:
        """The extensions that an output can be saved with."""
        return list(self._connection.json("GET", "/v1/solvers")["formats"])

    def solver(self, name: str) -> dict[str, Any]:
        if name not in self._solvers:
            self._solvers[name] = self._connection.json(
                "GET", f"/v1/solvers/{quote(name, safe='')}"
            )
        return self._solvers[name]

    def solve(self, solver: str, data: Any = None, **arguments: Any) -> NDArray[Any]:
        """Submit a job as `submit` does, and return its result. Ctrl-C cancels it."""
        job = self.submit(solver, data, **{"wait": _BRIEF, **arguments})
        try:
            return job.result
        except KeyboardInterrupt:
            job.cancel()
            raise

    def submit(
        self,
        solver: str,
        data: Any = None,
        *,
        params: Mapping[str, Any] | None = None,
        read: Mapping[str, Any] | None = None,
        time_limit: float | None = None,
        idempotency_key: str | None = None,
        wait: float = 0,
        **arguments: Any,
    ) -> Job:
        """Start a job. Further keywords are the solver's inputs and parameters.

        An input is an array, a sparse matrix, a path, a binary file or a `Job.reference`. A
        repeatable one may be a list of those. Files are streamed, and a raw ENVI file brings its
        header along. The call returns when the job has ended or after `wait` seconds.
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
        with contextlib.ExitStack() as opened:
            parts: list[tuple[str, Any]] = [
                ("params", (None, json.dumps({**(params or {}), **given}, default=_plain))),
                ("read", (None, json.dumps(read or {}, default=_plain))),
            ]
            for name, value in inputs.items():
                repeated = isinstance(value, list | tuple) and declared.get(name, {}).get(
                    "repeatable"
                )
                for item in value if repeated else [value]:
                    parts.append((name, _part(item, opened)))
                if f"{name}_header" not in inputs and (header := header_beside(value)):
                    parts.append((f"{name}_header", _part(header, opened)))
            record = self._connection.json(
                "POST",
                f"/v1/solvers/{solver}/jobs",
                files=parts,
                params={} if time_limit is None else {"time_limit": time_limit},
                headers={
                    "Idempotency-Key": quote(
                        idempotency_key or uuid.uuid4().hex, string.punctuation
                    ),
                    "Prefer": f"wait={wait:.3f}",
                },
            )
        return Job(self._connection, record)

    def job(self, job_id: str) -> Job:
        return Job(
            self._connection, self._connection.json("GET", f"/v1/jobs/{quote(job_id, safe='')}")
        )

    def jobs(self, status: str | None = None, solver: str | None = None) -> Iterator[Job]:
        """Jobs, newest first."""
        query = {"status": status, "solver": solver, "cursor": ""}
        while query["cursor"] is not None:
            page = self._connection.json("GET", "/v1/jobs", params=query)
            yield from (Job(self._connection, record) for record in page["jobs"])
            query["cursor"] = page["next_cursor"]


def header_beside(source: object) -> Path | None:
    """The ENVI header that belongs to `source`, if that is the path of a raw file."""
    if (
        not isinstance(source, str | os.PathLike)
        or Path(source).suffix.lower() not in _RAW_SUFFIXES
    ):
        return None
    candidates = (Path(f"{source}.hdr"), Path(source).with_suffix(".hdr"))
    return next((path for path in candidates if path.is_file()), None)


def _part(value: Any, opened: contextlib.ExitStack) -> tuple[str | None, str | IO[bytes]]:
    if isinstance(value, str) and value.startswith("job:"):
        return None, value
    if isinstance(value, str | os.PathLike):
        return "upload", opened.enter_context(Path(value).open("rb"))
    if isinstance(value, io.IOBase):
        return "upload", cast(IO[bytes], value)
    small = isinstance(value, np.ndarray) and value.nbytes <= _LARGEST_IN_MEMORY
    file: IO[bytes] = io.BytesIO() if small else tempfile.TemporaryFile()  # noqa: SIM115
    opened.enter_context(file)
    if hasattr(value, "tocsr"):
        from scipy import sparse

        sparse.save_npz(file, value.tocsr(), compressed=False)
    else:
        np.save(file, _numbers(value), allow_pickle=False)
    file.flush()
    return "upload", file


def _numbers(value: Any) -> NDArray[Any]:
    """`value` as an array, with NaN for None and for what is masked."""
    if np.ma.isMaskedArray(value):
        return np.where(value.mask, np.nan, value.data)
    try:
        array = np.asarray(value)
        return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError):
        raise Refused("invalid_input", f"{value!r:.80} is no array, path or file.") from None


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"A parameter cannot be {value!r:.80}.")
