import io

import numpy as np
import pytest
from PIL import Image

from app.outputs.preview import render_preview
from worker.dataset import Dataset, Metadata


def preview(before, after):
    return np.asarray(Image.open(io.BytesIO(render_preview(before, after, "image"))))


@pytest.mark.parametrize(
    ("shape", "axes"),
    [((50,), "X"), ((50, 1), "YX"), ((9, 8, 3), "YXC"), ((2, 5, 4, 9, 8), "TCZYX"), ((9, 8), None)],
)
def test_tiny_values_with_gaps_are_visible_beside_a_result_of_any_shape(shape, axes):
    rng = np.random.default_rng(0)
    data = Dataset(1e-12 * rng.random(shape), Metadata(axes=axes))
    data.array.flat[0] = np.nan
    picture = preview(data, Dataset(rng.random((16, 16)), Metadata(axes="YX")))
    assert picture[:, :200].std() > 10
    assert picture[:, -200:].std() > 10


def test_both_sides_share_a_scale():
    ramp = np.tile(np.linspace(0, 1, 256), (256, 1))
    picture = preview(Dataset(ramp / 2, Metadata(axes="YX")), Dataset(ramp, Metadata(axes="YX")))
    assert picture[0, 255, 0] == pytest.approx(128, abs=1)
    assert picture[0, -1, 0] == 255
