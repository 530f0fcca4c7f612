import io

import numpy as np
import pytest

from app.documents.problems import Problem
from app.formats import Selection
from app.inputs.axes import settle_axes
from app.inputs.reading import ReadOptions, apply_options, decode
from app.inputs.submission import Upload
from worker.catalog import CATALOG
from worker.dataset import Dataset, Metadata


def settle(**shapes):
    inputs = {name: Dataset(np.ones(shape), Metadata()) for name, shape in shapes.items()}
    settled, warnings = settle_axes(CATALOG["mm-mg"], inputs, {})
    return settled["data"].meta.axes, bool(warnings)


@pytest.mark.parametrize(
    ("shapes", "axes", "guessed"),
    [
        ({"data": (9,)}, "X", False),
        ({"data": (1, 64)}, "YX", False),
        ({"data": (9, 9, 3)}, "YXC", True),
        ({"data": (3, 9, 9), "psf": (3, 3)}, "CYX", True),
        ({"data": (9, 9, 9), "psf": (3, 3)}, "ZYX", True),
        ({"data": (9, 9, 9), "psf": (3, 3, 3)}, "ZYX", False),
        ({"data": (9, 9, 3), "psf": (5, 5, 3)}, "YXC", True),
        ({"data": (2, 9, 9, 9)}, "CZYX", True),
        ({"data": (2, 3, 3), "operator": (18, 4)}, "ZYX", False),
    ],
)
def test_axes_are_inferred(shapes, axes, guessed):
    assert settle(**shapes) == (axes, guessed)


@pytest.mark.parametrize("shape", [(3, 9, 3), (9, 9, 9, 9), (2, 2, 9, 9, 9)])
def test_a_coin_toss_is_refused(shape):
    with pytest.raises(Problem, match="'read'"):
        settle(data=shape)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_matrix_folds_into_images(order):
    cube = np.arange(24.0).reshape(2, 3, 4)
    matrix = np.stack([band.ravel(order) for band in cube])
    options = ReadOptions(shape=[3, 4], order=order)
    by_rows = apply_options("data", Dataset(matrix, Metadata()), options)
    by_columns = apply_options("data", Dataset(matrix.T, Metadata()), options)
    assert (by_rows.meta.axes, by_columns.meta.axes) == ("CYX", "YXC")
    np.testing.assert_array_equal(by_rows.array, cube)
    np.testing.assert_array_equal(by_columns.array, cube.transpose(1, 2, 0))


@pytest.mark.parametrize("dtype", [">f8", np.longdouble])
def test_unusual_floats_become_plain_doubles(dtype):
    file = io.BytesIO()
    np.save(file, np.arange(3).astype(dtype))
    array = decode("data", Upload(file), Selection(1000), read=None).array
    np.testing.assert_array_equal(array, np.arange(3.0), strict=True)


def test_nodata_is_matched_before_scaling():
    dataset = Dataset(np.array([-9999, 10], np.int16), Metadata())
    values = apply_options("data", dataset, ReadOptions(nodata=-9999, scale=0.5)).array
    np.testing.assert_array_equal(values, [np.nan, 5])
