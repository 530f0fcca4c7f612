"""What a file says of its values is applied, and what it says of its place and look is kept."""

import base64
import gzip
import io
import struct
import zlib

import h5py
import hdf5plugin
import numpy as np
import pytest
import rasterio
import tifffile
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from PIL import Image, ImageOps
from scipy import io as scipy_io

from app import formats
from app.formats import FormatError, Selection
from tests.app.samples import hdf5, noise, read, saved, tiff, write
from worker.dataset import Dataset, Metadata

X = 400 + 4.7 * np.arange(12)
Y = np.array([3.0, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8])


def noted(content, header=None, **options):
    selection = Selection(2**30, **options)
    dataset = formats.read(io.BytesIO(content), selection, header and io.BytesIO(header))
    return dataset, {note.code for note in selection.notes}, selection.companions


def table(heading, *columns):
    rows = (",".join(map(repr, row)) for row in np.transpose(columns).tolist())
    return "\n".join([heading, *rows]).strip().encode()


@pytest.mark.parametrize("name", ["", "x", "cm-1", "2theta", "m/z", "Distance_(pixels)"])
def test_a_spectrum_is_a_signal_with_its_axis(name):
    spectrum, _, _ = noted(table(name and f"{name},counts", X, Y), is_image=True)
    np.testing.assert_array_equal(spectrum.array, Y)
    assert write("csv", spectrum)[0].strip() == table(name and f"{name},counts", X, Y)


def test_the_axis_may_come_last_and_have_a_gap():
    spectrum = noted(table("counts,x", Y, np.where(Y == 9, np.nan, X)), is_image=True)[0]
    np.testing.assert_array_equal(spectrum.array, Y)
    assert write("csv", spectrum)[0].startswith(b"x,counts\n400.0,3.0\n")


def test_columns_beside_an_axis_are_separate_signals_but_a_matrix_stays_whole():
    content = table("x,=first,second", X, Y, -Y)
    signals = noted(content, is_image=True)[0]
    assert (signals.meta.axes, signals.meta.channel_names) == ("XC", ("=first", "second"))
    assert write("csv", signals)[0].startswith(b"x,'=first,second\n")
    assert noted(content)[0].array.shape == (12, 3)


def test_what_is_doubtful_or_empty_in_a_table_is_named():
    assert "decimal_guessed" in noted(b"2.002,721\n15,33\n")[1]
    assert "column_dropped" in noted(b"1.5,2,\n3,4,\n")[1]
    with pytest.raises(FormatError, match="spectrum 'road' is empty"):
        noted(b"tree,road,water\n0.1,,0.3\n0.2,,0.5\n", role="basis")
    with pytest.raises(FormatError, match="a header, but no row of numbers"):
        noted(b"wavelength,flux\n")


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_an_inverting_table_in_imagej_leaves_the_values(dtype):
    mask = np.zeros((4, 4), dtype)
    mask[1, 2] = 100
    content = tiff(mask, photometric="miniswhite", description="ImageJ=1.54f\n", metadata=None)
    np.testing.assert_array_equal(read(content).array, mask)


def test_steps_that_a_tiff_leaves_out_or_only_prints():
    stack = tiff(
        noise(3, 8, 8), imagej=True, resolution=(10, 10), metadata={"axes": "ZYX", "unit": "um"}
    )
    assert read(stack).meta.voxel_size == {"X": 0.1, "Y": 0.1, "Z": 1}
    printed = tiff(noise(8, 8), resolution=(28.35, 28.35), resolutionunit="centimeter")
    assert not read(printed).meta.voxel_size


def ome_xml(*images, own=""):
    namespace = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    pixels = 'DimensionOrder="XYCZT" Type="uint8" SizeX="8" SizeY="8" SizeZ="2" SizeC="1" SizeT="1"'
    channel = '<Channel SamplesPerPixel="1"/>'
    body = "".join(
        f'<Image ID="Image:{n}"><Pixels {pixels}>{channel}{data}</Pixels></Image>'
        for n, data in enumerate(images)
    )
    return f'<?xml version="1.0"?><OME xmlns="{namespace}" UUID="{own}">{body}</OME>'


