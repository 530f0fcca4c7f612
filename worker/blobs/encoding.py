"""An array as bytes: NPY, or SciPy's NPZ for a sparse matrix."""

from pathlib import Path
from typing import IO

import numpy as np
from scipy import sparse

from solvers.compute import allowance
from worker.dataset import Array
from worker.raw import despite_threads, write_npy


def encode(key: str, array: Array, file: IO[bytes]) -> None:
    if key.endswith(".npz"):
        sparse.save_npz(file, array, compressed=False)
    else:
        write_npy(file, array)


@despite_threads
def decode(key: str, path: Path) -> Array:
    # The pages of a memory map count as a process's memory once they have been read.
    allowance.keep(path.stat().st_size)
    if key.endswith(".npz"):
        return sparse.load_npz(path)
    return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
