"""What comes back, as each format's reference reader sees it beside what went in."""

import contextlib
import io

import gemmi
import mrcfile
import nibabel
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
import zarr
from astropy.io import fits
from PIL import Image, ImageOps
from rasterio.transform import Affine

from app import formats
from app.formats import FormatError, Selection
from app.formats.losses import not_kept
from app.inputs.reading import ReadOptions, apply_options
from recon.client.folders import pack
from tests.app.samples import noise, read, saved, tiff, write
from worker.dataset import Dataset, Metadata


def again(path, extension, header=None, **options):
    """The file that a download of this upload would be."""
    with path.open("rb") as file, contextlib.ExitStack() as opened:
        beside = header and opened.enter_context(header.open("rb"))
        dataset = formats.read(file, Selection(2**30), beside)
    dataset = apply_options("data", dataset, ReadOptions(**options))
    # As a job's record keeps it.
    meta = Metadata.model_validate_json(dataset.meta.model_dump_json())
    (out := path.with_name(f"out.{extension}")).write_bytes(
        write(extension, Dataset(dataset.array, meta))[0]
    )
    return out


SCANNER = np.array([[-1, 0, 0, 10], [0, 1, 0, -20], [0, 0, 2, -30], [0, 0, 0, 1.0]])
ATLAS = np.array([[1.1, -0.3, 0, 5], [0.4, 1.0, 0.1, 6], [0, 0, 2.4, 7], [0, 0, 0, 1]])


@pytest.mark.parametrize("codes", [(1, 4), (1, 0), (0, 2), (0, 0)])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_keeps_both_matrices_and_their_codes(tmp_path, kind, codes):
    image = kind(noise(8, 6, 4, dtype="f4"), None)
    image.set_sform(ATLAS, codes[1])
    image.set_qform(SCANNER, codes[0])
    image.to_filename(path := tmp_path / "in.nii")
    before, after = nibabel.load(path), nibabel.load(again(path, "nii.gz"))
    np.testing.assert_array_equal(after.get_fdata(), before.get_fdata())
    np.testing.assert_allclose(after.affine, before.affine, atol=1e-6)
    np.testing.assert_allclose(after.get_qform(), before.get_qform(), atol=1e-6)
    assert (after.header["qform_code"], after.header["sform_code"]) == codes
    assert after.header.get_zooms() == before.header.get_zooms()


def test_a_nifti_that_an_earlier_release_stored_gains_no_orientation():
    meta = Metadata(axes="ZYX", voxel_size={"Z": 2, "Y": 1, "X": 1}, source_format="nifti")
    image = nibabel.Nifti1Image.from_bytes(write("nii", Dataset(noise(4, 6, 8), meta))[0])
    assert (image.header["qform_code"], image.header["sform_code"]) == (0, 0)
    assert image.header.get_zooms() == (1, 1, 2)


@pytest.mark.parametrize(("unit", "seconds"), [("sec", 1), ("msec", 1e-3), ("unknown", 1)])
def test_nifti_keeps_its_times(tmp_path, unit, seconds):
    image = nibabel.Nifti1Image(noise(8, 6, 6, 3, dtype="f4"), SCANNER)
    image.header.set_zooms((1, 1, 2, 2.5))
    image.header.set_xyzt_units("mm", unit)
    image.header.set_dim_info(0, 1, 2)
    image.header.set_slice_times([0, 1.2, 0.4, 1.6, 0.8, 2.0])
    image.header["toffset"] = 10
    image.to_filename(path := tmp_path / "in.nii")
    assert read(path.read_bytes()).meta.time_step == pytest.approx(2.5 * seconds)
    after = nibabel.load(again(path, "nii")).header
    times = [after.get_zooms()[3], after["toffset"], *after.get_slice_times()]
    expected = np.multiply([2.5, 10, *image.header.get_slice_times()], seconds)
    np.testing.assert_allclose(times, expected, rtol=1e-6)


