"""Blobs in an S3 bucket. The `AWS_*` variables give the credentials, region and endpoint."""

import contextlib
import os
import re
import tempfile
import time
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

from obstore.exceptions import BaseError
from obstore.store import S3Store

from worker.blobs.encoding import decode, encode
from worker.dataset import Array

# Larger arrays pass through a temporary file.
_IN_MEMORY = 1 << 24
_PROBE_SECONDS = 10
_ENDPOINTS = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
LARGEST_COPY = 5 * 10**9
"""S3 copies no larger object in one request, so such a one passes through this process."""


def open_bucket(url: str) -> S3Store:
    endpoint = next(filter(None, map(os.getenv, _ENDPOINTS)), "")
    return S3Store.from_url(
        url.rstrip("/"),
        config={"endpoint": endpoint} if endpoint else {},
        client_options={
            "allow_http": endpoint.startswith("http://"),
            "timeout": timedelta(minutes=10),
        },
        retry_config={"max_retries": 4, "retry_timeout": timedelta(seconds=20)},
    )


class S3Blobs:
    """An object appears whole or not at all, so there is nothing partial to guard against."""

    def __init__(self, url: str) -> None:
        self._store = open_bucket(url)
        self._writable_until = 0.0

    def write(self, key: str, array: Array) -> None:
        with tempfile.SpooledTemporaryFile(_IN_MEMORY) as file, as_os_errors():
            encode(key, array, file)
            file.seek(0)
            self._store.put(key, file)

    def put(self, key: str, content: Any) -> None:
        with as_os_errors():
            self._store.put(key, bytes(content), use_multipart=False)

    def get(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        span: Any = (
            {"suffix": -start} if start < 0 else (start, stop) if stop else {"offset": start}
        )
        options: Any = {"range": span} if start or stop else {}
        with as_os_errors():
            return bytes(self._store.get(key, options=options).bytes())

    def read(self, key: str) -> Array:
        # A memory map outlives its file's name.
        with as_os_errors(), self._downloaded(key) as path:
            return decode(key, path)

    @contextlib.contextmanager
    def _downloaded(self, key: str) -> Iterator[Path]:
        with tempfile.NamedTemporaryFile() as file:
            for chunk in self._store.get(key).stream():
                file.write(chunk)
            file.flush()
            yield Path(file.name)

    def copy(self, source: str, key: str) -> None:
        with as_os_errors():
            if self._store.head(source)["size"] <= LARGEST_COPY:
                self._store.copy(source, key)
            else:
                with self._downloaded(source) as path:
                    self._store.put(key, path)

    def delete(self, folder: str) -> bool:
        was_there = False
        # What cannot be removed now is an orphan, which the reaper will find.
        with contextlib.suppress(OSError), as_os_errors():
            for batch in self._store.list(f"{folder}/"):
                self._store.delete([entry["path"] for entry in batch])
                was_there = True
        return was_there

    def folders(self) -> dict[str, float]:
        times: dict[str, float] = {}
        with as_os_errors():
            for entry in (entry for batch in self._store.list() for entry in batch):
                folder = entry["path"].rpartition("/")[0]
                times[folder] = max(times.get(folder, 0), entry["last_modified"].timestamp())
        return times

    def is_writable(self) -> bool:
        if time.monotonic() > self._writable_until:
            with contextlib.suppress(OSError), as_os_errors():
                self._store.put("probe", b"")
                self._store.delete("probe")
                self._writable_until = time.monotonic() + _PROBE_SECONDS
        return time.monotonic() < self._writable_until


@contextlib.contextmanager
def as_os_errors() -> Iterator[None]:
    try:
        yield
    except BaseError as error:
        raise BucketError(str(error)) from error


class BucketError(OSError):
    """A request to a bucket failed. `text` is all that the library says of it."""

    def __init__(self, text: str) -> None:
        self.text, stated = text, re.search(r"<Code>(\w{1,60})</Code>", text)
        cause = stated[1] if stated else " ".join(text.partition("Debug source")[0].split())[:400]
        super().__init__(None, f"the bucket did not answer as it should ({cause})")

    def __str__(self) -> str:
        return str(self.strerror)
