"""Runs decoders in other processes.

Most decoders are C code that a damaged file can crash or hang, and many hold the GIL. In a process
of its own, neither touches the API. Files go there and back as descriptors, and arrays come back as
memory maps, so nothing large passes through the socket.
"""

import contextlib
import mmap
import os
import pickle
import resource
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from app.formats import read
from app.formats.format import FormatError, Selection, head_of
from worker.dataset import Dataset

T = TypeVar("T")

_MOST_IDLE = 2
# A decoder gets this much of the processor's time, and a second more for so many bytes, which may
# be packed this many times smaller. On a busy machine it may wait that many times as long.
_SECONDS, _BYTES_PER_SECOND, _PACKING, _PATIENCE = 20, 500_000, 100, 10
_ALIGNMENT = 64


class Sandbox:
    """A pool of decoding processes, for any number of threads. One is started ahead of need."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle = [_Child()]

    def close(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop().stop()

    def read(self, file: BinaryIO, selection: Selection, header: BinaryIO | None) -> Dataset:
        """`formats.read`, in safety."""
        files = [file, header] if header else [file]
        outcome, theirs = self.run(_read_with_findings, files, selection)
        selection.notes.extend(theirs.notes)
        selection.arrays.update(theirs.arrays)
        selection.companions.update(theirs.companions)
        if isinstance(outcome, FormatError):
            raise outcome
        return outcome

    def run(self, function: Callable[..., T], files: Sequence[BinaryIO], selection: Selection) -> T:
        """Return `function(files[0], selection, *files[1:])`, or raise its `FormatError`."""
        child = self._take()
        try:
            value = child.call(function, files, selection)
        except BaseException:
            child.stop()
            raise
        with self._lock:
            self._idle.append(child)
            if len(self._idle) > _MOST_IDLE:
                self._idle.pop(0).stop()
        if isinstance(value, FormatError):
            raise value
        return value

    def _take(self) -> "_Child":
        with self._lock:
            while self._idle:
                if (child := self._idle.pop()).process.poll() is None:
                    return child
                child.stop()
        return _Child()


class _Child:
    def __init__(self) -> None:
        self._socket, theirs = socket.socketpair()
        # HDF5 would load any filter plugin that a file asks for.
        environment = os.environ | {"HDF5_PLUGIN_PRELOAD": "::", "OPENBLAS_NUM_THREADS": "1"}
        with theirs:
            command = [sys.executable, "-m", __name__]
            root = Path(__file__).parents[2]
            self.process = subprocess.Popen(
                command, stdin=theirs.fileno(), env=environment, cwd=root
            )

    def call(
        self, function: Callable[..., Any], files: Sequence[BinaryIO], selection: Selection
    ) -> Any:
        with tempfile.TemporaryFile(buffering=0) as exchange:
            pickle.dump((function, selection), exchange)
            descriptors = [file.fileno() for file in (exchange, *files)]
            for file in files:
                file.flush()
            socket.send_fds(self._socket, [b"?"], descriptors)
            answer = b""
            with contextlib.suppress(ConnectionError):
                answer = self._socket.recv(1)
            if answer == b"!":
                return _load(exchange)
        if answer == b"-":
            raise OSError("The decoded array could not be written to a temporary file.")
        ending = -self.process.wait()
        if ending in (signal.SIGALRM, signal.SIGPROF):
            raise FormatError("reading it took too long. Save it in a binary format, such as TIFF.")
        if ending == signal.SIGKILL:
            raise FormatError("its decoder was stopped, probably for want of memory. Try again.")
        raise FormatError("the file is damaged: reading it stopped the decoder. Save it again.")

    def stop(self) -> None:
        self._socket.close()
        self.process.kill()
        self.process.wait()


def _read_with_findings(
    file: BinaryIO, selection: Selection, header: BinaryIO | None = None
) -> tuple[Dataset | FormatError, Selection]:
    try:
        return read(file, selection, header), selection
    except FormatError as error:
        return error, selection


def _dump(value: object, file: BinaryIO) -> None:
    buffers: list[pickle.PickleBuffer] = []
    skeleton = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    file.seek(0)
    pickle.dump((skeleton, [buffer.raw().nbytes for buffer in buffers]), file)
    for buffer in buffers:
        file.write(bytes(-file.tell() % _ALIGNMENT))
        file.write(buffer.raw())
    file.flush()


def _load(file: Any) -> Any:
    memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    skeleton, sizes = pickle.load(memory)
    buffers, end = [], memory.tell()
    for size in sizes:
        start = end + -end % _ALIGNMENT
        end = start + size
        buffers.append(memoryview(memory)[start:end])
    return pickle.loads(skeleton, buffers=buffers)


def _serve() -> None:
    """Answer calls until the parent has gone."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent, (_, ceiling) = socket.socket(fileno=0), resource.getrlimit(resource.RLIMIT_DATA)
    while descriptors := socket.recv_fds(parent, 1, 3)[1]:
        try:
            with contextlib.ExitStack() as stack:
                exchange = stack.enter_context(os.fdopen(descriptors[0], "r+b"))
                files = [stack.enter_context(os.fdopen(fd, "rb")) for fd in descriptors[1:]]
                size = files[0].seek(0, os.SEEK_END)
                for file in (exchange, *files):
                    file.seek(0)
                function, selection = pickle.load(exchange)
                # A header can lie about what follows it.
                limit = 4 * selection.max_bytes + 20 * size + (2 << 30)
                with contextlib.suppress(ValueError, OSError):
                    resource.setrlimit(resource.RLIMIT_DATA, (limit, ceiling))
                is_packed = head_of(files[0]).startswith((b"\x1f\x8b", b"BZh", b"PK"))
                unpacked = max(size, min(_PACKING * size, selection.max_bytes) * is_packed)
                seconds = _SECONDS + unpacked // _BYTES_PER_SECOND
                signal.setitimer(signal.ITIMER_PROF, seconds)
                signal.alarm(_PATIENCE * seconds)
                try:
                    _dump(function(files[0], selection, *files[1:]), exchange)
                except FormatError as error:
                    _dump(error, exchange)
            answer = b"!"
        except OSError:
            answer = b"-"
        signal.alarm(0)
        signal.setitimer(signal.ITIMER_PROF, 0)
        parent.send(answer)


if __name__ == "__main__":
    _serve()
