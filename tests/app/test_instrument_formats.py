"""The formats of microscopes and scanners that have a writer, against their own libraries."""

import io
import json
import sys
import zipfile

import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import zarr
from pydicom.uid import CTImageStorage

from app import formats
from app.formats import FormatError, Selection
from recon.client.folders import pack
from tests.app.samples import noise, read, saved, tiff, write
from worker.dataset import Dataset, Metadata

STACK = Dataset(
    noise(3, 6, 8, dtype="f4"),
    Metadata(axes="ZYX", voxel_size={"Z": 0.5, "Y": 0.25, "X": 0.125}, unit="µm"),
)


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def ome_zarr(folder, version):
    axes = [
        {"name": "c", "type": "channel"},
        *({"name": a, "type": "space", "unit": "nanometer"} for a in "yx"),
    ]
    steps = [
        {"type": "scale", "scale": [1, 130, 120]},
        {"type": "translation", "translation": [0, 5, 7]},
    ]
    notes = {
        "multiscales": [
            {"axes": axes, "datasets": [{"path": "s0", "coordinateTransformations": steps}]}
        ],
        "omero": {
            "channels": [{"label": "DAPI", "color": "0000FF"}, {"label": "GFP", "color": "00FF00"}]
        },
    }
    group = zarr.create_group(
        folder, zarr_format=version, attributes=notes if version == 2 else {"ome": notes}
    )
    group.create_array("s0", data=noise(2, 6, 8), chunks=(1, 4, 4))
    return pack(folder, io.BytesIO()).read()


@pytest.mark.parametrize("version", [2, 3], ids=["0.4", "0.5"])
def test_ome_zarr_goes_round(tmp_path, version):
    image = read(ome_zarr(tmp_path / "in.zarr", version))
    assert (image.meta.axes, image.meta.voxel_size, image.meta.unit) == (
        "CYX",
        {"Y": 130, "X": 120},
        "nm",
    )
    (tmp_path / "out.zip").write_bytes(write("zarr.zip", image)[0])
    with zarr.storage.ZipStore(tmp_path / "out.zip", mode="r") as store:
        group = zarr.open_group(store, mode="r")
        np.testing.assert_array_equal(group["0"][...], noise(2, 6, 8))
        notes = group.attrs["ome"] if version == 3 else dict(group.attrs)
    [pyramid] = notes["multiscales"]
    assert [axis.get("unit") for axis in pyramid["axes"]] == [None, "nanometer", "nanometer"]
    assert [
        [*step.values()][1] for step in pyramid["datasets"][0]["coordinateTransformations"]
    ] == [[1, 130, 120], [0, 5, 7]]
    assert [channel["label"] for channel in notes["omero"]["channels"]] == ["DAPI", "GFP"]


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        (".zattrs", '"s0"', '"../elsewhere"', "not in the upload"),
        ("s0/.zarray", '"filters": null', '"filters": [{"id": "pickle"}]', "the codec 'pickle'"),
        ("s0/.zarray", '"shape": [', '"shape": [100000000, ', "the limit is|damaged"),
    ],
)
def test_a_zarr_leads_nowhere_and_runs_nothing(tmp_path, name, old, new, cause):
    ome_zarr(tmp_path, 2)
    (tmp_path / name).write_text(
        json.dumps(json.loads((tmp_path / name).read_text())).replace(old, new)
    )
    with pytest.raises(FormatError, match=cause):
        read(pack(tmp_path, io.BytesIO()).read())


@pytest.mark.parametrize("extension", ["nii", "nii.gz"])
def test_nifti_keeps_its_place_in_the_scanner(tmp_path, extension):
    affine = np.array([[0, -2, 0, 10], [1.5, 0, 0, -20], [0, 0, 3, 5], [0, 0, 0, 1]])
    image = nibabel.Nifti1Image(noise(8, 6, 3, 2, dtype="f8") / 7, affine, dtype="i2")
    image.header.set_xyzt_units("mm", "msec")
    image.header["pixdim"][4] = 800
    nibabel.save(image, path := tmp_path / f"a.{extension}")
    expected, scan = nibabel.load(path).get_fdata(), read(path.read_bytes())
    assert (scan.meta.axes, scan.meta.voxel_size, scan.meta.time_step) == (
        "TZYX",
        {"X": 1.5, "Y": 2, "Z": 3},
        0.8,
    )
    (path := tmp_path / f"b.{extension}").write_bytes(write(extension, scan)[0])
    again = nibabel.load(path)
    np.testing.assert_allclose(again.get_fdata(), expected)
    np.testing.assert_allclose(again.affine, affine)
    assert again.header.get_xyzt_units() == ("mm", "sec")


