"""Answers whose body waits in a temporary file, so that a slow reader holds no memory."""

import io
import tempfile
from collections.abc import Callable, Iterator, Mapping
from typing import BinaryIO, cast

from fastapi import Response
from fastapi.responses import StreamingResponse

_CHUNK = 1 << 18


def spooled(write: Callable[[BinaryIO], Mapping[str, str]], media_type: str) -> Response:
    """The answer whose body `write` writes, and whose headers it returns."""
    file = cast(BinaryIO, tempfile.TemporaryFile())  # noqa: SIM115 (it lasts until it has been sent)
    try:
        headers = {**write(file), "Content-Length": str(size := file.seek(0, io.SEEK_END))}
        file.seek(0)
    except BaseException:
        file.close()
        raise

    def chunks() -> Iterator[bytes]:
        with file:
            yield from iter(lambda: file.read(_CHUNK), b"")

    if size <= _CHUNK:
        return Response(b"".join(chunks()), headers=headers, media_type=media_type)
    return StreamingResponse(chunks(), headers=headers, media_type=media_type)
