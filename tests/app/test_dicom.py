"""DICOM as ITK and nibabel read it. Some samples are those that the libraries come with."""

import gzip
import io
import warnings
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK as itk
from pydicom import uid
from pydicom.encaps import encapsulate

from app import formats
from app.formats import Selection
from recon.client.folders import is_one_image, pack
from tests.app.samples import noise, read, write

SAMPLES = Path(pydicom.__file__).parent / "data/test_files"
AXIAL = [1, 0, 0, 0, 1, 0]


def series(folder, planes):
    """Each plane is its directions, its place, and further attributes."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"IM{number}" for number in range(len(planes))]
    for number, (directions, place, attributes) in enumerate(planes):
        image = pydicom.dcmread(SAMPLES / "CT_small.dcm")
        image.set_pixel_data(noise(6, 8, dtype="i2") // 64 + number, "MONOCHROME2", 16)
        image.ImageOrientationPatient, image.ImagePositionPatient = directions, place
        image.InstanceNumber, image.PixelSpacing = number + 1, [0.5, 0.8]
        image.update(attributes)
        image.save_as(paths[number])
    return list(map(str, paths))


def read_folder(folder):
    selection = Selection(2**30)
    return formats.read(pack(folder, io.BytesIO()), selection), [n.code for n in selection.notes]


def assert_as_itk(scan, expected, tmp_path):
    (path := tmp_path / "out.nii").write_bytes(write("nii", scan)[0])
    image = itk.ReadImage(path)
    np.testing.assert_allclose(*map(itk.GetArrayFromImage, (image, expected)), rtol=1e-6)
    for name in ("GetSpacing", "GetOrigin", "GetDirection"):
        np.testing.assert_allclose(getattr(image, name)(), getattr(expected, name)(), atol=1e-4)


def test_a_localiser_is_left_out_of_an_oblique_series(tmp_path):
    scout = [1, 0, 0, 0, 0, -1], [0, 0, 40], {"ImageType": ["DERIVED", "SECONDARY", "LOCALIZER"]}
    planes = [([1, 0, 0, 0, 0.8, 0.6], [3, 4 - 1.2 * n, 5 + 1.6 * n], {}) for n in range(6)]
    paths = series(tmp_path / "in", [scout, *planes])
    scan, notes = read_folder(tmp_path / "in")
    assert (scan.meta.axes, notes) == ("ZYX", ["files_passed_over"])
    assert_as_itk(scan, itk.ReadImage(paths[1:]), tmp_path)


def test_a_dose_has_its_scale_and_its_depth(tmp_path):
    path = SAMPLES / "rtdose.dcm"
    grays = itk.Cast(itk.ReadImage(path), itk.sitkFloat64) * pydicom.dcmread(path).DoseGridScaling
    assert_as_itk(read(path.read_bytes()), grays, tmp_path)


@pytest.mark.parametrize("clock", [True, False])
def test_a_series_in_time_has_its_step(tmp_path, clock):
    def attributes(t):
        when = {"AcquisitionTime": ["125958", "130000.5", "130003"][t] if clock else ""}
        return {"TemporalPositionIdentifier": t + 1, "RepetitionTime": 2000} | when

    planes = [(AXIAL, [0, 0, 2 * z], attributes(t)) for t in (2, 0, 1) for z in range(4)]
    series(tmp_path, planes)
    scan, notes = read_folder(tmp_path)
    assert (scan.meta.axes, scan.meta.time_step, notes) == ("TZYX", 2.5 if clock else 2, [])
    assert (scan.array[:, 0, 0, 0] - scan.array[2, 0, 0, 0]).tolist() == [4, 8, 0]


def test_a_mosaic_is_the_volume_that_nibabel_makes_of_it():
    with warnings.catch_warnings(action="ignore"):
        from nibabel.nicom import dicomreaders

    packed = Path(nibabel.__file__).parent / "nicom/tests/data/siemens_dwi_0.dcm.gz"
    image = pydicom.dcmread(io.BytesIO(gzip.decompress(packed.read_bytes())))
    image.PixelData = (noise(image.Rows, image.Columns) // 16).tobytes()
    image.save_as(file := io.BytesIO())
    ours = nibabel.Nifti1Image.from_bytes(write("nii", read(file.getvalue()))[0])
    ours, theirs = map(nibabel.as_closest_canonical, (ours, dicomreaders.mosaic_to_nii(image)))
    np.testing.assert_array_equal(ours.get_fdata(), theirs.get_fdata())
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-3)


@pytest.mark.parametrize(
    "name",
    ["MR_small_jpeg_ls_lossless", "SC_rgb_jpeg_gdcm", "JPGExtended", "SC_rgb_jls_lossy_line"],
)
def test_compressed_samples_are_those_of_itk(name):
    path = SAMPLES / f"{name}.dcm"
    expected = itk.GetArrayFromImage(itk.ReadImage(path))[0]
    np.testing.assert_allclose(read(path.read_bytes()).array, expected, atol=1)


@pytest.mark.parametrize("bits", [12, 16])
@pytest.mark.parametrize("syntax", [uid.JPEGLosslessSV1, uid.JPEGLSLossless])
def test_negative_values_survive_lossless_compression(tmp_path, syntax, bits):
    image, values = pydicom.dcmread(SAMPLES / "CT_small.dcm"), noise(16, 24, dtype="i2") // 32
    image.set_pixel_data(values, "MONOCHROME2", bits)
    stored = values.view("u2") & (2**bits - 1)
    frame = (
        imagecodecs.jpegls_encode(stored)
        if syntax == uid.JPEGLSLossless
        else imagecodecs.jpeg8_encode(stored, lossless=True, bitspersample=bits)
    )
    image.PixelData, image.file_meta.TransferSyntaxUID = encapsulate([frame]), syntax
    image.save_as(path := tmp_path / "a.dcm")
    assert values.min() < 0
    np.testing.assert_array_equal(read(path.read_bytes()).array, values + image.RescaleIntercept)


def test_a_disc_with_subfolders_is_one_image_and_a_batch_beside_one_is_not(tmp_path):
    series(tmp_path / "DICOM/PA0/SE0", [(AXIAL, [0, 0, z], {}) for z in range(3)])
    (tmp_path / "README.TXT").write_text("Open the viewer.")
    assert is_one_image(tmp_path)
    assert read_folder(tmp_path)[0].array.shape == (3, 6, 8)
    (tmp_path / "photo.tif").touch()
    assert not is_one_image(tmp_path)
