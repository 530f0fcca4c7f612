"""Takes a multipart body apart as it arrives, in little memory.

Starlette's parser keeps up to a megabyte of every part in memory, and accepts a body that stops
before its closing boundary, which silently loses the last part.
"""

import contextlib
import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import IO

from fastapi.concurrency import run_in_threadpool
from python_multipart import MultipartParser
from python_multipart.multipart import parse_options_header

from app.documents.problems import Problem

IN_MEMORY = 1 << 18
"""Once a body has passed this many bytes, its parts go to temporary files."""
LONGEST_TEXT = 1 << 20
_LONGEST_HEADERS = 1 << 13


@dataclass
class Part:
    """A part of a form. One with no `filename` is text."""

    name: str
    filename: str | None
    file: IO[bytes]
    size: int = 0


async def receive_parts(
    content_type: str, body: AsyncIterator[bytes], most: int, opened: contextlib.ExitStack
) -> list[Part]:
    """At most `most` parts, whose files `opened` closes."""
    form = _Form(most, opened)
    try:
        if not (boundary := parse_options_header(content_type)[1].get(b"boundary")):
            raise _unusable("Its Content-Type names no boundary.")
        parser = MultipartParser(
            boundary,
            {
                "on_header_field": form.add_to_name,
                "on_header_value": form.add_to_value,
                "on_header_end": form.end_header,
                "on_headers_finished": form.begin_content,
                "on_part_data": form.add_to_content,
                "on_end": form.end,
            },
        )
        async for chunk in body:
            form.received += len(chunk)
            if form.received > IN_MEMORY:
                await run_in_threadpool(parser.write, chunk)
            else:
                parser.write(chunk)
    except ValueError:
        raise _unusable("Its boundaries or its parts' headers are malformed.") from None
    if not form.is_closed:
        raise _unusable("It stops before its closing boundary, so a part may be missing.")
    return form.parts


class _Form:
    """The parser's callbacks."""

    def __init__(self, most: int, opened: contextlib.ExitStack) -> None:
        self._most, self._opened = most, opened
        self._name = self._value = self._disposition = b""
        self.parts: list[Part] = []
        self.received, self._labels, self.is_closed = 0, 0, False

    def add_to_name(self, data: bytes, start: int, end: int) -> None:
        self._name = (self._name + data[start:end])[:_LONGEST_HEADERS]

    def add_to_value(self, data: bytes, start: int, end: int) -> None:
        self._value += data[start:end]
        if len(self._value) > _LONGEST_HEADERS or self._labels > IN_MEMORY:
            raise _unusable("Its parts' headers are too long.")

    def end_header(self) -> None:
        if self._name.lower() == b"content-disposition":
            self._disposition = self._value
        self._name = self._value = b""

    def begin_content(self) -> None:
        if len(self.parts) == self._most:
            detail = (
                f"The body has more than {self._most} parts. Send fewer, or raise RECON_MAX_PARTS."
            )
            raise Problem("too_many_parts", detail, 413)
        options = parse_options_header(self._disposition)[1]
        self._labels, self._disposition = self._labels + len(self._disposition), b""
        if b"name" not in options:
            raise _unusable("One of its parts has no name.")
        filename = as_text(options[b"filename"]) if b"filename" in options else None
        file = self._opened.enter_context(tempfile.SpooledTemporaryFile(buffering=512))  # noqa: SIM115
        self.parts.append(Part(as_text(options[b"name"]), filename, file))

    def add_to_content(self, data: bytes, start: int, end: int) -> None:
        part = self.parts[-1]
        part.size += end - start
        if part.filename is None and part.size > LONGEST_TEXT:
            raise _unusable(f"The part {part.name!r:.80} is text of over 1 MiB. Send a file.")
        if self.received > IN_MEMORY:
            # Asking for its descriptor moves it to the disk.
            part.file.fileno()
        part.file.write(memoryview(data)[start:end])

    def end(self) -> None:
        self.is_closed = True


def as_text(content: bytes) -> str:
    """Browsers send UTF-8, and some older programs Latin-1."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _unusable(cause: str) -> Problem:
    return Problem("invalid_body", f"The multipart body is unusable. {cause}")
