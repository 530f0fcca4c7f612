"""Each parser as a function of bytes that hides only the parser's own refusal, with its seeds."""

import asyncio
import contextlib
import io
import itertools
import json
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from fastapi import Request

from app.api.errors import response_to
from app.documents.problems import Problem
from app.formats import FormatError, Selection, TableHints, envi, jcamp, table
from app.inputs.reading import apply_options, parse_options
from app.inputs.receiving import receive_submission
from worker.dataset import Dataset, Metadata
from worker.settings import Settings

LIMIT = 1 << 20
_USES = [{}, {"is_image": True}, {"role": "basis"}, {"role": "psf"}]
_HINTS = [
    TableHints(),
    *(TableHints(delimiter=delimiter) for delimiter in "\t ,;:|"),
    *(
        TableHints(*hints)
        for hints in itertools.product([None, ","], ".,", [None, 1], [None, 0, 2])
    ),
    TableHints(skip_rows=0),
]
_SETTINGS = Settings(max_upload_bytes=LIMIT, max_decoded_bytes=LIMIT, max_parts=8)
_LOOP = asyncio.Runner()
_DATASETS = [
    Dataset(np.arange(math.prod(shape)).reshape(shape).astype(dtype), meta)
    for dtype in ("?", "u1", "i8", "f2", "f4", "c16")
    for shape, meta in [
        ((12,), Metadata()),
        ((3, 4), Metadata(axes="YX", voxel_size={"X": 1, "Y": 2}, unit="nm")),
        ((2, 2, 3), Metadata(axes="YXC", colour=True, channel_names=("r", "g", "b"))),
    ]
]


class Target(NamedTuple):
    """A parser. It takes a number from 0 to 255, which picks its circumstances, and its input."""

    parse: Callable[[int, bytes], None]
    seeds: list[str]
    words: list[str]


def read_table(choice: int, content: bytes) -> None:
    hints, use = divmod(choice, len(_USES))
    hints = _HINTS[hints] if hints < len(_HINTS) else TableHints()
    with contextlib.suppress(FormatError):
        table.READER.matches(content[:4096])
        table.read(io.BytesIO(content), Selection(LIMIT, table=hints, **_USES[use]))


def read_envi(choice: int, header: bytes) -> None:
    size, use = divmod(choice, len(_USES))
    samples = bytes(range([0, 6, 12, 24, 48, 96, 192, 28][size % 8]))
    with contextlib.suppress(FormatError):
        envi.READER.matches(header[:4096])
        envi.is_compressed(io.BytesIO(samples), io.BytesIO(header))
        envi.read(io.BytesIO(samples), io.BytesIO(header), Selection(LIMIT, **_USES[use]))


def read_jcamp(choice: int, content: bytes) -> None:
    with contextlib.suppress(FormatError):
        jcamp.READER.matches(content[:4096])
        jcamp.read(io.BytesIO(content), Selection(LIMIT, **_USES[choice % len(_USES)]))


