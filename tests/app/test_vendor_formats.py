"""The barest CZI and LIF files, built byte by byte, and read in the sandbox as an upload is."""

import contextlib
import io
import struct
import tempfile
from types import SimpleNamespace

import imagecodecs
import nd2
import numpy as np
import pytest

from app import formats
from app.formats import FormatError, Selection
from app.formats.sandbox import Sandbox
from tests.app.samples import noise


@pytest.fixture(scope="module")
def read():
    def run(content, key=None, max_bytes=2**20):
        with tempfile.TemporaryFile() as file:
            file.write(content)
            return sandbox.read(file, Selection(max_bytes, key), None)

    with contextlib.closing(Sandbox()) as sandbox:
        yield run


def segment(kind, body):
    return struct.pack("<16sqq", kind, len(body), len(body)) + body


PACKINGS = {
    0: lambda pixels: pixels.tobytes(),
    1: lambda pixels: imagecodecs.jpeg8_encode(pixels[..., ::-1].copy(), lossless=True),
    2: lambda pixels: imagecodecs.lzw_encode(pixels.tobytes()),
    6: lambda p: b"\3\1\1" + imagecodecs.zstd_encode(p.view("u1").reshape(-1, 2).T.tobytes()),
}


def czi(tiles, apart=b"S"):
    """Each tile is its index along the axis `apart`, its left edge, its pixels and its packing."""
    start, blocks, entries = 32 + 512, b"", b""
    for index, left, pixels, packing in tiles:
        sizes = [(b"X", left, pixels.shape[1]), (b"Y", 0, len(pixels)), (apart, index, 1)]
        kind, place = pixels.itemsize - 1 + 3 * (pixels.ndim == 3), start + len(blocks)
        entry = struct.pack("<2siqiiBB4si", b"DV", kind, place, 0, packing, 0, 0, b"", 3)
        entry += b"".join(struct.pack("<4siifi", axis, first, n, 0, n) for axis, first, n in sizes)
        data = PACKINGS[packing](pixels)
        blocks += segment(
            b"ZISRAWSUBBLOCK",
            (struct.pack("<iiq", 0, 0, len(data)) + entry).ljust(256, b"\0") + data,
        )
        entries += entry
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(tiles)) + entries)
    scaling = '<Scaling><Items><Distance Id="X"><Value>2e-7</Value></Distance></Items></Scaling>'
    xml = f"<ImageDocument><Metadata>{scaling}</Metadata></ImageDocument>".encode()
    places = start + len(blocks), start + len(blocks) + len(directory)
    header = struct.pack("<iiii16s16siqqiq", 1, 0, 0, 0, b"", b"", 0, *places, 0, 0).ljust(
        512, b"\0"
    )
    notes = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml)
    return segment(b"ZISRAWFILE", header) + blocks + directory + notes


def test_a_czi_scene_is_put_together_from_its_tiles(read):
    first, left, right = noise(3, 6, 8)
    content = czi([(0, 0, first, 0), (1, 100, left, 6), (1, 108, right, 2)])
    with pytest.raises(FormatError, match=r"'0' \(6, 8\), '1' \(6, 16\)"):
        read(content)
    scene = read(content, key=1)
    np.testing.assert_array_equal(scene.array, np.hstack([left, right]))
    assert scene.meta.micrometres() == pytest.approx({"X": 0.2})
    with pytest.raises(FormatError, match="the limit is 100"):
        read(content, key=1, max_bytes=100)


@pytest.mark.parametrize("packing", [0, 1, 2], ids=["plain", "JPEG", "LZW"])
def test_a_czi_in_colour_has_red_first(read, packing):
    picture = noise(6, 8, 3, dtype="u1")
    np.testing.assert_array_equal(read(czi([(0, 0, picture[..., ::-1], packing)])).array, picture)


def test_a_grey_channel_beside_a_coloured_one_stays_one_channel(read):
    picture, grey = noise(6, 8, 3, dtype="u1"), noise(6, 8)
    image = read(czi([(0, 0, picture[..., ::-1], 0), (1, 0, grey, 0)], apart=b"C"))
    np.testing.assert_array_equal(image.array, [*np.moveaxis(picture, -1, 0), grey])
    assert image.meta.axes == "CYX"


@pytest.mark.parametrize(("second_pace", "notes"), [(500, []), (4000, ["not_kept"])])
def test_an_nd2_in_colour_with_phases_in_time(monkeypatch, second_pace, notes):
    """Nothing free writes ND2, so this gives the reader what the library would make of one."""
    film = noise(5, 6, 8, 3, dtype="u1")
    phases = [
        nd2.structures.Period(0, pace, 0, nd2.structures.PeriodDiff(), count)
        for pace, count in [(500, 3), (second_pace, 2)]
    ]
    opened = SimpleNamespace(
        sizes=dict(zip("TYXS", film.shape, strict=True)),
        dtype=film.dtype,
        asarray=lambda _: film[..., ::-1],
        metadata=None,
        voxel_size=lambda: (1, 1, 1),
        experiment=[nd2.structures.NETimeLoop(5, 0, nd2.structures.NETimeLoopParams(phases))],
    )
    monkeypatch.setattr(nd2, "ND2File", lambda _: contextlib.nullcontext(opened))
    image = formats.read(io.BytesIO(b"\xda\xce\xbe\x0a"), selection := Selection(2**20))
    np.testing.assert_array_equal(image.array, film)
    assert (image.meta.time_step, [note.code for note in selection.notes]) == (0.5, notes)


def test_a_lif_stack_has_its_voxel_size(read):
    def text(words):
        return b"\x2a" + struct.pack("<I", len(words)) + words.encode("utf-16-le")

    def block(body):
        return struct.pack("<II", 0x70, len(body)) + body

    stack = noise(3, 6, 8, dtype="u1")
    axes = "".join(
        f'<DimensionDescription DimID="{axis}" NumberOfElements="{n}" Origin="0" Unit="m" '
        f'Length="{(n - 1) * step}" BitInc="0" BytesInc="{stride}"/>'
        for axis, n, step, stride in [(1, 8, 1e-7, 1), (2, 6, 1e-7, 8), (3, 3, 5e-7, 48)]
    )
    channel = (
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="8" NameOfMeasuredQuantity="" '
        'Min="0" Max="255" Unit="" LUTName="Red" IsLUTInverted="0" BytesInc="0" BitInc="0"/>'
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="root"><Children><Element Name="cells">'
        f"<Data><Image><ImageDescription><Channels>{channel}</Channels>"
        f"<Dimensions>{axes}</Dimensions></ImageDescription></Image></Data>"
        '<Memory Size="144" MemoryBlockID="MemBlock_1"/></Element></Children></Element>'
        "</LMSDataContainerHeader>"
    )
    memory = block(b"\x2a" + struct.pack("<Q", stack.nbytes) + text("MemBlock_1"))
    image = read(block(text(xml)) + memory + stack.tobytes())
    np.testing.assert_array_equal(image.array, stack)
    assert (image.meta.axes, image.meta.channel_colours) == ("ZYX", ("#ff0000",))
    assert image.meta.micrometres() == pytest.approx({"Z": 0.5, "Y": 0.1, "X": 0.1})