def test_a_typed_voxel_size_keeps_left_and_right(tmp_path):
    nibabel.Nifti1Image(noise(8, 6, 4), SCANNER).to_filename(path := tmp_path / "in.nii")
    after = nibabel.load(again(path, "nii", voxel_size={"X": 3, "Y": 4, "Z": 5}, unit="mm"))
    assert nibabel.aff2axcodes(after.affine) == ("L", "A", "S")
    assert (after.header.get_zooms(), *after.affine[:3, 3]) == ((3, 4, 5), 10, -20, -30)


@pytest.mark.parametrize("order", [(1, 2, 3), (3, 1, 2)])
def test_a_map_keeps_its_cell_its_box_and_its_symmetry(tmp_path, order):
    density = gemmi.Ccp4Map()
    cell, group = gemmi.UnitCell(48, 40, 32, 90, 110, 90), gemmi.SpaceGroup("P 1 21 1")
    density.grid = gemmi.FloatGrid(noise(24, 20, 16, dtype="f4"), cell, group)
    density.update_ccp4_header()
    box = gemmi.FractionalBox()
    for corner in (0.25, 0.7):
        box.extend(gemmi.Fractional(corner, corner, corner))
    density.set_extent(box)
    for word, axis in enumerate(order, 17):
        density.set_header_i32(word, axis)
    density.write_ccp4_map(str(path := tmp_path / "in.map"))
    out = again(path, "mrc")
    before, after = (gemmi.read_ccp4_map(str(own), setup=True).grid for own in (path, out))
    np.testing.assert_array_equal(after.array, before.array)
    assert (after.unit_cell.parameters, after.spacegroup) == (cell.parameters, group)
    assert mrcfile.validate(out, io.StringIO())


def mrc(path, array, **fields):
    with mrcfile.new(path) as file:
        file.set_data(array)
        file.voxel_size = 1.5
        for name, value in fields.items():
            file.header[name] = value
    return path


@pytest.mark.parametrize(
    ("shape", "fields", "axes"),
    [
        ((5, 8, 8), {"ispg": 0}, "TYX"),
        ((5, 8, 8), {"ispg": 0, "mz": 1}, "TYX"),
        ((8, 8, 8), {"ispg": 0}, "ZYX"),
        ((3, 4, 6, 8), {}, "TZYX"),
    ],
)
def test_mrc_tells_stacks_from_volumes(tmp_path, shape, fields, axes):
    path = mrc(tmp_path / "in.mrc", noise(*shape, dtype="f4"), **fields)
    assert read(path.read_bytes()).meta.axes == axes
    with mrcfile.open(path) as before, mrcfile.open(again(path, "mrc")) as after:
        np.testing.assert_array_equal(after.data, before.data, strict=True)
        assert (after.header.ispg, after.voxel_size) == (before.header.ispg, before.voxel_size)


def test_a_stack_that_the_user_calls_a_volume_comes_back_as_one(tmp_path):
    path = mrc(tmp_path / "in.mrc", noise(5, 8, 8, dtype="f4"), ispg=0)
    with mrcfile.open(again(path, "mrc", axes="ZYX")) as after:
        assert (after.is_volume(), after.voxel_size.item()) == (True, (1.5, 1.5, 1.5))


@pytest.mark.parametrize(("flags", "value"), [(0, 182), (1, -74)])
def test_imod_says_whether_bytes_have_a_sign(tmp_path, flags, value):
    content = bytearray(mrc(tmp_path / "in.mrc", np.full((2, 4, 4), -74, "i1")).read_bytes())
    content[152:160] = np.array([1146047817, flags], "<i4").tobytes()
    assert (read(bytes(content)).array == value).all()


