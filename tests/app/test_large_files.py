"""Reading and writing a slab at a time gives what reading and writing whole does."""

import gzip
import io
import tempfile
import zipfile

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits

from app import formats
from app.formats import WRITERS, Selection
from app.outputs.preview import render_panel, render_preview
from app.outputs.viewing import Cut, cut_out, overview
from tests.app.samples import saved
from worker.dataset import Dataset, Metadata
from worker.lazy import Lazy

STACK = np.random.default_rng(0).integers(1, 60_000, (6, 70, 90), "u2")


def lazy(array):
    return Lazy(array.shape, array.dtype, array.__getitem__)


def read(content, **options):
    with tempfile.TemporaryFile() as file:
        file.write(content)
        return formats.read(file, selection := Selection(10**9, **options)), selection


def tiff(array, **options):
    tifffile.imwrite(file := io.BytesIO(), array, **options)
    return file.getvalue()


def hdf5(**attributes):
    with h5py.File(file := io.BytesIO(), "w") as root:
        root.create_dataset("a", data=STACK, chunks=(2, 32, 32), compression="gzip").attrs.update(
            attributes
        )
    return file.getvalue()


def fits_file(*units):
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(file := io.BytesIO())
    return file.getvalue()


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def sharded_zarr():
    scales = [{"axes": list("czyx"), "datasets": [{"path": "0"}]}]
    group = zarr.create_group(
        zarr.storage.MemoryStore(store := {}), attributes={"ome": {"multiscales": scales}}
    )
    group.create_array("0", data=STACK[None], chunks=(1, 1, 16, 16), shards=(1, 3, 64, 64))
    return zipped({name: buffer.to_bytes() for name, buffer in store.items()})


ENVI = (
    b"ENVI\nsamples=90\nlines=6\nbands=70\ndata type=12\ninterleave=bil\n"
    b"data ignore value=7\nreflectance scale factor=10\n"
)
FILES = {
    "npy": lambda: saved(np.save, np.asfortranarray(STACK.astype(">f4"))),
    "npy.gz": lambda: gzip.compress(saved(np.save, STACK)),
    "imagej": lambda: tiff(STACK, imagej=True, byteorder=">"),
    "tiles": lambda: tiff(STACK, tile=(32, 32), compression="zlib", photometric="miniswhite"),
    "rgb strips": lambda: tiff(
        STACK[:3].T.copy(), photometric="rgb", rowsperstrip=8, compression="lzw"
    ),
    "hdf5": hdf5,
    "netcdf": lambda: hdf5(_FillValue=STACK[5, 69, 89], scale_factor=0.5),
    "fits": lambda: fits_file(
        fits.ImageHDU(STACK, name="SCI"),
        fits.ImageHDU(STACK.astype("f4"), name="VAR"),
        fits.ImageHDU(STACK % 2, name="DQ"),
    ),
    "fits.fz": lambda: fits_file(fits.CompImageHDU(STACK.astype("i4"))),
    "zarr": sharded_zarr,
    "envi": lambda: zipped({"a.hdr": ENVI, "a.img": STACK.tobytes()}),
}


@pytest.mark.parametrize("kind", FILES)
def test_a_large_file_is_read_lazily_with_the_same_values(kind):
    (whole, found), (large, found_lazily) = (read(FILES[kind](), largest=n) for n in (1e9, 1000))
    assert isinstance(large.array, Lazy)
    assert (large.meta, large.array.dtype.name) == (whole.meta, whole.array.dtype.name)
    np.testing.assert_array_equal(np.asarray(large.array), whole.array)
    assert found_lazily.companions.keys() == found.companions.keys()
    for role, (_, companion) in found.companions.items():
        np.testing.assert_array_equal(
            np.asarray(found_lazily.companions[role][1].array), companion.array
        )


def test_a_large_folder_of_planes_is_stacked_in_a_file():
    content = zipped({f"{n}.tif": tiff(plane) for n, plane in enumerate(STACK)})
    array = read(content, largest=1000, stack="Z")[0].array
    assert isinstance(array, Lazy)
    np.testing.assert_array_equal(np.asarray(array), STACK)


@pytest.mark.parametrize("kind", ["npy", "imagej", "fits"])
def test_a_large_file_that_is_cut_short_is_called_damaged(kind):
    with pytest.raises(formats.FormatError, match="truncated or damaged"):
        read(FILES[kind]()[:40_000], largest=1000)


@pytest.mark.parametrize("extension", [name for name, writer in WRITERS.items() if writer.streams])
@pytest.mark.parametrize("source", ["imagej", "picture", "unsigned"])
def test_a_lazy_array_is_written_as_a_whole_one_is(extension, source):
    meta = Metadata(
        axes="ZYX", voxel_size={"X": 0.1, "Y": 0.1, "Z": 2}, unit="µm", source_format=source
    )
    array = STACK if source == "unsigned" else STACK.astype("f4") / 200
    if source == "picture":
        array, meta = (
            array[:3].T.copy(),
            Metadata(axes="YXC", colour=True, source_dtype="uint8", is_rounded=True),
        )
    copies = []
    for given in (array, lazy(array)):
        with tempfile.TemporaryFile() as file:
            remarks = WRITERS[extension].write(file, Dataset(given, meta))
            copies.append((formats.read(file, Selection(10**9)), remarks))
    (whole, remarks), (streamed, streamed_remarks) = copies
    np.testing.assert_array_equal(streamed.array, whole.array, strict=True)
    assert (streamed.meta, streamed_remarks) == (whole.meta, remarks)


def test_pictures_of_a_lazy_array_are_those_of_the_whole():
    whole, large = (Dataset(array, Metadata(axes="ZYX")) for array in (STACK, lazy(STACK)))
    assert render_preview(large, large, "image") == render_preview(whole, whole, "image")
    assert render_panel(large, large, "image", "after", 2) == render_panel(
        whole, whole, "image", "after", 2
    )
    projection = cut_out(large, Cut(view="max", step=10))
    np.testing.assert_allclose(
        projection[0], STACK.max(axis=0).reshape(7, 10, 9, 10).mean(axis=(1, 3)), 1e-6
    )
    np.testing.assert_array_equal(cut_out(large, Cut(view="xz", y=5))[0], STACK[:, 5])
    assert overview(large, False).channels[0].high == pytest.approx(STACK.max(), rel=1e-3)
