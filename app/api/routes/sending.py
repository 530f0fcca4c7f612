"""Answers whose body waits in a temporary file, so that a slow reader holds no memory."""

import contextlib
import io
from collections.abc import AsyncGenerator, Callable, Mapping
from functools import partial
from tempfile import SpooledTemporaryFile, TemporaryFile
from typing import BinaryIO, cast

from anyio import to_thread
from fastapi import Response
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

_CHUNK = 1 << 18


def spooled(
    write: Callable[[BinaryIO], Mapping[str, str]],
    media_type: str,
    *,
    is_mostly_small: bool = False,
) -> Response:
    """The answer whose body `write` writes, and whose headers it returns.

    One that `is_mostly_small` goes to the disk only if it is not, so a full disk does not stop it.
    """
    opener = partial(SpooledTemporaryFile, _CHUNK) if is_mostly_small else TemporaryFile
    file = cast(BinaryIO, opener())
    try:
        headers = {**write(file), "Content-Length": str(size := file.seek(0, io.SEEK_END))}
        file.seek(0)
    except BaseException:
        file.close()
        raise

    if size <= _CHUNK:
        with file:
            return Response(file.read(), headers=headers, media_type=media_type)
    return Stream(_chunks(file), media_type, headers, file)


async def _chunks(file: BinaryIO) -> AsyncGenerator[bytes]:
    while chunk := await to_thread.run_sync(file.read, _CHUNK):
        yield chunk


class Stream(StreamingResponse):
    """Closes its generator and its `files` as soon as the client has gone, or has it all.

    Starlette leaves them to the garbage collector, which may not come by for minutes.
    """

    def __init__(
        self,
        chunks: AsyncGenerator[bytes],
        media_type: str,
        headers: Mapping[str, str],
        *files: BinaryIO,
    ) -> None:
        super().__init__(chunks, headers=headers, media_type=media_type)
        self._opened = contextlib.AsyncExitStack()
        for file in files:
            self._opened.enter_context(file)
        self._opened.push_async_callback(chunks.aclose)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async with self._opened:
            await super().__call__(scope, receive, send)
