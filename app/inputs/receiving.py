"""Takes a submission out of a multipart or JSON body."""

import itertools
import os
import tempfile
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import ExitStack, asynccontextmanager, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO, cast

from fastapi import Request

from app.documents.labels import checked_labels
from app.documents.problems import Problem
from app.formats import FormatError, Selection, lists
from app.formats.sandbox import Sandbox
from app.formats.table.encoding import decode
from app.inputs.multipart import LONGEST_TEXT, Part, as_text, receive_parts
from app.inputs.submission import Submission, Upload, base_name
from solvers.compute import allowance
from worker.settings import Settings

# Parsing holds the GIL, so larger bodies go to the sandbox.
_SMALL_JSON = 1 << 17
# The parts that are JSON, and the most bytes of each. A recipe may hold a large PSF.
_DOCUMENTS = {**dict.fromkeys(["params", "read", "labels"], LONGEST_TEXT), "recipe": 64 << 20}


@asynccontextmanager
async def receive_submission(
    request: Request, settings: Settings, sandbox: Sandbox
) -> AsyncIterator[Callable[[], Submission]]:
    """Spool the body to nameless files, which last until the block ends.

    Yields the function that parses it, which is heavy work.
    """
    content_type = request.headers.get("content-type", "")
    media_type = content_type.partition(";")[0].strip().lower()
    chunks = _limited(request, settings.max_upload_bytes)
    if media_type == "application/json":
        with tempfile.SpooledTemporaryFile(_SMALL_JSON) as body:
            async for chunk in chunks:
                body.write(chunk)
            yield partial(_from_json, cast(BinaryIO, body), settings, sandbox)
    elif media_type == "multipart/form-data":
        with ExitStack() as opened:
            parts = await receive_parts(content_type, chunks, settings.max_parts, opened)
            yield partial(_from_form, parts, settings.max_json_depth)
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


def _from_form(form: Sequence[Part], max_depth: int) -> Submission:
    parts: dict[str, Upload | str] = {}
    for part in form:
        name = part.name
        if name in parts:
            if name in _DOCUMENTS:
                raise Problem("repeated_part", f"The part {name!r} is given twice. Send it once.")
            name = next(f"{name}-{n}" for n in itertools.count(2) if f"{name}-{n}" not in parts)
        # Browsers send the fields that were left blank, too.
        part.file.seek(0)
        if part.filename is not None and (part.filename or part.size):
            parts[name] = Upload(cast(BinaryIO, part.file), filename=base_name(part.filename))
        elif part.size:
            allowance.keep(4 * part.size)
            parts[name] = as_text(part.file.read())

    def json_part(name: str) -> Any:
        part, most = parts.pop(name, "null"), _DOCUMENTS[name]
        text = (
            part.file.read(most + 1) if isinstance(part, Upload) else part.encode(errors="replace")
        )
        if len(text) > most:
            raise Problem("upload_too_large", f"The part {name!r} is over {most >> 20} MiB.", 413)
        # The interactive page sends even a field that was left blank.
        if name == "recipe" and text.strip()[:4] in (b"job:", b""):
            return text.strip().decode(errors="replace") or None
        allowance.keep(lists.memory_to_parse(text))
        with _as_json(name):
            return lists.parse(decode(text).encode(), max_depth)

    params, read, labels = (_object(name, json_part(name)) for name in ("params", "read", "labels"))
    recipe = _recipe(json_part("recipe"))
    for name in [name for name in parts if name.endswith("_header")]:
        file = parts.get(name.removesuffix("_header"))
        if isinstance(file, Upload):
            header = parts.pop(name)
            if not isinstance(header, Upload):
                raise Problem(
                    "invalid_body", f"Send {name!r:.80} as a file (with curl: -F NAME=@FILE)."
                )
            parts[name.removesuffix("_header")] = replace(file, header=header.file)
    return Submission(parts, params, read, recipe, checked_labels(labels))


def _from_json(body: BinaryIO, settings: Settings, sandbox: Sandbox) -> Submission:
    selection = Selection(settings.max_decoded_bytes, max_json_depth=settings.max_json_depth)
    small = body.seek(0, os.SEEK_END) <= _SMALL_JSON
    body.seek(0)
    if small:
        allowance.keep(lists.memory_to_parse(body.read()))
        body.seek(0)
    with _as_json("body"):
        parsed = (
            lists.read_submission(body, selection)
            if small
            else sandbox.run(lists.read_submission, [body], selection)
        )
    members = _object("body", parsed)
    names = ("inputs", "params", "read", "labels")
    inputs, params, read, labels = (_object(name, members.pop(name, None)) for name in names)
    recipe = _recipe(members.pop("recipe", None))
    if members:
        known = "inputs, params, read, recipe and labels"
        detail = f"The body has no member {next(iter(members))!r:.80}. Use {known}."
        raise Problem("invalid_body", detail)
    given = {name: value for name, value in inputs.items() if value is not None}
    return Submission(given, params, read, recipe, checked_labels(labels))


@contextmanager
def _as_json(name: str) -> Iterator[None]:
    try:
        yield
    except FormatError as error:
        raise Problem("invalid_json", f"{name!r} cannot be read: {error}") from None


def _object(name: str, value: object) -> dict[str, Any]:
    if value is None or isinstance(value, dict):
        return value or {}
    raise Problem("invalid_json", f'{name!r} must be a JSON object, as in {{"name": value}}.')


def _recipe(value: object) -> dict[str, Any] | str | None:
    return value if value is None or isinstance(value, str) else _object("recipe", value)
