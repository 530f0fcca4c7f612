"""The barest CZI and LIF files, built byte by byte, and read in the sandbox as an upload is."""

import contextlib
import struct
import tempfile

import imagecodecs
import numpy as np
import pytest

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


def czi(tiles):
    """Each tile is its scene, its left edge, its pixels, and whether Zstandard packs them."""
    start, blocks, entries = 32 + 512, b"", b""
    for scene, left, pixels, is_packed in tiles:
        sizes = [(b"X", left, pixels.shape[1]), (b"Y", 0, len(pixels)), (b"S", scene, 1)]
        entry = struct.pack(
            "<2siqiiBB4si", b"DV", 1, start + len(blocks), 0, 6 * is_packed, 0, 0, b"", 3
        )
        entry += b"".join(struct.pack("<4siifi", axis, first, n, 0, n) for axis, first, n in sizes)
        low_then_high = pixels.view("u1").reshape(-1, 2).T.tobytes()
        data = b"\3\1\1" + imagecodecs.zstd_encode(low_then_high) if is_packed else pixels.tobytes()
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
    content = czi([(0, 0, first, False), (1, 100, left, True), (1, 108, right, False)])
    with pytest.raises(FormatError, match=r"'0' \(6, 8\), '1' \(6, 16\)"):
        read(content)
    scene = read(content, key=1)
    np.testing.assert_array_equal(scene.array, np.hstack([left, right]))
    assert scene.meta.micrometres() == pytest.approx({"X": 0.2})
    with pytest.raises(FormatError, match="the limit is 100"):
        read(content, key=1, max_bytes=100)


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
