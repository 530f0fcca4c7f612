"""A small file in each format, and shorthands for making more."""

import io

import h5py
import imagecodecs
import numpy as np
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import io as scipy_io

from app import formats


def noise(*shape, dtype="uint16"):
    return np.random.default_rng(0).integers(0, 60000, shape).astype(dtype)


def read(content, max_bytes=2**30, key=None):
    return formats.read(io.BytesIO(content), formats.Selection(max_bytes, key))


def write(extension, dataset):
    file = io.BytesIO()
    remarks = formats.WRITERS[extension].write(file, dataset)
    return file.getvalue(), remarks


def saved(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


def as_fits(array, **cards):
    fits.writeto(file := io.BytesIO(), array.astype("f4"), fits.Header(cards))
    return file.getvalue()


def tiff(array, **options):
    return saved(tifffile.imwrite, array, **options)


def hdf5(fill, **options):
    file = io.BytesIO()
    with h5py.File(file, "w", **options) as root:
        fill(root)
    return file.getvalue()


IMAGEJ = {
    "imagej": True,
    "resolution": (10, 5),
    "metadata": {"axes": "ZCYX", "spacing": 0.5, "unit": r"\u00B5m"},
}
OME = {
    "ome": True,
    "metadata": {"axes": "CZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.2, "PhysicalSizeZ": 0.5},
}
FILES = {
    "npy": saved(np.save, noise(32, 40)),
    "png": imagecodecs.png_encode(noise(32, 40, 3)),
    "jpeg": saved(Image.fromarray(noise(32, 40, dtype="uint8")).save, "JPEG"),
    "tiff": tiff(noise(5, 32, 40)),
    "bare tiff": tiff(noise(5, 32, 40), metadata=None, compression="zlib"),
    "imagej": tiff(noise(5, 2, 32, 40), **IMAGEJ),
    "ome": tiff(noise(2, 5, 32, 40), **OME),
    "bmp": saved(Image.fromarray(noise(32, 40, dtype="uint8")).save, "BMP"),
    "npz": saved(np.savez_compressed, noise(32, 40)),
    "fits": saved(fits.PrimaryHDU(noise(96, 120, dtype="int32")).writeto),
    "rice": saved(fits.CompImageHDU(noise(96, 240, dtype="int32")).writeto),
    "mat": saved(scipy_io.savemat, {"a": noise(96, 120)}),
    "hdf5": hdf5(lambda root: root.create_dataset("a", data=noise(32, 40), compression="gzip")),
    "mtx": saved(scipy_io.mmwrite, noise(32, 40, dtype="float64")),
    "json": str(noise(32, 40).tolist()).encode(),
}
