"""A small file system that can be filled, for the tests and the soak. It needs Linux."""

import contextlib
import errno
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from worker.settings import SetupError


@contextlib.contextmanager
def small_disk(size: int) -> Iterator[Path]:
    """A folder that holds `size` bytes. It is mounted in a namespace of its own, without root."""
    script = f'mount -t tmpfs -o size={size} tmpfs "$0" && echo mounted && cat'
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(
            ["unshare", "--map-root-user", "--mount", "sh", "-c", script, folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        ) as holder,
    ):
        if not (holder.stdout and holder.stdout.readline()):
            raise SetupError("This system lets no user mount a file system in a namespace.")
        yield Path(f"/proc/{holder.pid}/root{folder}")


def fill(disk: Path) -> None:
    """Take whatever room is left, as some other program might."""
    with (disk / "filler").open("ab", buffering=0) as file:
        try:
            while True:
                file.write(bytes(1 << 20))
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise


def empty(disk: Path) -> None:
    (disk / "filler").unlink()
