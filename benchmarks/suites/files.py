"""How reading a file grows with its size."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

from app import formats
from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, peak_memory, ratio


def reading(_: Datasets) -> Table:
    table = Table(
        "Reading large files",
        "Decoding in a new process, beside `numpy.loadtxt` or `tifffile.imread`. Tables have 100 "
        "columns of 7 digits; TIFFs are uncompressed stacks of 16 bits.",
        ["File", "Time", "Per MB", "Memory over file size", "Our time over the peer's"],
    )
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for kind, megabytes in (("csv", 10), ("csv", 100), ("tif", 50), ("tif", 500)):
            path = Path(folder) / f"file.{kind}"
            if kind == "csv":
                np.savetxt(path, rng.random((megabytes * 1000, 100)), "%.7f", ",")
            else:
                tifffile.imwrite(path, rng.integers(0, 4096, (megabytes // 2, 1000, 1000), "u2"))
            added, seconds = peak_memory(_ours, path)
            _added, theirs = peak_memory(_peer, path)
            table.add(
                f"{megabytes} MB {kind.upper()}",
                duration(seconds),
                duration(seconds / megabytes),
                ratio(added / path.stat().st_size),
                ratio(seconds / theirs),
            )
    return table


def _ours(path: Path) -> Callable[[], object]:
    return partial(formats.read, path.open("rb"), formats.Selection(2**32))


def _peer(path: Path) -> Callable[[], object]:
    if path.suffix == ".csv":
        return partial(np.loadtxt, path, delimiter=",")
    return partial(tifffile.imread, path)


TABLES = [reading]
