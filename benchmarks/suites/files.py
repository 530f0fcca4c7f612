"""Whether files are read as their own libraries read them, and how fast."""

import contextlib
import itertools
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import BinaryIO, cast

import czifile
import liffile
import mrcfile
import nd2
import nibabel
import numpy as np
import rasterio
import tifffile
import zarr

from app import formats
from app.formats.sandbox import Sandbox
from app.inputs.reading import Read
from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, peak_memory, ratio, timed
from recon.client.uploads import open_source
from worker.dataset import Array, Dataset, Metadata

# The scene of the sample that has every kind of axis.
_LIF_SCENE = 2


def reading(_: Datasets) -> Table:
    table = Table(
        "Reading large files",
        "Decoding in a new process, beside `numpy.loadtxt` or `tifffile.imread`. Tables have 100 "
        "columns of 7 digits; TIFFs are uncompressed stacks of 16 bits.",
        ["File", "Time", "Per MB", "Memory over file size", "Our time over the peer's"],
    )
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for kind, megabytes in (("csv", 10), ("csv", 100), ("tif", 50), ("tif", 500)):
            path = Path(folder) / f"file.{kind}"
            if kind == "csv":
                np.savetxt(path, rng.random((megabytes * 1000, 100)), "%.7f", ",")
            else:
                tifffile.imwrite(path, rng.integers(0, 4096, (megabytes // 2, 1000, 1000), "u2"))
            added, seconds = peak_memory(_ours, path)
            _added, theirs = peak_memory(_peer, path)
            table.add(
                f"{megabytes} MB {kind.upper()}",
                duration(seconds),
                duration(seconds / megabytes),
                ratio(added / path.stat().st_size),
                ratio(seconds / theirs),
            )
    return table


def _ours(path: Path) -> Callable[[], object]:
    return partial(formats.read, path.open("rb"), formats.Selection(2**32))


def _peer(path: Path) -> Callable[[], object]:
    if path.suffix == ".csv":
        return partial(np.loadtxt, path, delimiter=",")
    return partial(tifffile.imread, path)


def instruments(_: Datasets) -> Table:
    table = Table(
        "Reading instruments' formats",
        "Stacks of float32 in a new process, beside each format's own library. Both have read a "
        "small file first, so that no import is timed. OME-Zarr is a zip.",
        ["File", "Time", "Memory over the array's size", "Our time over the library's"],
    )
    rng, meta = np.random.default_rng(0), Metadata(axes="ZYX")
    with tempfile.TemporaryDirectory() as folder:
        for kind, megabytes in itertools.product(("nii", "mrc", "zarr.zip"), (40, 400)):
            path, small = Path(folder) / f"file.{kind}", Path(folder) / f"small.{kind}"
            array = rng.poisson(50, (megabytes, 500, 500)).astype("f4")
            for place, part in ((path, array), (small, array[:2, :9, :9])):
                with place.open("wb") as file:
                    formats.WRITERS[kind].write(file, Dataset(part, meta))
            ours, theirs = (
                min(
                    (peak_memory(_warmed, read, small, path) for _ in range(3)),
                    key=lambda pair: pair[1],
                )
                for read in (_read, _by_library)
            )
            figures = duration(ours[1]), ratio(ours[0] / array.nbytes), ratio(ours[1] / theirs[1])
            table.add(f"{megabytes} MB `{kind}`", *figures)
    return table


def samples(data: Datasets) -> Table:
    table = Table(
        "Files from instruments",
        "Each sample beside its own library. CZI, ND2 and LIF have no writer, so this table is "
        "their check on real files; it fails if any value or voxel size differs.",
        ["File", "Axes", "Shape", "Voxel size", "Our time over the library's"],
    )
    kinds = ("czi", "nd2", "lif", "mrc", "zarr", "geotiff")
    for path in (path for kind in kinds for path in sorted(data.path(f"formats/{kind}").iterdir())):
        seconds, _ = timed(partial(_read, path))
        with contextlib.closing(Sandbox()) as sandbox:
            ours = _read(path, sandbox.read)
        their_seconds, (expected, steps) = timed(partial(_by_library, path))
        np.testing.assert_array_equal(ours.array, expected)
        for axis, step in ours.meta.voxel_size.items():
            np.testing.assert_allclose(step, steps[axis], rtol=1e-6)
        voxel = ", ".join(f"{a} {step:.4g}" for a, step in ours.meta.voxel_size.items())
        shape, size = "x".join(map(str, expected.shape)), f"{voxel} {ours.meta.unit or ''}".strip()
        table.add(f"`{path.name}`", ours.meta.axes, shape, size, ratio(seconds / their_seconds))
    return table


def _warmed(read: Callable[[Path], object], small: Path, path: Path) -> Callable[[], object]:
    read(small)
    return partial(read, path)


def _read(path: Path, read: Read = formats.read) -> Dataset:
    with contextlib.ExitStack() as opened:
        file = cast(BinaryIO, open_source(path, opened))
        return read(
            file, formats.Selection(2**32, _LIF_SCENE if path.suffix == ".lif" else None), None
        )


def _by_library(path: Path) -> tuple[Array, dict[str, float]]:
    """The values without the axes of length 1, and the voxel size."""
    match path.suffix:
        case ".czi":
            with czifile.CziFile(path) as czi:
                array, items = czi.asarray().squeeze(), czi.metadata(raw=False)["ImageDocument"]
            distances = items["Metadata"]["Scaling"]["Items"]["Distance"]
            # Where channels have colours of their own, each colour is a channel to us.
            flat = (
                np.moveaxis(array, -1, 1).reshape(-1, *array.shape[1:3])
                if array.ndim == 4
                else array
            )
            return flat, {own["Id"]: 1e6 * own["Value"] for own in distances}
        case ".nd2":
            with nd2.ND2File(path) as file:
                return file.asarray(), dict(zip("XYZ", file.voxel_size(), strict=True))
        case ".lif":
            with liffile.LifFile(path) as lif:
                image = lif.images[_LIF_SCENE]
                return image.asarray(), {a: 1e6 * np.diff(image.coords[a])[0] for a in "ZYX"}
        case ".map" | ".mrc":
            with mrcfile.open(path) as mrc:
                return mrc.data, dict(zip("XYZ", mrc.voxel_size.item(), strict=True))
        case ".nii":
            return np.asarray(nibabel.load(path, mmap=False).dataobj).T, {}
        case ".zip":
            return zarr.open_group(zarr.storage.ZipStore(path), mode="r")["0"][...], {}
        case ".zarr":
            group = zarr.open_group(path, mode="r")
            [step] = group.attrs["multiscales"][0]["datasets"][0]["coordinateTransformations"]
            return group["0"][...], dict(zip("YX", step["scale"], strict=True))
    with rasterio.open(path) as scene:
        return np.moveaxis(scene.read(masked=True).astype("f4").filled(np.nan), 0, -1), {}


TABLES = [reading, instruments, samples]