def test_only_the_bad_bits_of_a_rubin_mask_count():
    flags = np.zeros((4, 4), "i4")
    flags[0, :3] = 1 << 5, 1 << 1 | 1 << 5, 1 << 3
    mask = fits.ImageHDU(flags, name="MASK")
    for bit, name in enumerate(["BAD", "SAT", "INTRP", "CR", "EDGE", "DETECTED"]):
        mask.header[f"HIERARCH MP_{name}"] = bit
    units = fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(noise(4, 4), name="IMAGE"), mask])
    formats.read(io.BytesIO(saved(units.writeto)), selection := Selection(2**20))
    assert np.flatnonzero(selection.companions["missing"][1].array).tolist() == [1, 2]


NORTH_UP = Affine(30, 0, 5e5, 0, -30, 4e6)


@pytest.mark.parametrize("layout", ["GTiff", "COG"])
def test_an_internal_mask_comes_back(tmp_path, layout):
    valid = np.full((64, 64), 255, "u1")
    valid[:20, :30] = 0
    place = 64, 64, 3, "EPSG:32611", NORTH_UP, "uint8"
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(tmp_path / "a.tif", "w", "GTiff", *place) as file,
    ):
        file.write(noise(3, 64, 64, dtype="u1"))
        file.write_mask(valid)
    options = {"compress": "DEFLATE", "blocksize": 16} if layout == "COG" else {}
    rasterio.shutil.copy(tmp_path / "a.tif", path := tmp_path / "in.tif", layout, **options)
    with rasterio.open(path) as before, rasterio.open(again(path, "tif")) as after:
        np.testing.assert_array_equal(after.dataset_mask(), valid)
        assert after.read(masked=True).tolist() == before.read(masked=True).tolist()
        assert (after.crs, after.transform) == (before.crs, before.transform)


@pytest.mark.parametrize(
    ("system", "place"),
    [
        ("EPSG:32611", NORTH_UP),
        ("EPSG:32611", Affine(30, 0, 5e5, 0, 30, 4e6)),
        ("EPSG:32611", NORTH_UP @ Affine.rotation(20)),
        ("EPSG:5070", NORTH_UP),
        ("EPSG:4326", Affine(0.01, 0, 140, 0, -0.01, -30)),
    ],
)
def test_an_envi_cube_keeps_its_place_and_its_wavelengths(tmp_path, system, place):
    with rasterio.open(
        path := tmp_path / "a.img", "w", "ENVI", 8, 6, 3, system, place, "int16"
    ) as f:
        f.write(noise(3, 6, 8, dtype="i2"))
    with (header := tmp_path / "a.hdr").open("a") as file:
        file.write("wavelength units = Micrometers\nwavelength = {0.45, 0.55, 0.65}\n")
    with rasterio.open(path) as before, rasterio.open(out := again(path, "tif", header)) as after:
        np.testing.assert_array_equal(after.read(), before.read())
        np.testing.assert_allclose(after.transform, before.transform, atol=1e-9)
        assert after.crs.to_epsg() == before.crs.to_epsg()
        assert after.tags(2) == {"wavelength": "550.0", "wavelength_units": "Nanometers"}
    assert read(out.read_bytes()).meta.wavelengths == (450, 550, 650)


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_picture_is_upright_despite_a_mistyped_tag(kind, orientation):
    def picture(*entries):
        table = b"".join(np.array(entry, "<u2").tobytes() for entry in entries)
        exif = b"Exif\0\0II*\0\x08\0\0\0" + bytes([len(entries), 0]) + table + bytes(4)
        return saved(Image.fromarray(noise(6, 8, 3, dtype="u1")).save, kind, exif=exif)

    turned = (0x112, 3, 1, 0, orientation, 0)
    resolution_as_text = (0x11A, 2, 3, 0, int.from_bytes(b"ab"), 0)
    expected = ImageOps.exif_transpose(Image.open(io.BytesIO(picture(turned))))
    np.testing.assert_array_equal(read(picture(turned, resolution_as_text)).array, expected)


