"""TIFFs laid out as Zeiss's LSM, Micro-Manager and Prairie View write them."""

import io
import itertools
import zipfile

import numpy as np
import pytest
import tifffile

from app import formats
from app.formats import FormatError, Selection
from tests.app.samples import noise, read, tiff


def lsm(stack):
    """Each plane has a palette of 256 greens, whatever its depth, and then a thumbnail."""
    notes = np.zeros(1, tifffile.TIFF.CZ_LSMINFO)
    notes[["MagicNumber", "StructureSize"]] = 0x0400494C, notes.nbytes
    notes[[f"Dimension{name}" for name in ("Z", "Y", "X", "Channels", "Time")]] = *stack.shape, 1, 1
    notes[[f"VoxelSize{axis}" for axis in "ZYX"]] = 5e-7, 2e-7, 1e-7
    greens = np.zeros((3, 256), int)
    greens[1] = 257 * np.arange(256)
    # The library writes no such palette, so it goes under the next number at first.
    tags = [(34412, "B", notes.nbytes, notes.tobytes()), (321, "H", 768, greens.ravel().tolist())]
    with tifffile.TiffWriter(file := io.BytesIO()) as writer:
        for plane in stack:
            writer.write(plane, metadata=None, extratags=tags)
            writer.write(noise(4, 4, 3, dtype="u1"), subfiletype=1, metadata=None)
    grey, indexed = (np.array([262, 3, 1, 0, kind], "<u2").tobytes() for kind in (1, 3))
    spare, palette = (np.array([code, 3, 768], "<u2").tobytes() for code in (321, 320))
    return file.getvalue().replace(grey, indexed).replace(spare, palette)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_an_lsm_has_its_values_and_its_voxel(dtype):
    image = read(lsm(stack := noise(3, 6, 8, dtype=dtype)))
    np.testing.assert_array_equal(image.array, stack, strict=True)
    assert (image.meta.axes, image.meta.micrometres()) == ("ZYX", {"Z": 0.5, "Y": 0.2, "X": 0.1})


def header(images, own=""):
    """For each image: its sizes, and for each plane its attributes and the name of its file."""
    text = ""
    for number, (sizes, planes) in enumerate(images):
        text += f'<Image ID="Image:{number}"><Pixels DimensionOrder="XYCZT" Type="uint16" {sizes} '
        text += 'SizeX="8" SizeY="6" PhysicalSizeX="0.5" PhysicalSizeY="0.5" PhysicalSizeZ="2">'
        for place, name in planes:
            text += f'<TiffData {place}><UUID FileName="{name}">urn:{name}</UUID></TiffData>'
        text += "</Pixels></Image>"
    space = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{space}"{own}>{text}</OME>'


def test_two_stage_positions_in_one_file_are_told_apart():
    planes, sizes = noise(5, 2, 6, 8), 'SizeC="1" SizeZ="1" SizeT="5"'
    places = [[(f'FirstT="{t}" IFD="{2 * t + p}"', "a.ome.tif") for t in range(5)] for p in (0, 1)]
    xml = header([(sizes, own) for own in places])
    content = tiff(planes.reshape(10, 6, 8), description=xml, metadata=None)
    with pytest.raises(FormatError, match=r"0: \(5, 6, 8\), 1: \(5, 6, 8\)"):
        read(content)
    np.testing.assert_array_equal(read(content, key=1).array, planes[:, 1])


@pytest.mark.parametrize("stack", [None, "Z"])
def test_a_file_for_each_plane_is_put_together_by_the_header(stack):
    planes = noise(2, 3, 6, 8)
    names = {(c, z): f"scan_Ch{c}_{z}.ome.tif" for c, z in itertools.product(range(2), range(3))}
    places = [(f'FirstC="{c}" FirstZ="{z}" IFD="0"', name) for (c, z), name in names.items()]

    def plane(place):
        xml = header([('SizeC="2" SizeZ="3" SizeT="1"', places)], f' UUID="urn:{names[place]}"')
        return tiff(planes[place], description=xml, metadata=None)

    def read_folder(wanted):
        with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
            for place in wanted:
                archive.writestr(f"scan/{names[place]}", plane(place))
        return formats.read(file, Selection(2**20, stack=stack))

    image = read_folder(names)
    np.testing.assert_array_equal(image.array, planes)
    assert (image.meta.axes, image.meta.voxel_size) == ("CZYX", {"Z": 2, "Y": 0.5, "X": 0.5})
    with pytest.raises(FormatError, match=r"'scan_Ch1_2\.ome\.tif', which is not in the folder"):
        read_folder(list(names)[:-1])
    with pytest.raises(FormatError, match="one of several files"):
        read(plane((0, 0)))
