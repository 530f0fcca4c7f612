"""Lazy arrays give what NumPy gives, wherever their samples lie."""

import tempfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from worker.blobs import LocalBlobs, chunked
from worker.lazy import Lazy, mapped, slabs
from worker.raw import Spool, fetcher, lazy_npy, write_npy

SHAPES = arrays.array_shapes(min_dims=1, max_dims=4, max_side=7)


def numbered(shape):
    return np.arange(np.prod(shape), dtype=">i4").reshape(shape)


@st.composite
def boxes(draw, shape):
    starts = [draw(st.integers(0, n - 1)) for n in shape]
    return tuple(slice(a, draw(st.integers(a + 1, n))) for a, n in zip(starts, shape, strict=True))


@settings(max_examples=60)
@given(st.data(), SHAPES, st.sampled_from("CF"), st.sampled_from([0, 1 << 16]))
def test_any_view_of_an_npy_file_reads_as_numpy_s(data, shape, order, waste):
    array = np.asarray(numbered(shape), order=order)
    with tempfile.TemporaryFile() as file, pytest.MonkeyPatch.context() as patch:
        patch.setattr("worker.raw._WASTE", waste)
        np.save(file, array)
        lazy, axes = lazy_npy(fetcher(file)), data.draw(st.permutations(range(len(shape))))
        lazy, array = lazy.transpose(axes), array.transpose(axes)
        box = data.draw(boxes(array.shape))
        for key in (box, (None, ..., box[-1]), (box[0].start, ..., None)):
            np.testing.assert_array_equal(np.asarray(lazy[key]), array[key], strict=True)


@settings(max_examples=40)
@given(st.data(), SHAPES, st.integers(4, 200))
def test_slabs_cover_an_array_once_and_a_spool_keeps_them(data, shape, most):
    array, spool, visits = numbered(shape), Spool(shape, "f8"), np.zeros(shape)
    grain = [data.draw(st.integers(1, n)) for n in shape]
    for box in slabs(array, grain, most):
        assert array[box].nbytes <= max(most, 4 * np.prod(grain))
        spool[box] = array[box]
        visits[box] += 1
    assert (visits == 1).all()
    with tempfile.TemporaryFile() as file:
        write_npy(file, mapped(np.multiply, "f8", spool, np.arange(shape[-1])))
        file.seek(0)
        np.testing.assert_array_equal(np.load(file), array * np.arange(shape[-1]))


def test_numpy_cannot_read_a_lazy_array_by_mistake():
    with pytest.raises(TypeError):
        np.sum(Lazy((4, 4), "f4", lambda box: pytest.fail("it was read")))


def test_chunks_are_plain_zarr_and_a_lost_one_is_an_error_and_not_zeros(tmp_path):
    import zarr

    blobs, key = LocalBlobs(tmp_path), f"job/data{chunked.SUFFIX}"
    array = np.random.default_rng(0).random((20, 300, 400), "f4") * (np.arange(400) > 255)
    chunked.write(blobs, key, array, "ZYX")
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "job/data.zarr")[...], array)
    np.testing.assert_array_equal(np.asarray(chunked.read(blobs, key)[3, 250:]), array[3, 250:])
    (tmp_path / "job/data.zarr/c.0.0.0").unlink()
    with pytest.raises(FileNotFoundError):
        np.asarray(chunked.read(blobs, key))
