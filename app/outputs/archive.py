"""A zip of many jobs' results, which is sent while it is being written."""

import io
import itertools
import json
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, cast

from app.documents.names import download_name, source_name
from app.documents.problems import Problem
from app.formats import default_extension
from app.outputs.export import export_output
from worker.catalog import TASKS
from worker.dataset import Dataset
from worker.job import Job, Status

NO_RESULT = "no-result.json"
_CHUNK = 1 << 18


class ResultsZip:
    """Without an `extension`, each result has the format that suits its input."""

    def __init__(self, extension: str | None) -> None:
        self._extension, self._sink = extension, _Sink()
        self._zip = zipfile.ZipFile(cast(BinaryIO, self._sink), "w")
        self._taken, self._absent = {NO_RESULT}, list[dict[str, Any]]()

    def encode(self, job: Job, output: Callable[[Job, str], Dataset]) -> BinaryIO:
        """The job's result in a temporary file. Raises a `Problem` if there is none."""
        dataset = output(job, "result")
        file = cast(BinaryIO, tempfile.TemporaryFile())  # noqa: SIM115 (the caller closes it)
        try:
            export_output(file, job, "result", dataset, self._extension_of(job))
        except BaseException:
            file.close()
            raise
        return file

    def add(self, job: Job, file: BinaryIO) -> Iterator[bytes]:
        """The bytes of the zip that this member adds."""
        assert job.finished_at is not None
        member = zipfile.ZipInfo(self._name_for(job), job.finished_at.timetuple()[:6])
        member.file_size, member.external_attr = file.seek(0, io.SEEK_END), 0o644 << 16
        file.seek(0)
        with self._zip.open(member, "w") as stream:
            while chunk := file.read(_CHUNK):
                stream.write(chunk)
                yield self._sink.take()

    def pass_over(self, job: Job, problem: Problem) -> None:
        cause = {"code": problem.code, "message": problem.detail}
        if job.status is not Status.SUCCEEDED:
            cause = {"code": job.status.value, "message": f"The job is {job.status}."}
        cause = job.outcome.error.model_dump() if job.outcome.error else cause
        self._absent.append({"id": job.id, "name": source_name(job), "status": job.status, **cause})

    def finish(self) -> bytes:
        if self._absent:
            self._zip.writestr(NO_RESULT, json.dumps(self._absent, indent=1))
        self._zip.close()
        return self._sink.take()

    def _extension_of(self, job: Job) -> str:
        stored = job.outcome.outputs["result"]
        return self._extension or default_extension(stored, may_round=job.solver in TASKS)

    def _name_for(self, job: Job) -> str:
        """Inputs from different folders may share a name, and some disks ignore its case."""
        extension = self._extension_of(job)
        usual = (
            download_name(job, "result", extension) if source_name(job) else f"{job.id}.{extension}"
        )
        stem = usual.removesuffix(f".{extension}").replace(":", "_")
        names = (f"{stem}{f'-{n}' * (n > 1)}.{extension}" for n in itertools.count(1))
        self._taken.add((name := next(n for n in names if n.lower() not in self._taken)).lower())
        return name


class _Sink:
    """What the zip is written to. Since it cannot seek, sizes follow each member."""

    def __init__(self) -> None:
        self._chunks = list[bytes]()

    def write(self, chunk: bytes) -> int:
        self._chunks.append(bytes(chunk))
        return len(chunk)

    def flush(self) -> None:
        """`take` does that."""

    def take(self) -> bytes:
        chunks, self._chunks = self._chunks, []
        return b"".join(chunks)
