"""A request for a job, taken out of its multipart or JSON body but not yet decoded."""

import hashlib
import itertools
import json
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO

from fastapi import Request
from fastapi.concurrency import run_in_threadpool
from pydantic_core import from_json
from starlette.datastructures import FormData, UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser

from app.problems import Problem

_MAX_PARTS = 256


@dataclass(frozen=True)
class Upload:
    """An input that came as a file."""

    file: BinaryIO


@dataclass(frozen=True)
class Submission:
    """What a client sent.

    Attributes:
        inputs: Each an `Upload`, the text of a `job:` reference, or nested lists.
    """

    inputs: Mapping[str, Any]
    params: Mapping[str, Any]
    read: Mapping[str, Any]

    def fingerprint(self, solver: str) -> str:
        """A digest of the content, blind to file names and to the order of parts and keys."""
        content = [solver, self.inputs, self.params, self.read]
        text = json.dumps(content, sort_keys=True, default=_digest)
        return hashlib.sha256(text.encode()).hexdigest()


@asynccontextmanager
async def receive_submission(request: Request, max_bytes: int) -> AsyncIterator[Submission]:
    """Read the body. Uploads are spooled to nameless files, which last until the block ends."""
    media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if media_type == "application/json":
        body = b"".join([chunk async for chunk in _limited(request, max_bytes)])
        yield await run_in_threadpool(_from_json, body)
    elif media_type == "multipart/form-data":
        form = await _receive_form(request, max_bytes)
        try:
            yield await run_in_threadpool(_from_form, form)
        finally:
            await form.close()
    else:
        raise Problem(
            "unsupported_body",
            "The input 'data' is required, in a body of type multipart/form-data (with curl: "
            f"-F data=@FILE) or application/json. This body's type is {media_type!r:.80}.",
        )


async def _limited(request: Request, max_bytes: int) -> AsyncIterator[bytes]:
    """The body, up to the limit. Starlette's own limit answers in plain text."""
    too_large = Problem(
        "upload_too_large",
        f"The body is over the limit of {max_bytes:,} bytes. Send less, or raise "
        "RECON_MAX_UPLOAD_BYTES.",
        413,
    )
    if int(request.headers.get("content-length", 0)) > max_bytes:
        raise too_large
    received = 0
    async for chunk in request.stream():
        received += len(chunk)
        if received > max_bytes:
            raise too_large
        yield chunk


async def _receive_form(request: Request, max_bytes: int) -> FormData:
    body: Any = _limited(request, max_bytes)
    parser = MultiPartParser(request.headers, body, max_files=_MAX_PARTS, max_fields=_MAX_PARTS)
    try:
        return await parser.parse()
    except MultiPartException as error:
        raise Problem("invalid_body", f"The multipart body is unusable. {error.message}") from None


def _from_form(form: FormData) -> Submission:
    parts: dict[str, Upload | str] = {}
    for name, value in form.multi_items():
        if name in parts:
            if name in ("params", "read"):
                raise Problem("repeated_part", f"The part {name!r} is given twice. Send it once.")
            name = next(f"{name}-{n}" for n in itertools.count(2) if f"{name}-{n}" not in parts)
        # Browsers send the fields that were left blank, too.
        if isinstance(value, UploadFile):
            if value.filename or value.size:
                parts[name] = Upload(value.file)
        elif value:
            parts[name] = value

    def json_part(name: str) -> dict[str, Any]:
        part = parts.pop(name, "{}")
        return _object(name, _parse(name, part.file.read() if isinstance(part, Upload) else part))

    params, read = json_part("params"), json_part("read")
    return Submission(parts, params, read)


def _from_json(body: bytes) -> Submission:
    members = _object("body", _parse("body", body))
    inputs, params, read = (_object(n, members.pop(n, None)) for n in ("inputs", "params", "read"))
    if members:
        detail = f"The body has no member {next(iter(members))!r:.80}. Use inputs, params and read."
        raise Problem("invalid_body", detail)
    given = {name: value for name, value in inputs.items() if value is not None}
    return Submission(given, params, read)


def _parse(name: str, text: str | bytes) -> Any:
    try:
        return from_json(text)
    except ValueError as error:
        raise Problem("invalid_json", f"{name!r} is not valid JSON: {error}.") from None


def _object(name: str, value: object) -> dict[str, Any]:
    if value is None or isinstance(value, dict):
        return value or {}
    raise Problem("invalid_json", f'{name!r} must be a JSON object, as in {{"name": value}}.')


def _digest(upload: Upload) -> dict[str, str]:
    digest = hashlib.sha256()
    upload.file.seek(0)
    while block := upload.file.read(2**20):
        digest.update(block)
    return {"sha256": digest.hexdigest()}
