"""JCAMP-DX, in which spectrometers exchange spectra. Read only.

The packed forms are those of McDonald and Wilks, Applied Spectroscopy 42, 151 (1988). A letter
stands for the sign and the first digit of a value, of a difference from the last value, or of how
often the last item occurs.
"""

import array as packed
import math
import re
from typing import BinaryIO

import numpy as np

from app.formats.format import FormatError, Reader, Selection
from app.formats.instruments.stacks import choose_scene
from app.formats.table.encoding import decode
from app.formats.wavelengths import in_nanometres
from worker.dataset import Array, Dataset, Metadata, TableAxis, printable

Block = dict[str, str]
"""The text of each record of one spectrum, by its label."""

_TABLES = ("XYDATA", "XYPOINTS", "PEAKTABLE")
_VALUES = dict(zip("ihgfedcba@ABCDEFGHI", range(-9, 10), strict=True))
_DIFFERENCES = dict(zip("rqponmlkj%JKLMNOPQR", range(-9, 10), strict=True))
_REPEATS = dict(zip("STUVWXYZs", range(1, 10), strict=True))
_PLAIN = re.compile(r"\?|[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?|[^\s,;]")
_PACKED = re.compile(r"\?|[-+@%A-Za-s]?[0-9.]++|[^\s,;]")
# An E may also begin an exponent, but not twice in one number.
_IS_PACKED = re.compile(r"[@%A-DF-Za-df-s]|[eE][0-9]*+[eE]")


def _matches(head: bytes) -> bool:
    return bool(re.match(r"(?is)\s*##TITLE\s*=.*?##\s*(JCAMP|XYDATA|XYPOINTS)", decode(head)))


def read(file: BinaryIO, selection: Selection) -> Dataset:
    blocks = [block for block in _blocks(decode(file.read())) if block.keys() & _TABLES]
    if not blocks:
        raise FormatError("it is JCAMP-DX, but has no XYDATA or XYPOINTS. Export it as those.")
    titles = printable(block.get("TITLE", "").strip() for block in blocks)
    counts = [(int(_number(block, "NPOINTS", 0)),) for block in blocks]
    block = blocks[index := choose_scene(list(zip(titles, counts, strict=True)), selection)]
    with np.errstate(over="ignore", invalid="ignore"):
        x, y = _series(block, selection) if "XYDATA" in block else _pairs(block, selection)
        y = y * _number(block, "YFACTOR", 1)
    if not y.size or counts[index][0] not in (0, y.size):
        raise FormatError(f"it has {y.size} values, where its NPOINTS states {counts[index][0]}.")
    names = printable(block.get(f"{axis}UNITS", "").strip() or axis.lower() for axis in "XY")
    meta = Metadata(source_format="csv")
    if selection.role == "basis":
        facts = {"channel_names": (titles[index] or "spectrum",), **in_nanometres(names[0], x)}
        return Dataset(y[:, None], meta).described(**facts)
    return Dataset(y, meta).described(table_axis=TableAxis(values=x.tolist(), names=names))


def _blocks(text: str) -> list[Block]:
    blocks: list[Block] = [{}]
    for record in re.split(r"(?m)^[ \t]*+##", re.sub(r"\$\$.*", "", re.sub("\r\n?", "\n", text))):
        label, _, content = record.partition("=")
        if (label := re.sub(r"[-\s/_]", "", label).upper()) == "TITLE":
            blocks.append({})
        blocks[-1][label] = content
    return blocks


def _number(block: Block, label: str, usual: float | None = None) -> float:
    try:
        value = float(block[label].replace(",", ".")) if label in block else usual
    except ValueError:
        value = None
    if value is None or not math.isfinite(value):
        raise FormatError(f"its record {label} must be there, and hold a number.")
    return value


def _pairs(block: Block, selection: Selection) -> tuple[Array, Array]:
    form, _, text = (block.get("XYPOINTS") or block.get("PEAKTABLE", "")).partition("\n")
    values = _unpack(text, _PLAIN, selection, 0)[0]
    if form.replace(" ", "") != "(XY..XY)" or len(values) % 2:
        raise FormatError("its table must be made of pairs, in the form (XY..XY).")
    x, y = np.reshape(values, (-1, 2)).T
    return x * _number(block, "XFACTOR", 1), y


def _series(block: Block, selection: Selection) -> tuple[Array, Array]:
    """Evenly spaced values. Each line begins with its position."""
    form, _, text = block["XYDATA"].partition("\n")
    if form.replace(" ", "") == "(XY..XY)":
        return _pairs(block | {"XYPOINTS": block["XYDATA"]}, selection)
    items, y, is_checked = _PACKED if _IS_PACKED.search(text) else _PLAIN, packed.array("d"), False
    for line in filter(str.strip, text.splitlines()):
        values, ends_in_difference = _unpack(line, items, selection, len(y))
        # After a difference, the next line repeats the last value, as a check.
        if is_checked and len(values) > 1 and not math.isclose(values[1], y[-1], abs_tol=1e-6):
            raise FormatError(f"its line {line.strip()!r:.40} does not go on from the one before.")
        y.extend(values[1 + is_checked :])
        is_checked = ends_in_difference and bool(y)
    first = _number(block, "FIRSTX")
    if "LASTX" in block or "DELTAX" not in block:
        return np.linspace(first, _number(block, "LASTX"), len(y)), np.array(y)
    return first + _number(block, "DELTAX") * np.arange(len(y)), np.array(y)


def _unpack(
    text: str, items: re.Pattern[str], selection: Selection, earlier: int
) -> tuple["packed.array[float]", bool]:
    """The numbers in the text, and whether the last one came from a difference."""
    values, step = packed.array("d"), None
    for item in (match[0] for match in items.finditer(text)):
        first, rest = item[0], item[1:]
        try:
            if first in _REPEATS:
                count = int(f"{_REPEATS[first]}{rest}") - 1
                selection.admit([earlier + len(values) + count], "V16")
                values.frombytes((values[-1] + (step or 0) * np.arange(1.0, count + 1)).tobytes())
            elif first in _DIFFERENCES:
                values.append(values[-1] + (step := float(f"{_DIFFERENCES[first]}{rest}")))
            else:
                values.append(
                    math.nan if item == "?" else float(f"{_VALUES.get(first, first)}{rest}")
                )
                step = None
        except (ValueError, IndexError):
            raise FormatError(f"its table holds {item!r:.40} where a number belongs.") from None
    return values, step is not None


READER = Reader("JCAMP-DX", _matches, read, keyed=True)