def test_an_ome_palette_image_keeps_its_values():
    values, colours = noise(2, 8, 8, dtype="u1"), noise(3, 256)
    content = tiff(values, colormap=colours, description=ome_xml("<TiffData/>"), metadata=None)
    np.testing.assert_array_equal(read(content).array, values)


@pytest.mark.parametrize("position", [0, 1])
def test_the_file_of_one_stage_position_gives_its_own_stack(position):
    parts = [
        f'<TiffData PlaneCount="2"><UUID FileName="{n}.tif">urn:uuid:{n}</UUID></TiffData>'
        for n in (0, 1)
    ]
    values, xml = noise(2, 8, 8, dtype="u1"), ome_xml(*parts, own=f"urn:uuid:{position}")
    stack = read(tiff(values, description=xml, metadata=None, photometric="minisblack"))
    np.testing.assert_array_equal(stack.array, values)
    assert stack.meta.axes == "ZYX"


def test_a_raw_mosaic_is_refused():
    with pytest.raises(FormatError, match="still a mosaic"):
        read(tiff(noise(8, 8), photometric="cfa"))


def test_names_colours_and_timing_go_round():
    movie, names = noise(3, 2, 8, 8), ("DAPI", "m<Cherry>")
    notes = {
        "axes": "TCYX",
        "TimeIncrement": 2.5,
        "Channel": {"Name": names, "Color": [65535, -16776961]},
    }
    first = read(tiff(movie, ome=True, metadata=notes))
    for extension, source in [("tif", "ome"), ("tif", "tiff"), ("h5", "ome"), ("zarr.zip", "ome")]:
        meta = read(write(extension, first.described(source_format=source))[0]).meta
        assert (meta.channel_names, meta.channel_colours, meta.time_step) == (
            names,
            ("#0000ff", "#ff0000"),
            2.5,
        )

    tables = list(noise(2, 3, 256, dtype="u1"))
    fiji = read(
        tiff(movie, imagej=True, metadata={"axes": "TCYX", "finterval": 2.5, "LUTs": tables})
    )
    with tifffile.TiffFile(io.BytesIO(write("tif", fiji)[0])) as file:
        assert (file.imagej_metadata["finterval"], file.imagej_metadata["mode"]) == (
            2.5,
            "composite",
        )
        np.testing.assert_array_equal(file.imagej_metadata["LUTs"], tables)


def opened(content):
    return rasterio.MemoryFile(content)


@pytest.mark.parametrize("interleave", ["band", "pixel"])
def test_a_geotiff_keeps_its_place_bands_and_gaps(interleave):
    stored, place = noise(4, 6, 8), rasterio.Affine(30, 0, 5e5, 0, -30, 41e5)
    stored[:, 0, 0] = 0
    with rasterio.MemoryFile() as memory:
        with memory.open(
            "GTiff", 8, 6, 4, "EPSG:32611", place, "uint16", 0, interleave=interleave
        ) as file:
            file.write(stored)
            file.scales, file.offsets, file.descriptions = [2e-5] * 4, [-0.2] * 4, list("ab<é")
        scene = read(memory.read())
    with opened(write("tif", scene)[0]) as memory, memory.open() as file:
        assert (file.crs.to_epsg(), file.transform, file.descriptions) == (
            32611,
            place,
            tuple("ab<é"),
        )
        values = file.read(masked=True)
    np.testing.assert_array_equal(values.mask, stored == 0)
    np.testing.assert_allclose(values, np.ma.masked_equal(stored, 0) * 2e-5 - 0.2, atol=1e-6)


def envi_header(*lines):
    return "\n".join(
        [
            "ENVI",
            "samples = 8",
            "lines = 6",
            "bands = 3",
            "data type = 4",
            "interleave = bsq",
            *lines,
        ]
    ).encode()


