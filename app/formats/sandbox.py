"""Runs decoders in other processes.

Most decoders are C code that a damaged file can crash or hang, and many hold the GIL. In a process
of its own, neither touches the API. Files go there and back as descriptors, and arrays come back as
memory maps, so nothing large passes through the socket.
"""

import contextlib
import errno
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
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Protocol, TypeVar

import numpy as np

from app.formats import read
from app.formats.format import Damage, FormatError, Selection, Shortage, head_of
from worker.dataset import Dataset

T = TypeVar("T")

_STANDING = 2
# A decoder takes 85 MB at first. One that its libraries or its leavings bring past this is ended.
_CHILD_BYTES = 150e6
IDLE_BYTES = _STANDING * _CHILD_BYTES
# What a decoder is given at first: room to load a library and start its threads, and for copies of
# a file of up to the second size.
_SLACK, _SMALL_FILE = 96e6, 16e6
# A decoder gets this much of the processor's time, and a second more for so many bytes, which may
# be packed this many times smaller. On a busy machine it may wait that many times as long.
_SECONDS, _BYTES_PER_SECOND, _PACKING, _PATIENCE = 20, 500_000, 100, 10
_ALIGNMENT = 64
_LEAN, _BLOATED, _NO_ROOM = b"!", b"+", b"-"
# Python's objects take up to this many times the bytes of their pickle.
_UNPICKLED = 40


class Allowance(Protocol):
    """Where memory comes from; see `solvers.allowance`."""

    def borrow(self, size: float) -> None: ...

    def keep(self, size: float) -> None: ...

    def most(self) -> float: ...


class Sandbox:
    """A pool of decoding processes, for any number of threads. One is started ahead of need.

    Under an `allowance`, a decoder starts with little memory, and is run again with more if that
    runs out. On Linux the system enforces the amount, whatever a file's header claims.
    """

    def __init__(self, allowance: Allowance | None = None) -> None:
        self._lock, self._allowance = threading.Lock(), allowance
        # The last is taken first, so the others start only when calls overlap.
        self._idle: list[_Child | None] = [*[None] * (_STANDING - 1), _Child()]

    def close(self) -> None:
        with self._lock:
            for child in filter(None, self._idle):
                child.stop()
            self._idle.clear()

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
        size = files[0].seek(0, os.SEEK_END)
        most = 4 * selection.max_bytes + 20 * size + 2e9
        if self._allowance is None:
            return self._call(function, files, replace(selection, memory=most))
        most = min(most, self._allowance.most() - _SLACK)
        memory, is_doubted = min(4 * min(size, _SMALL_FILE) + _SMALL_FILE, most), False
        while True:
            try:
                return self._call(function, files, replace(selection, memory=memory))
            except Shortage as shortage:
                if max(shortage.need, memory) >= most:
                    # If the budget is what stands in the way, this names it.
                    self._allowance.borrow(_SLACK + (shortage.need or 2 * memory))
                    raise
                memory = min(1.1 * shortage.need or 2 * memory + _SLACK, most)
            except Damage:
                # Not every library says so when it runs out of memory.
                if is_doubted or memory >= most:
                    raise
                memory, is_doubted = min(4 * (memory + _SLACK), most), True

    def _call(
        self, function: Callable[..., T], files: Sequence[BinaryIO], selection: Selection
    ) -> T:
        with self._child(_SLACK + selection.memory) as child:
            value, size = child.call(function, files, selection)
        if self._allowance:
            self._allowance.keep(size)
        if isinstance(outcome := value(), FormatError):
            raise outcome
        return outcome

    @contextlib.contextmanager
    def _child(self, memory: float) -> Iterator["_Child"]:
        """One of the standing decoders, or else one that lasts for this call."""
        with self._lock:
            is_standing = bool(self._idle)
            child = self._idle.pop() if is_standing else None
        try:
            if self._allowance:
                # Work that takes all the memory runs alone, and then finds a standing decoder.
                extra = _CHILD_BYTES * (not is_standing)
                self._allowance.borrow(min(memory + extra, self._allowance.most()))
            if child is None or child.process.poll() is not None:
                child = _Child(replaces=child)
            yield child
        finally:
            if is_standing:
                is_worn = child is not None and not child.is_fit
                with self._lock:
                    self._idle.append(_Child(replaces=child) if is_worn else child)
            elif child:
                child.stop()


