import io

import numpy as np
import pytest
import tifffile
from PIL import Image

from app import formats
from tests.app.samples import FILES, noise, read, saved, write
from worker.dataset import Dataset, Metadata


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("kept", [0.01, 0.3, 0.6, 0.9])
def test_a_truncated_file_is_refused(name, kept):
    with pytest.raises(formats.FormatError, match=r"truncated|not valid JSON"):
        read(FILES[name][: int(kept * len(FILES[name]))])


@pytest.mark.parametrize("name", FILES)
def test_the_decoded_size_is_limited(name):
    size = read(FILES[name]).array.nbytes
    with pytest.raises(formats.FormatError, match=f"takes {size:,} bytes"):
        read(FILES[name], max_bytes=size - 1)


def test_pickles_are_never_loaded():
    with pytest.raises(formats.FormatError, match="pickled"):
        read(saved(np.save, np.array([{}])))


@pytest.mark.parametrize(("name", "axes"), [("imagej", "ZCYX"), ("ome", "CZYX")])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_hyperstack_keeps_its_axes_and_voxel_size(name, axes, dtype):
    original = read(FILES[name])
    back = read(write("tif", Dataset(original.array.astype(dtype), original.meta))[0])
    np.testing.assert_array_equal(back.array, original.array)
    for meta in (original.meta, back.meta):
        assert (meta.axes, meta.unit) == (axes, "µm")
        assert meta.voxel_size == pytest.approx({"X": 0.1, "Y": 0.2, "Z": 0.5})
    # ImageJ has no double precision.
    assert back.meta.source_format == ("ome" if dtype == "float64" else name)


@pytest.mark.parametrize(
    ("shape", "meta"),
    [
        ((9,), Metadata(axes="X")),
        ((1, 9), Metadata(axes="YX")),
        ((3, 8, 9), Metadata(axes="ZYX")),
        ((8, 9, 3), Metadata(axes="ZYX")),
        ((3, 8, 9), Metadata(axes="CYX")),
        ((8, 9, 1), Metadata(axes="YXC")),
        ((8, 9, 6), Metadata(axes="YXC")),
        ((8, 9, 2), Metadata(axes="YXC", alpha=True)),
        ((3, 8, 9), Metadata(axes="CYX", colour=True)),
        ((8, 9, 4), Metadata(axes="YXC", colour=True, alpha=True)),
        ((2, 8, 9, 3), Metadata(axes="TYXC", colour=True)),
        ((8, 9), Metadata(axes="YX", voxel_size={"X": 0.01, "Y": 0.02}, unit="inch")),
    ],
)
def test_tiff_returns_what_was_written(shape, meta):
    array = noise(*shape, dtype="float32")
    back = read(write("tif", Dataset(array, meta))[0])
    np.testing.assert_array_equal(back.array, array, strict=True)
    assert back.meta == meta.model_copy(update={"source_format": "tiff"})


def test_a_tiff_of_several_images_needs_a_key():
    file = io.BytesIO()
    with tifffile.TiffWriter(file) as writer:
        writer.write(noise(8, 9))
        writer.write(noise(5, 6))
    with pytest.raises(formats.FormatError, match=r"0: \(8, 9\), 1: \(5, 6\)"):
        read(file.getvalue())
    assert read(file.getvalue(), key=1).array.shape == (5, 6)


def test_png_keeps_sixteen_bit_colour():
    np.testing.assert_array_equal(read(FILES["png"]).array, noise(32, 40, 3), strict=True)


@pytest.mark.parametrize(("dtype", "top"), [("uint8", 255), ("uint16", 65535)])
def test_png_clips_to_the_source_range_and_says_so(dtype, top):
    values = np.array([[-3, -0.2, 7.6, top, top + 9]])
    content, remarks = write("png", Dataset(values, Metadata(axes="YX", source_dtype=dtype)))
    expected = np.array([[0, 0, 8, top, top]], dtype)
    np.testing.assert_array_equal(read(content).array, expected, strict=True)
    assert remarks["X-Clipped-Pixels"] == "2"


def test_png_stretches_floats_and_gives_the_range():
    content, remarks = write("png", Dataset(np.array([[-1.0, 0, 4]]), Metadata(axes="YX")))
    assert read(content).array.tolist() == [[0, 13107, 65535]]
    assert remarks == {"X-Clipped-Pixels": "0", "X-Value-Range": "-1.0, 4.0"}


def test_jpeg_is_turned_upright():
    picture = np.zeros((16, 32), np.uint8)
    picture[:, :16] = 255
    exif = Image.Exif()
    exif[0x0112] = 6
    upright = read(saved(Image.fromarray(picture).save, "JPEG", exif=exif)).array
    np.testing.assert_allclose(upright, np.rot90(picture, -1), atol=2)


def test_csv_loses_no_digit():
    table = np.random.default_rng(0).normal(size=(4, 2))
    content, _ = write("csv", Dataset(table, Metadata(columns=("a", "b"))))
    assert content.startswith(b"a,b\n")
    np.testing.assert_array_equal(np.loadtxt(io.BytesIO(content), delimiter=",", skiprows=1), table)