@pytest.mark.parametrize(
    "place",
    [
        "UTM, 1, 1, 500000, 4100000, 30, 20, 11, North, WGS-84, units=Meters",
        "UTM, 1, 1, 500000, 4100000, 17, 17, 33, South, WGS-84, rotation=12",
        "Geographic Lat/Lon, 1.5, 1.5, -117, 37, 0.001, 0.001, WGS-84",
    ],
)
def test_an_envi_cube_lies_where_gdal_puts_it(place, tmp_path):
    cube = noise(3, 6, 8, dtype="f4")
    cube[:, 0, 0] = np.finfo("f4").min
    header = envi_header(f"map info = {{{place}}}", "data ignore value = -3.40282e+38")
    (tmp_path / "a.img").write_bytes(cube.tobytes())
    (tmp_path / "a.hdr").write_bytes(header)
    result = write("tif", noted(gzip.compress(cube.tobytes()), header)[0])[0]
    with (
        rasterio.open(tmp_path / "a.img") as source,
        opened(result) as memory,
        memory.open() as file,
    ):
        assert file.transform.almost_equals(source.transform)
        assert file.crs.to_epsg() == (source.crs.to_epsg() or 4326)
        assert file.read(masked=True).mask.sum() == 3


def test_envi_gains_its_scale_factor_and_bad_bands_are_applied():
    cube = noise(3, 6, 8, dtype="f4")
    lines = "data gain values = {1, 2, 3}", "reflectance scale factor = 100", "bbl = {1, 0, 1}"
    expected = cube * np.reshape([0.01, np.nan, 0.03], (3, 1, 1))
    np.testing.assert_allclose(
        noted(cube.tobytes(), envi_header(*lines))[0].array, expected, rtol=1e-6
    )


@pytest.mark.parametrize(
    ("cards", "bad"),
    [
        ({}, [0, 1, 1, 1]),
        ({"TELESCOP": "JWST"}, [0, 1, 0, 0]),
        ({"TELESCOP": "HST", "INSTRUME": "ACS"}, [0, 1, 0, 1]),
    ],
)
def test_each_fits_extension_serves_in_its_role(cards, bad):
    units = [
        fits.PrimaryHDU(header=fits.Header(cards)),
        fits.ImageHDU(np.ones((1, 4)), name="SCI"),
        fits.ImageHDU(np.full((1, 4), 9.0), name="VAR"),
        fits.ImageHDU(np.array([[0, 1, 64, 4096]], "u2"), name="DQ"),
    ]
    content = saved(fits.HDUList(units).writeto)
    offered = noted(content)[2]
    for role, expected in {"sigma_map": [3] * 4, "missing": bad}.items():
        assert (
            offered[role][1].array.tolist()
            == noted(content, role=role)[0].array.tolist()
            == [expected]
        )


def test_a_wcs_keeps_its_tables_and_inherits_only_when_it_may():
    wcs = WCS(naxis=2)
    wcs.det2im1 = DistortionLookupTable(noise(4, 4, dtype="f4") / 1e5, (1, 1), (1, 1), (3, 3))
    first, *tables = wcs.to_fits()
    image = fits.ImageHDU(noise(8, 8), first.header, "SCI")
    image.header["INHERIT"] = False
    units = [fits.PrimaryHDU(header=fits.Header({"OBSERVER": "other"})), image, *tables]
    with fits.open(
        io.BytesIO(write("fits", read(saved(fits.HDUList(units).writeto)))[0])
    ) as result:
        assert "OBSERVER" not in result[0].header
        places = [[3.0, 5.0]]
        np.testing.assert_allclose(
            WCS(result[0].header, result, fix=False).all_pix2world(places, 0),
            wcs.all_pix2world(places, 0),
        )


def test_signed_bytes_in_fits_with_blanks():
    unit = fits.PrimaryHDU(np.array([[-128, -3, 127]], "i1"))
    unit.header["BLANK"] = 0
    np.testing.assert_array_equal(read(saved(unit.writeto)).array, [[np.nan, -3, 127]])