class _Child:
    """A decoding process. It `is_fit` for another call if it has answered, and is still small."""

    def __init__(self, replaces: "_Child | None" = None) -> None:
        if replaces:
            replaces.stop()
        self.is_fit = True
        self._socket, theirs = socket.socketpair()
        # HDF5 would load any filter plugin that a file asks for.
        environment = os.environ | {"HDF5_PLUGIN_PRELOAD": "::", "OPENBLAS_NUM_THREADS": "1"}
        # Each thread's stack counts against the decoder's memory.
        environment |= {"TIFFFILE_NUM_THREADS": "2", "ZARR_THREADING__MAX_WORKERS": "2"}
        with theirs:
            command = [sys.executable, "-m", __name__]
            root = Path(__file__).parents[2]
            self.process = subprocess.Popen(
                command, stdin=theirs.fileno(), env=environment, cwd=root
            )

    def call(
        self, function: Callable[..., Any], files: Sequence[BinaryIO], selection: Selection
    ) -> tuple[Callable[[], Any], int]:
        """What loads the answer, and the memory that this takes."""
        self.is_fit = False
        with tempfile.TemporaryFile(buffering=0) as exchange:
            pickle.dump((function, selection), exchange)
            descriptors = [file.fileno() for file in (exchange, *files)]
            for file in files:
                file.flush()
            socket.send_fds(self._socket, [b"?"], descriptors)
            answer = b""
            with contextlib.suppress(ConnectionError):
                answer = self._socket.recv(1)
            if answer in (_LEAN, _BLOATED):
                self.is_fit = answer == _LEAN
                return _mapped(exchange)
        if answer == _NO_ROOM:
            raise OSError(errno.ENOSPC, "The decoded array could not be written to a file.")
        ending = -self.process.wait()
        if ending in (signal.SIGALRM, signal.SIGPROF):
            raise FormatError("reading it took too long. Save it in a binary format, such as TIFF.")
        if ending == signal.SIGKILL:
            raise FormatError("its decoder was stopped, probably for want of memory. Try again.")
        raise Damage("the file is damaged: reading it stopped the decoder. Save it again.")

    def stop(self) -> None:
        self._socket.close()
        self.process.kill()
        self.process.wait()


def _read_with_findings(
    file: BinaryIO, selection: Selection, header: BinaryIO | None = None
) -> tuple[Dataset | FormatError, Selection]:
    try:
        dataset = read(file, selection, header)
        # Pickle would put any other array into the skeleton, which is not mapped but copied.
        if isinstance(dataset.array, np.ndarray):
            dataset = Dataset(np.asarray(dataset.array, order="C"), dataset.meta)
        return dataset, selection
    except (Shortage, Damage):
        raise
    except FormatError as error:
        return error, selection


def _dump(value: object, file: BinaryIO) -> None:
    buffers: list[pickle.PickleBuffer] = []
    skeleton = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    pieces = [memoryview(skeleton), *(buffer.raw() for buffer in buffers)]
    file.seek(0)
    pickle.dump([piece.nbytes for piece in pieces], file)
    for piece in pieces:
        file.write(bytes(-file.tell() % _ALIGNMENT))
        file.write(piece)
    file.flush()


def _mapped(file: Any) -> tuple[Callable[[], Any], int]:
    memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    sizes = pickle.load(memory)
    pieces, end = [], memory.tell()
    for size in sizes:
        start = end + -end % _ALIGNMENT
        end = start + size
        pieces.append(memoryview(memory)[start:end])
    skeleton, *buffers = pieces
    return partial(pickle.loads, skeleton, buffers=buffers), _UNPICKLED * sizes[0] + sum(sizes)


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
                with contextlib.suppress(ValueError, OSError):
                    limit = int(_usage()[1] + _SLACK + selection.memory)
                    resource.setrlimit(resource.RLIMIT_DATA, (limit, ceiling))
                is_packed = head_of(files[0]).startswith((b"\x1f\x8b", b"BZh", b"PK"))
                unpacked = max(size, min(_PACKING * size, selection.max_bytes) * is_packed)
                seconds = _SECONDS + unpacked // _BYTES_PER_SECOND
                signal.setitimer(signal.ITIMER_PROF, seconds)
                signal.alarm(_PATIENCE * seconds)
                try:
                    _dump(function(files[0], selection, *files[1:]), exchange)
                except FormatError as error:
                    _dump(error.with_traceback(None), exchange)
                except MemoryError:
                    _dump(Shortage(), exchange)
            del function, selection
            answer = _LEAN if _usage()[0] < _CHILD_BYTES else _BLOATED
        except OSError:
            answer = _NO_ROOM
        signal.alarm(0)
        signal.setitimer(signal.ITIMER_PROF, 0)
        parent.send(answer)


def _usage() -> tuple[int, int]:
    """This process's resident bytes, and those that count against its limit. 0 if not known."""
    with contextlib.suppress(OSError):
        pages = Path("/proc/self/statm").read_text().split()
        return int(pages[1]) * mmap.PAGESIZE, int(pages[5]) * mmap.PAGESIZE
    return 0, 0


if __name__ == "__main__":
    _serve()
