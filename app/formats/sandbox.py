"""Runs decoders in other processes.

Most decoders are C code that a damaged file can crash or hang, and many hold the GIL. In a process
of its own, neither touches the API. Files go there and back as descriptors, and arrays come back as
memory maps or as further files, so nothing large passes through the socket.
"""

import contextlib
import errno
import math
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
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, BinaryIO, Protocol, TypeVar

import numpy as np

from app.formats import answers, read
from app.formats.format import Damage, FormatError, Selection, Shortage, head_of, spooled
from worker.dataset import Dataset
from worker.lazy import Lazy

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
# A large array may take a second more for so many bytes.
_DECODED_PER_SECOND = 5_000_000
_MOST_SPOOLS = 8
_LEAN, _BLOATED, _NO_ROOM = b"!", b"+", b"-"


class Allowance(Protocol):
    """Where memory comes from; see `solvers.compute.allowance`."""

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
        outcome, (notes, arrays, companions) = self.run(_read_with_findings, files, selection)
        selection.notes.extend(notes)
        selection.arrays.update(arrays)
        selection.companions.update(companions)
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
            answer, spools = b"", list[int]()
            with contextlib.suppress(ConnectionError):
                answer, spools, *_ = socket.recv_fds(self._socket, 1, _MOST_SPOOLS)
            if answer in (_LEAN, _BLOATED):
                self.is_fit = answer == _LEAN
                return answers.load(exchange, spools)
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


@dataclass(frozen=True)
class _Timed(Selection):
    """Gives the decoder the time that each array needs which it has admitted."""

    def admit(self, shape: Sequence[int], dtype: Any, *, can_stream: bool = False) -> bool:
        streams = super().admit(shape, dtype, can_stream=can_stream)
        if more := math.prod(map(int, shape)) * np.dtype(dtype).itemsize // _DECODED_PER_SECOND:
            signal.setitimer(signal.ITIMER_PROF, signal.getitimer(signal.ITIMER_PROF)[0] + more)
            signal.alarm(signal.alarm(0) + _PATIENCE * more)
        return streams


def _read_with_findings(
    file: BinaryIO, selection: Selection, header: BinaryIO | None = None
) -> tuple[Dataset | FormatError, Any]:
    findings = selection.notes, selection.arrays, selection.companions
    try:
        array: Any = (dataset := read(file, selection, header)).array
    except (Shortage, Damage):
        raise
    except FormatError as error:
        return error, findings
    if isinstance(array, np.ndarray) and array.nbytes > selection.largest:
        array = Lazy(array.shape, array.dtype, array.__getitem__)
    elif isinstance(array, np.ndarray):
        # Pickle would put any other array into the skeleton, which is not mapped but copied.
        array = np.asarray(array, order="C")
    return Dataset(spooled(array), dataset.meta), findings


def _serve() -> None:
    """Answer calls until the parent has gone."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent, (_, ceiling) = socket.socket(fileno=0), resource.getrlimit(resource.RLIMIT_DATA)
    while descriptors := socket.recv_fds(parent, 1, 3)[1]:
        spools: list[Any] = []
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
                own = _Timed(**{f.name: getattr(selection, f.name) for f in fields(selection)})
                try:
                    spools = answers.dump(function(files[0], own, *files[1:]), exchange)
                except FormatError as error:
                    answers.dump(error.with_traceback(None), exchange)
                except MemoryError:
                    answers.dump(Shortage(), exchange)
            del function, selection, own
            answer = _LEAN if _usage()[0] < _CHILD_BYTES else _BLOATED
        except OSError:
            answer = _NO_ROOM
        signal.alarm(0)
        signal.setitimer(signal.ITIMER_PROF, 0)
        socket.send_fds(parent, [answer], [spool.descriptor for spool in spools])
        del spools


def _usage() -> tuple[int, int]:
    """This process's resident bytes, and those that count against its limit. 0 if not known."""
    with contextlib.suppress(OSError):
        pages = Path("/proc/self/statm").read_text().split()
        return int(pages[1]) * mmap.PAGESIZE, int(pages[5]) * mmap.PAGESIZE
    return 0, 0


if __name__ == "__main__":
    _serve()
