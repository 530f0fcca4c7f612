"""What the page is told of an output: its curves, and the formats that hold it."""

import io

import numpy as np
import pytest

from app.documents.problems import Problem
from app.formats import WRITERS
from app.formats.losses import can_hold
from app.outputs.curves import Stretch, curves_of
from app.outputs.export import export
from worker.dataset import Dataset, Metadata
from worker.job import StoredArray


def test_a_long_signal_keeps_its_spikes_and_a_stretch_has_every_sample():
    signal = np.random.default_rng(0).normal(size=100_003)
    signal[[7, 50_000, 100_002]] = np.nan, 99, -99
    dataset = Dataset(signal, Metadata(axes="X"))
    [whole] = curves_of(dataset, Stretch()).curves
    assert (len(whole.x) <= 4000, max(whole.y), min(whole.y)) == (True, 99, -99)
    assert whole.y == signal[np.array(whole.x, int)].tolist()
    [part] = curves_of(dataset, Stretch(low=6, high=8)).curves
    assert (part.x, part.y[2]) == ([5, 6, 7, 8, 9], None)


@pytest.mark.parametrize("dtype", ["f4", "c8", "?"])
@pytest.mark.parametrize(
    ("shape", "meta"),
    [
        ((9,), {"axes": "X"}),
        ((9, 2), {"axes": "XC"}),
        ((9, 5), {}),
        ((0, 3), {}),
        ((6, 7), {"axes": "YX"}),
        ((2, 17_000), {"axes": "YX"}),
        ((6, 7, 4), {"axes": "YXC", "colour": True, "alpha": True}),
        ((5, 6, 7), {"axes": "CYX"}),
        ((5, 6, 7), {"axes": "ZYX"}),
        ((2, 3, 6, 7), {"axes": "TCYX"}),
    ],
)
def test_the_formats_on_offer_are_those_that_can_be_written(shape, meta, dtype):
    dataset = Dataset(np.ones(shape, dtype), Metadata(**meta))
    stored = StoredArray(key="a.npy", shape=shape, dtype=np.dtype(dtype).name, meta=dataset.meta)

    def is_written(extension):
        try:
            return export(io.BytesIO(), "result", dataset, extension) is not None
        except Problem:
            return False

    assert [e for e in WRITERS if can_hold(stored, e)] == list(filter(is_written, WRITERS))
