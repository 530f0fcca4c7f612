"""JSON: an array as nested lists, with null for a missing sample."""

import re
from typing import Any, BinaryIO

import numpy as np
from pydantic_core import from_json, to_json

from app.formats.format import FormatError, Reader, Remarks, Selection, Writer
from app.formats.table.encoding import decode
from worker.dataset import Array, Dataset, Metadata

_OPENING = re.compile(r'\s*(\{\s*"|\[\s*([-0-9\[\]"]|null|true|false|NaN|Infinity))')
_STRING = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"?', re.DOTALL)
_OTHER_THAN_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_AT_ONCE = 1 << 15


def parse(text: bytes, max_depth: int) -> Any:
    """The value of a JSON text."""
    brackets = np.frombuffer(_STRING.sub(b"", text).translate(None, _OTHER_THAN_BRACKETS), np.uint8)
    # Opening and closing brackets differ in this bit.
    depth = np.cumsum(np.where(brackets & 2, 1, -1)).max(initial=0)
    if depth > max_depth:
        message = (
            f"it is not valid JSON here: it nests {depth} deep, and the limit is {max_depth} "
            "(RECON_MAX_JSON_DEPTH)."
        )
        raise FormatError(message, code="invalid_json")
    try:
        return from_json(text)
    except ValueError as error:
        raise FormatError(f"it is not valid JSON: {error}.", code="invalid_json") from None


def memory_to_parse(text: bytes) -> int:
    """Python has an object for each value, and a larger one for each list."""
    return 4 * len(text) + 56 * text.count(b",") + 200 * (text.count(b"[") + text.count(b"{"))


def to_array(lists: Any, selection: Selection) -> Array:
    """Nested lists, or a pair of them under `real` and `imag`, as an array."""
    try:
        if _is_complex(lists):
            real, imag = (to_array(lists[part], selection) for part in ("real", "imag"))
            array = real.astype(complex)
            array.imag = imag.reshape(real.shape)
            return array
        selection.admit(_shape(lists), np.float64)
        array = np.array(lists)
        # Nulls make an array of objects, and become NaN here.
        return array.astype(np.float64) if array.dtype == object else array
    except (ValueError, TypeError, OverflowError):
        message = "it must be nested lists of numbers, with rows of one length."
        raise FormatError(message, code="invalid_input") from None


def read_submission(file: BinaryIO, selection: Selection) -> Any:
    """A JSON request body, with each of its `inputs` that is not text as an array or an error."""
    selection.require(memory_to_parse(text := file.read()))
    body = parse(text, selection.max_json_depth)
    inputs = body.get("inputs") if isinstance(body, dict) else None
    for name, value in inputs.items() if isinstance(inputs, dict) else ():
        if value is not None and not isinstance(value, str):
            try:
                body["inputs"][name] = to_array(value, selection)
            except FormatError as error:
                body["inputs"][name] = error
    return body


def read(file: BinaryIO, selection: Selection) -> Dataset:
    selection.require(memory_to_parse(text := file.read()))
    value = parse(decode(text).encode(), selection.max_json_depth)
    if isinstance(value, dict) and not _is_complex(value):
        shapes = {name: _shape(member) for name, member in value.items() if _shape(member)}
        value = value[selection.choose(shapes)]
    return Dataset(to_array(value, selection), Metadata(source_format="json"))


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    array = dataset.array
    if array.dtype.kind == "c":
        for opening, part in ((b'{"real":', array.real), (b',"imag":', array.imag)):
            file.write(opening)
            _write_lists(file, part)
        file.write(b"}")
    else:
        _write_lists(file, array.view(np.uint8) if array.dtype == bool else array)
    return {}


def _write_lists(file: BinaryIO, array: Array) -> None:
    """A large array goes a piece at a time, which lets other threads run in between."""
    if array.size <= _AT_ONCE:
        file.write(to_json(array.tolist(), inf_nan_mode="null"))
        return
    rows = _AT_ONCE * len(array) // array.size
    for start in range(0, len(array), rows or 1):
        file.write(b"," if start else b"[")
        if rows:
            file.write(to_json(array[start : start + rows].tolist(), inf_nan_mode="null")[1:-1])
        else:
            _write_lists(file, array[start])
    file.write(b"]")


def _is_complex(value: object) -> bool:
    return isinstance(value, dict) and value.keys() == {"real", "imag"}


def _shape(value: Any) -> tuple[int, ...]:
    """That of the array, if the lists are regular."""
    value, shape = value["real"] if _is_complex(value) else value, []
    while isinstance(value, list) and value:
        shape.append(len(value))
        value = value[0]
    return () if isinstance(value, str | dict) else tuple(shape)


READER = Reader("JSON", lambda head: _OPENING.match(decode(head)), read, keyed=True)
WRITER = Writer("application/json", write)