def plate(folder, fields, units="micrometer"):
    axes = [{"name": "z", "type": "space"}]
    axes += [{"name": name, "type": "space", "unit": units} for name in "yx"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 2, 2]}]}
    root = zarr.create_group(folder, zarr_format=2)
    for value, name in enumerate(fields):
        notes = {"multiscales": [{"axes": axes, "datasets": [level]}]}
        root.create_group(name, attributes=notes).create_array("0", data=np.full((2, 4, 4), value))
    return pack(folder, io.BytesIO()).read()


def test_a_plate_lists_its_fields_by_their_wells(tmp_path):
    content = plate(tmp_path, ["A/1/0", "A/2/0", "A/2/1", "B/1/0"])
    with pytest.raises(FormatError, match=r"'A/1/0' \(2, 4, 4\), 'A/2/0'"):
        read(content)
    assert [read(content, key=key).array.max() for key in (1, "A/2/1", "B/1/0")] == [1, 2, 3]
    assert read(content, key=0).meta.voxel_size == {"Y": 2, "X": 2}


def size_in_fiji(content):
    """The voxel in micrometres, from where ImageJ and Bio-Formats look for it."""
    with tifffile.TiffFile(io.BytesIO(content)) as file:
        if file.is_ome:
            pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
            assert {pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "XYZ"} == {"µm"}
            return [pixels.get(f"PhysicalSize{axis}") for axis in "XYZ"]
        assert file.imagej_metadata["unit"] in ("um", r"\u00b5m")
        return [*(1 / n for n in file.pages[0].resolution), file.imagej_metadata.get("spacing")]


@pytest.mark.parametrize("dtype", ["u1", "f4", "f8"])
@pytest.mark.parametrize("axes", ["YX", "ZYX", "CZYX", "TZCYX", "ZYXC", "YXC"])
@pytest.mark.parametrize("unit", ["µm", "um"])
def test_a_typed_voxel_size_is_one_that_fiji_reads(tmp_path, axes, dtype, unit):
    array = noise(*(5, 2, 3, 6, 8)[-len(axes) :], dtype=dtype)
    np.save(path := tmp_path / "in.npy", array)
    steps = {axis: step for axis, step in zip("XYZ", (0.1, 0.2, 0.5), strict=True) if axis in axes}
    content = again(path, "tif", axes=axes, voxel_size=steps, unit=unit).read_bytes()
    assert size_in_fiji(content) == pytest.approx([steps.get(axis) for axis in "XYZ"])
    np.testing.assert_array_equal(tifffile.imread(io.BytesIO(content)), array, strict=True)
    assert read(content).meta.axes == axes


RICH = Metadata(
    axes="TCZYX",
    voxel_size={"Z": 0.5, "Y": 0.25, "X": 0.125},
    unit="µm",
    time_step=1.5,
    channel_names=("DAPI", "GFP"),
    wavelengths=(460, 510),
)


@pytest.mark.parametrize("extension", ["tif", "ome.tif", "fits", "mat", "h5", "zarr.zip", "nii"])
def test_whatever_is_not_said_to_be_lost_comes_back(extension):
    meta = read(write(extension, Dataset(noise(3, 2, 4, 6, 8, dtype="f4"), RICH))[0]).meta
    is_back = {
        "voxel size": meta.micrometres() == pytest.approx(RICH.voxel_size),
        "time step": meta.time_step == RICH.time_step,
        "channel names": meta.channel_names == RICH.channel_names,
        "wavelengths": meta.wavelengths == RICH.wavelengths,
    }
    assert not_kept(RICH, extension) == [name for name, back in is_back.items() if not back]


def test_calibration_cannot_widen_a_file_past_the_limit():
    content = tiff(noise(40, 50, dtype="u1"), imagej=True, metadata={"cf": 0, "c0": 1, "c1": 2})
    assert read(content, max_bytes=8000).array.nbytes == 8000
    with pytest.raises(FormatError, match="8,000 bytes, and the limit is 7,999"):
        read(content, max_bytes=7999)
