"""FITS, MAT, HDF5, ENVI and Matrix Market, from files that other libraries write."""

import gzip
import io
import zipfile

import h5py
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from PIL import Image
from scipy import io as scipy_io
from scipy import sparse

from app import formats
from app.formats import FormatError, Selection
from tests.app.samples import hdf5, noise, read, saved, tiff, write
from worker.dataset import Dataset, Metadata

IMAGE, CUBE = noise(6, 7), noise(3, 4, 5)


def fits_file(*units):
    return saved(fits.HDUList(list(units)).writeto)


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(f"../../{name}", content)
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        fits_file(fits.PrimaryHDU(IMAGE)),
        gzip.compress(fits_file(fits.PrimaryHDU(IMAGE))),
        fits_file(fits.PrimaryHDU(), fits.CompImageHDU(IMAGE)),
        fits_file(
            fits.PrimaryHDU(),
            fits.ImageHDU(0 * IMAGE, name="ERR"),
            fits.ImageHDU(IMAGE, name="SCI"),
        ),
        saved(scipy_io.savemat, {"a": IMAGE * 1.0}, format="4"),
        saved(
            scipy_io.savemat, {"n": 6, "note": "text", "a": IMAGE, "v": [1, 2]}, do_compression=True
        ),
        saved(scipy_io.savemat, {"scan": {"image": IMAGE, "gain": 2}}),
        saved(np.savez, dark=IMAGE + 1, data=IMAGE),
        hdf5(lambda root: root.create_dataset("a/b", data=IMAGE.astype(">u2"), compression="gzip")),
        saved(scipy_io.mmwrite, IMAGE * 1.0),
        zipped(table=saved(np.savetxt, IMAGE)),
        b'\xef\xbb\xbf {"name": "x", "image": ' + str(IMAGE.tolist()).encode() + b"}",
        *(
            tiff(IMAGE, compression=c, byteorder=">", bigtiff=True)
            for c in ("lzw", "packbits", "zstd", "lzma")
        ),
        tiff(IMAGE, tile=(16, 16), compression="zlib", predictor=True),
        tiff(65535 - IMAGE, photometric="miniswhite"),
    ],
    # Both test processes must find the same names, and gzip puts the time after these bytes.
    ids=lambda content: repr(content[:4]),
)
def test_the_same_image_in_any_wrapping(content):
    np.testing.assert_array_equal(read(content).array, IMAGE)


def test_one_bit_min_is_white_and_bitmaps():
    picture = noise(6, 7, 3, dtype="uint8")
    np.testing.assert_array_equal(
        read(tiff(IMAGE > 9999, photometric="miniswhite")).array, IMAGE <= 9999
    )
    for samples in (picture, picture[..., 0]):
        np.testing.assert_array_equal(
            read(saved(Image.fromarray(samples).save, "BMP")).array, samples
        )


def test_fits_scaling_and_blanks():
    unit = fits.PrimaryHDU(np.array([[1, -9]], "int16"))
    unit.header.update(BSCALE=0.5, BZERO=10, BLANK=-9)
    np.testing.assert_array_equal(read(fits_file(unit)).array, [[10.5, np.nan]])


def test_a_spectral_cube_has_channels_and_components_lose_their_coordinates():
    unit = fits.PrimaryHDU(CUBE)
    unit.header.update(CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CTYPE3="FREQ", CDELT1=-0.1, CDELT2=0.1)
    meta = read(fits_file(unit)).meta
    assert (meta.axes, meta.voxel_size, meta.unit) == ("CYX", {"X": 0.1, "Y": 0.1}, "deg")
    header = fits.getheader(io.BytesIO(write("fits", Dataset(CUBE[:2] * 1.0, meta))[0]))
    assert (header["CTYPE1"], header.get("CTYPE3"), header.get("BZERO")) == ("RA---TAN", None, None)


@pytest.mark.parametrize(
    ("content", "key"),
    [
        (fits_file(fits.PrimaryHDU(CUBE), fits.ImageHDU(IMAGE, name="B")), "b"),
        (fits_file(fits.PrimaryHDU(CUBE), fits.ImageHDU(IMAGE)), 1),
        (saved(scipy_io.savemat, {"a": CUBE, "b": IMAGE}), "b"),
        (saved(scipy_io.savemat, {"c": np.array([CUBE, IMAGE], object)}), "c{2}"),
        (saved(np.savez, a=CUBE, b=IMAGE), 1),
        (hdf5(lambda root: root.update({"a": CUBE, "g/b": IMAGE})), "/g/b"),
    ],
    ids=range(6),
)
def test_several_arrays_are_listed_and_a_key_chooses(content, key):
    for wrong in (None, "absent"):
        with pytest.raises(FormatError, match=r"'key'.*\(3, 4, 5\).*\(6, 7\)"):
            read(content, key=wrong)
    np.testing.assert_array_equal(read(content, key=key).array, IMAGE)


def test_mat_7_3_has_its_axes_reversed_and_its_own_sparse_and_complex():
    matrix = sparse.csc_array(np.triu(IMAGE * 1.0))

    def fill(root):
        root["cube"] = CUBE.T
        root["z"] = np.array([[(1.0, 2.0)], [(3.0, 4.0)]], [("real", float), ("imag", float)])
        root.update({"s/data": matrix.data, "s/ir": matrix.indices, "s/jc": matrix.indptr})
        root["s"].attrs["MATLAB_sparse"] = 6
        for name in ("cube", "z", "s"):
            root[name].attrs["MATLAB_class"] = np.bytes_("double")

    content = b"MATLAB 7.3".ljust(124) + b"\0\2IM" + hdf5(fill, userblock_size=512)[128:]
    np.testing.assert_array_equal(read(content, key="cube").array, CUBE)
    np.testing.assert_array_equal(read(content, key="z").array, [[1 + 2j, 3 + 4j]])
    np.testing.assert_array_equal(read(content, key="s").array.toarray(), matrix.toarray())


