import numpy as np
import pytest

from worker.blobs import LocalBlobs


def test_a_copy_outlives_its_source(tmp_path):
    blobs, array = LocalBlobs(tmp_path), np.arange(6.0).reshape(2, 3)
    blobs.write("first/inputs/data.npy", array)
    blobs.copy("first/inputs/data.npy", "second/inputs/psf.npy")
    blobs.delete("first")
    copy = blobs.read("second/inputs/psf.npy")
    np.testing.assert_array_equal(copy, array)
    assert not copy.flags.writeable
    with pytest.raises(FileNotFoundError):
        blobs.copy("first/inputs/data.npy", "third/inputs/data.npy")


def test_a_failed_write_leaves_no_file(tmp_path):
    with pytest.raises(ValueError, match="allow_pickle"):
        LocalBlobs(tmp_path).write("job/data.npy", np.array([object()]))
    assert not list((tmp_path / "job").iterdir())