def test_a_mat_file_with_an_object_gives_its_arrays():
    def element(kind, payload):
        return struct.pack("<II", kind, len(payload)) + payload + bytes(-len(payload) % 8)

    words = b"".join(element(1, word) for word in (b"label", b"MCOS", b"string"))
    numbers = saved(scipy_io.savemat, {"a": noise(5, 6)})
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + words + numbers[128:])
    packed = zlib.compress(opaque)
    content = numbers[:128] + struct.pack("<II", 15, len(packed)) + packed + numbers[128:]
    np.testing.assert_array_equal(read(content).array, noise(5, 6))


def test_an_array_of_structs_in_mat_7_3():
    def fill(root):
        frames = [root.create_dataset(f"#refs#/{n}", data=noise(4, 3) + n) for n in (1, 2)]
        for frame in frames:
            frame.attrs["MATLAB_class"] = np.bytes_("uint16")
        root.create_group("scan").attrs["MATLAB_class"] = np.bytes_("struct")
        root["scan"].create_dataset(
            "image", data=[[frame.ref] for frame in frames], dtype=h5py.ref_dtype
        )

    content = b"MATLAB 7.3".ljust(124) + b"\0\2IM" + hdf5(fill, userblock_size=512)[128:]
    np.testing.assert_array_equal(read(content, key="scan(2).image").array, noise(4, 3).T + 2)


@pytest.mark.parametrize(
    ("field", "text", "value"), [("real", "1.5D+03", 1500), ("integer", "1e3", 1000)]
)
def test_matrix_market_exponents(field, text, value):
    content = f"%%MatrixMarket matrix array {field} general\n2 1\n{text}\n2\n".encode()
    assert read(content).array.tolist() == [[value], [2]]


def test_the_cf_conventions_soft_links_and_zstandard():
    def fill(root):
        values = np.array([[20000, 40000, 65535, 64537, 64000]], "u2").view("i2")
        node = root.create_dataset("scan/raw", data=values, **hdf5plugin.Zstd())
        node.attrs.update(_FillValue=np.int16(-1), missing_value=np.int16(-999), _Unsigned="true")
        node.attrs["valid_max"] = np.uint16(60000).view("i2")
        root["other"], root["entry"], root["loop"] = (
            noise(9, 9),
            h5py.SoftLink("/scan"),
            h5py.SoftLink("/loop"),
        )

    np.testing.assert_array_equal(
        read(hdf5(fill), key="entry/raw").array, [[20000, 40000, *[np.nan] * 3]]
    )
    with pytest.raises(FormatError, match="no array of numbers 'loop'"):
        read(hdf5(fill), key="loop")


def test_no_channel_becomes_transparency():
    two = Dataset(noise(2, 4, 4, dtype="u1"), Metadata(axes="CYX", source_dtype="uint8"))
    with Image.open(io.BytesIO(write("png", two)[0])) as picture:
        np.testing.assert_array_equal(np.moveaxis(np.asarray(picture), -1, 0), two.array[[1, 0, 1]])
    with pytest.raises(FormatError, match="up to three channels"):
        write("png", Dataset(noise(4, 4, 4), two.meta))


def test_a_colour_profile_survives_a_change_of_format():
    picture = read(
        saved(Image.fromarray(noise(8, 8, 3, dtype="u1")).save, "JPEG", icc_profile=b"any" * 50)
    )
    for extension in ("png", "tif", "webp"):
        assert base64.b64decode(read(write(extension, picture)[0]).meta.icc_profile) == b"any" * 50


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_png_is_turned_as_pillow_turns_it(orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    content = saved(Image.fromarray(noise(4, 6, dtype="u1")).save, "PNG", exif=exif)
    np.testing.assert_array_equal(
        read(content).array, ImageOps.exif_transpose(Image.open(io.BytesIO(content)))
    )


def test_ome_tiff_is_written_with_every_name_whatever_the_order():
    maps = Dataset(noise(6, 8, 3, dtype="f4"), Metadata(axes="YXC", channel_names=("a", "b", "c")))
    meta = read(write("ome.tif", maps)[0]).meta
    assert (meta.source_format, meta.axes, meta.channel_names) == ("ome", "CYX", ("a", "b", "c"))