@pytest.mark.parametrize("kind", ["link", "storage", "virtual"])
def test_hdf5_cannot_lead_to_another_file(kind, tmp_path):
    other = str(tmp_path / "other.h5")
    with h5py.File(other, "w") as root:
        root["secret"] = IMAGE

    def fill(root):
        if kind == "link":
            root["a"] = h5py.ExternalLink(other, "secret")
        elif kind == "storage":
            root.create_dataset("a", (4, 4), "u1", external=[(other, 0, 16)])
        else:
            layout = h5py.VirtualLayout(IMAGE.shape, IMAGE.dtype)
            layout[:] = h5py.VirtualSource(other, "secret", IMAGE.shape)
            root.create_virtual_dataset("a", layout)

    with h5py.File(tmp_path / "upload.h5", "w") as root:
        fill(root)
    with pytest.raises(FormatError, match="other files"):
        read((tmp_path / "upload.h5").read_bytes(), key="a")


@pytest.mark.parametrize(
    ("interleave", "order"), [("bsq", (0, 1, 2)), ("BIL", (1, 0, 2)), ("bip", (1, 2, 0))]
)
def test_envi_in_each_interleave(interleave, order):
    header = (
        f"ENVI\r\n; a comment\r\ndescription = {{two\r\nlines = 9}}\r\nSamples = 5\r\nlines   = "
        "4\r\nbands = 3\r\ndata type = 12\r\nbyte order = 1\r\nheader offset = 2\r\ninterleave = "
        f"{interleave}\r\ndata ignore value = {CUBE[0, 0, 0]}\r\nmap info = "
        f"{{UTM, 1, 1, 5, 5, 30, 20, units=Meters}}"
    ).encode()
    raw = b"PK" + CUBE.transpose(order).astype(">u2").tobytes()
    pair = formats.read(io.BytesIO(raw), Selection(999), io.BytesIO(header))
    for dataset in (pair, read(zipped(a=raw, b=header))):
        cube = np.moveaxis(dataset.array, dataset.meta.axes.index("C"), 0)
        np.testing.assert_array_equal(cube, np.where(CUBE[0, 0, 0] == CUBE, np.nan, CUBE))
        assert dataset.meta.voxel_size == {"X": 30, "Y": 20}
    with pytest.raises(FormatError, match="121 bytes, where its ENVI header describes 122"):
        read(zipped(a=raw[:-1], b=header))
    with pytest.raises(FormatError, match="'data_header'"):
        read(header)


def test_what_unpacks_to_too_much_is_refused():
    with pytest.raises(FormatError, match="unpacks to more than the limit"):
        read(gzip.compress(bytes(3 << 20)), max_bytes=1000)


@st.composite
def datasets(draw):
    axes = draw(st.sampled_from(["X", "YX", "ZYX", "CYX", "YXC", "TCZYX"]))
    shape = draw(st.tuples(*[st.integers(2, 4)] * len(axes)))
    dtype = draw(st.sampled_from(["uint8", "uint16", "int32", "float32", "float64"]))
    steps = {
        axis: draw(st.sampled_from([0.125, 2.0]))
        for axis in axes
        if axis in "ZYX" and len(axes) > 1
    }
    meta = Metadata(axes=axes, voxel_size=steps, unit="µm" if steps else None)
    return Dataset(draw(arrays.arrays(dtype, shape)), meta)


@pytest.mark.parametrize("extension", ["tif", "fits", "mat", "h5"])
@given(dataset=datasets())
def test_writing_then_reading_returns_the_array_and_its_metadata(extension, dataset):
    back = read(
        write(
            extension, dataset.described(provenance={"solver": "mm-mg", "params": {"note": "é'"}})
        )[0]
    )
    np.testing.assert_array_equal(back.array, dataset.array)
    assert back.array.dtype.name == dataset.array.dtype.name
    assert back.meta.model_copy(update={"source_format": None, "fits_header": None}) == dataset.meta


@pytest.mark.parametrize("extension", ["npy", "npz", "csv", "json", "mtx"])
@given(dataset=datasets(), is_complex=st.booleans())
def test_writing_then_reading_returns_the_values(extension, dataset, is_complex):
    matrix = np.nan_to_num(dataset.array.reshape(len(dataset.array), -1).astype(float))
    matrix = np.tile(matrix, 2) * (0.5 - 0.25j if is_complex else 1)
    np.testing.assert_array_equal(
        read(write(extension, Dataset(matrix, Metadata()))[0]).array, matrix
    )


def test_values_that_a_file_declares_are_applied():
    stored = np.array([[32748, 9999], [32768, 40000]], "uint16")

    def packed(root):
        attributes = {"_FillValue": 9999, "scale_factor": 0.5, "add_offset": -16384}
        root.create_dataset("x", data=stored).attrs.update(attributes)

    gdal = tiff(stored, extratags=[(42113, "s", 0, "9999")])
    signed = tiff(stored, imagej=True, metadata={"cf": 0, "c0": -32768.0, "c1": 1.0})
    np.testing.assert_array_equal(read(gdal).array, [[32748, np.nan], [32768, 40000]])
    np.testing.assert_array_equal(read(signed).array, [[-20, -22769], [0, 7232]])
    np.testing.assert_array_equal(read(hdf5(packed)).array, [[-10, np.nan], [0, 3616]])