def receive_multipart(choice: int, content: bytes) -> None:
    """The first line continues the Content-Type header, and the rest is the body."""
    parameters, _, body = content.partition(b"\r\n")
    step = max(choice + 1, len(body) // 16)
    chunks = (body[start : start + step] for start in range(0, len(body), step))

    async def receive():
        chunk = next(chunks, b"")
        return {"type": "http.request", "body": chunk, "more_body": bool(chunk)}

    async def submit():
        # An HTTP server lets no longer header through.
        headers = [(b"content-type", b"multipart/form-data;" + parameters[: 1 << 16])]
        request = Request({"type": "http", "headers": headers}, receive)
        async with receive_submission(request, _SETTINGS, sandbox=None) as parse:
            parse().fingerprint("mm-mg")

    try:
        _LOOP.run(submit())
    except Problem as problem:
        response_to(problem)


def use_options(choice: int, content: bytes) -> None:
    try:
        given = json.loads(content)
    except (ValueError, RecursionError):
        return
    try:
        options = parse_options("data", given)
        options.selection("data", _SETTINGS)
        dataset = apply_options("data", _DATASETS[choice % len(_DATASETS)], options)
    except Problem as problem:
        response_to(problem)
    else:
        # The job's record must be able to hold the result.
        Metadata.model_validate_json(dataset.meta.model_dump_json())


def _form(*parts: tuple[str, str]) -> str:
    lines = (f"--b\r\nContent-Disposition: form-data; {head}\r\n\r\n{text}" for head, text in parts)
    return "\r\n".join(["boundary=b; charset=utf-8", *lines, "--b--\r\n"])


_HEADER = "ENVI\nsamples = 2\nlines = 2\nbands = 3\ndata type = 2\ninterleave = bil\n"
_BLOCK = "##TITLE=a\n##JCAMP-DX=4.24\n##XUNITS=NANOMETERS\n##FIRSTX=9\n##YFACTOR=.5\n"
_EXTREMES = ["nan", "inf", "-inf", "1e308", "-1e308", "1e-320", "0", "999999999999999", "²", "٣"]

TARGETS = {
    "table": Target(
        read_table,
        [
            "1.5,-2,1300.25\n4,,6e-3",
            "sep=;\r\n1,5;-2;1.300,25\r\n4;#N/A;0,006\r\n",
            '# made in May\n1.5 -2 "3" # first\n% 1 2 3\n4 nan (1+2j)',
            'Run 7,,\n,,\nname,"two\nlines",b\nfirst,1.5,2\nsecond,4,5\nTotal,5.5,7\n',
            "wavelength (nm)\tgrass\tsoil\n400\t.1\t.2\n410\t.2\t.3\n420\t.3\t.1\n",
            ",0,1\n0,1.5,2.5\n1,3.5,4.5\n",
            "TITLE\tglass\nXYDATA\n"
            + "".join(f"{n}\t.{n}\n" for n in range(12))
            + "\n[More]\na\t1",
            "x,y\n" + "".join(f"{400 + row},{row % 3}.5\n" for row in range(9)),
        ],
        [*_EXTREMES, "true", "1j", "#DIV/0!", "time", "index", "\ufeff", "\xa0", "\x1c", '""'],
    ),
    "envi": Target(
        read_envi,
        [
            _HEADER + "byte order = 1\nheader offset = 0\nfile compression = 0\n",
            _HEADER + "bbl = {1, 0,\n1}\nband names = {a, b, c}\ndata ignore value = 0\n",
            _HEADER + "data gain values = {1,2,3}\ndata offset values = {0,1,2}\n",
            _HEADER + "reflectance scale factor = 100\n; a comment\n",
            _HEADER + "map info = {UTM, 1, 1, 5e5, 4e6, 30, 30, 11, North, WGS-84, rotation=9}\n",
            _HEADER + "map info = {Geographic, 1, 1, 5, 4, .1, .1, units=deg}\n"
            'coordinate system string = {GEOGCS["a",AUTHORITY["EPSG","4326"]]}\n',
        ],
        [*_EXTREMES, "bsq", "bip"],
    ),
    "jcamp": Target(
        read_jcamp,
        [
            _BLOCK + "##LASTX=5\n##NPOINTS=5\n##XYDATA=(X++(Y..Y))\n9 1 2.0E1 ?\n6-4+5\n##END=",
            _BLOCK + "##DELTAX=2\n##XYDATA=(X++(Y..Y))\n9A0J0U\n15D0%Tm5 $$ note\n##END=",
            _BLOCK + "##XFACTOR=2\n##XYPOINTS=(XY..XY)\n1, 2; 3, 4\n##END=",
        ],
        [*_EXTREMES, "s999999", "##PEAK TABLE=", "##TITLE=", "@", "%"],
    ),
    "multipart": Target(
        receive_multipart,
        [
            _form(('name="data"; filename="a.csv"', "1,2"), ('name="params"', '{"sigma": 4}')),
            _form(('name="data"; filename="a"', "1"), ('name="data_header"; filename="b"', "E")),
            _form(("name=psf", "job:1/psf"), ("name=psf", ""), ("name=read; filename=r", "{}")),
            _form(("name*=utf-8''d%61ta; filename=\"C:\\a\"\r\nContent-Type: text/plain", "1")),
        ],
        ["utf-16", "utf-7", "idna", "punycode", "hex", "undefined", "*0*=", "\\ud800", "NaN", "[["],
    ),
    "options": Target(
        use_options,
        [
            '{"axes": "yx", "scale": 0.5, "nodata": 3}',
            '{"shape": [2, 2], "order": "F", "axes": "CYX"}',
            '{"shape": [1, 3, 4], "voxel_size": {"X": 0.1, "Z": 3}, "unit": "nm"}',
            '{"key": "a", "stack": "Z", "delimiter": ";", "decimal": ",", "skip_rows": 1}',
        ],
        [*_EXTREMES, "NaN", "Infinity", "null", "true", "[]", "{}", '""', "\\ud800", "\\u0000"],
    ),
}