def test_mrc_goes_round(tmp_path):
    (path := tmp_path / "a.mrc").write_bytes(write("mrc", STACK)[0])
    with mrcfile.open(path) as mrc:
        np.testing.assert_array_equal(mrc.data, STACK.array)
        assert mrc.voxel_size.item() == (1250, 2500, 5000)
    again = read(path.read_bytes())
    np.testing.assert_array_equal(again.array, STACK.array)
    assert again.meta.micrometres() == pytest.approx(STACK.meta.voxel_size)


def dicom(plane, height, series=1):
    image = pydicom.Dataset()
    image.SOPClassUID, image.PatientName, image.SeriesDescription = (
        CTImageStorage,
        "Private^Name",
        "Private",
    )
    image.SeriesInstanceUID, image.SeriesNumber = f"1.2.{series}", series
    image.PixelSpacing, image.RescaleSlope, image.RescaleIntercept = [0.5, 0.25], 2, -1000
    image.ImageOrientationPatient, image.ImagePositionPatient = [1, 0, 0, 0, 1, 0], [4, 6, height]
    image.set_pixel_data(plane, "MONOCHROME2", 16)
    return saved(image.save_as, enforce_file_format=True)


def test_a_dicom_series_is_ordered_by_place_and_leaves_the_patient_behind():
    planes = noise(3, 6, 8)
    files = {name: dicom(planes[n], 10 + 2.5 * n) for n, name in enumerate("cab")}
    scan = read(zipped(files))
    np.testing.assert_array_equal(scan.array, 2.0 * planes - 1000)
    assert (scan.meta.axes, scan.meta.voxel_size) == ("ZYX", {"Z": 2.5, "Y": 0.5, "X": 0.25})
    content = write("nii", scan)[0]
    assert (nibabel.Nifti1Image.from_bytes(content).affine @ [4, 2, 1, 1]).tolist() == [
        -5,
        -7,
        12.5,
        1,
    ]
    assert b"Private" not in content + scan.meta.model_dump_json().encode()

    both = zipped(files | {"d": dicom(planes[0], 0, series=2)})
    with pytest.raises(FormatError, match=r"'0' \(3, 6, 8\), '1' \(1, 6, 8\)"):
        read(both)
    assert read(both, key=1).meta.axes == "YX"
    with pytest.raises(
        FormatError, match=r"^the DICOM file is truncated or damaged. Export it again.$"
    ):
        read(files["a"][:-20])


def test_planes_become_a_stack_only_when_asked_and_in_the_order_of_their_numbers():
    planes = noise(3, 6, 8)
    content = zipped(
        {"notes.txt": "none"}
        | {f"z{n}.tif": tiff(plane) for n, plane in zip((9, 10, 11), planes, strict=True)}
    )
    with pytest.raises(FormatError, match="set the read option 'stack'"):
        read(content)
    stack = formats.read(io.BytesIO(content), Selection(2**20, stack="Z"))
    np.testing.assert_array_equal(stack.array, planes)
    assert stack.meta.axes == "ZYX"


@pytest.mark.parametrize("extension", ["nii", "mrc", "zarr.zip"])
def test_the_size_limit_holds(extension):
    with pytest.raises(FormatError, match="the limit is 500"):
        read(write(extension, STACK)[0], max_bytes=500)


@pytest.mark.parametrize(
    ("head", "module", "extra"),
    [
        (b"ZISRAWFILE", "czifile", "microscopy"),
        (b"\xda\xce\xbe\x0a", "nd2", "microscopy"),
        (bytes(128) + b"DICM", "pydicom", "medical"),
    ],
)
def test_without_its_library_a_format_names_the_extra(monkeypatch, head, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(FormatError, match=rf"pip install 'recon-service\[{extra}\]'"):
        read(head + bytes(600))
