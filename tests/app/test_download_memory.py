"""Each writer stays within the memory that is set aside for it."""

import tempfile
import tracemalloc

import numpy as np
import pytest

from app.formats import WRITERS
from app.outputs.export import memory_to_write
from worker.dataset import Dataset, Metadata


@pytest.mark.parametrize("extension", [name for name in WRITERS if name not in ("jpeg", "tiff")])
def test_the_estimate_bounds_the_peak(extension):
    side = 400 if extension in ("csv", "json", "mtx") else 1500
    array = np.add.outer(np.arange(side), np.arange(side)).astype("f4")
    writer, dataset = WRITERS[extension], Dataset(array, Metadata(axes="YX"))
    with tempfile.TemporaryFile() as first:
        writer.write(first, Dataset(array[:8, :8], dataset.meta))
    with tempfile.TemporaryFile() as file:
        tracemalloc.start()
        writer.write(file, dataset)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < memory_to_write(dataset, writer)
