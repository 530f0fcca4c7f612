"""From what a client sent to a dataset: decoding, and the `read` options."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Annotated, Any, BinaryIO, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, PositiveInt, ValidationError
from scipy import sparse

from app import formats
from app.documents.problems import Problem
from app.formats import npy
from app.formats.format import calibrated, head_of
from app.inputs.sizing import in_memory
from app.inputs.submission import Upload
from solvers.arrays import size_in_bytes
from solvers.compute import allowance
from solvers.declaration import suggest
from solvers.declaration.complaints import explain
from worker.dataset import AXES, MICROMETRES, Array, Dataset, Metadata
from worker.lazy import LARGE, SLAB, Lazy
from worker.settings import Settings

Read = Callable[[BinaryIO, formats.Selection, BinaryIO | None], Dataset]
Count = Annotated[int, Field(ge=0, le=10**9)]

_MOST_MEMBERS = 100
_SOURCE = {"source_dtype", "source_format", "source_name"}
# Long doubles differ between machines, and neither the solvers nor most formats have them.
_NARROWED = {"g": np.dtype(np.float64), "G": np.dtype(np.complex128)}


class ReadOptions(BaseModel):
    """What a file cannot say about itself."""

    model_config = ConfigDict(extra="forbid")

    key: int | str | None = Field(None, description="Which of the file's arrays, by index or name.")
    axes: str | None = Field(None, description="A letter from TCZYX for each axis.")
    scale: FiniteFloat | None = Field(None, description="A factor for every value.")
    nodata: float | None = Field(None, description="The stored value that marks a missing sample.")
    shape: list[PositiveInt] | None = Field(
        None, min_length=1, max_length=5, description="The shape to fold the pixels into."
    )
    order: Literal["C", "F"] = Field("C", description="Folding goes by rows (C) or columns (F).")
    voxel_size: dict[Literal["Z", "Y", "X"], Annotated[float, Field(ge=1e-9, le=1e9)]] | None = (
        Field(
            None,
            description='The step along each spatial axis, as in {"X": 0.1, "Y": 0.1, "Z": 0.3}.',
        )
    )
    unit: Literal["nm", "µm", "um", "mm", "cm", "m", "arcsec", "deg"] = Field(
        "µm", description="The unit of `voxel_size`."
    )
    stack: Literal["Z", "T", "C"] | None = Field(
        None,
        description="For a folder or a zip of single planes: the axis along which to stack them.",
    )
    delimiter: str | None = Field(
        None, pattern=r"^[\t ,;:|]$", description="In a text table: what lies between cells."
    )
    decimal: Literal[".", ","] | None = Field(None, description="Its decimal mark.")
    skip_rows: Count | None = Field(None, description="How many lines come before its numbers.")
    skip_columns: Count | None = Field(
        None, description="How many of its first columns are labels."
    )

    @property
    def alter(self) -> bool:
        """Whether they change the array after it has been read."""
        return any(value is not None for value in (self.axes, self.scale, self.nodata, self.shape))

    def selection(self, role: str, settings: Settings, is_image: bool = False) -> formats.Selection:
        hints = formats.TableHints(self.delimiter, self.decimal, self.skip_rows, self.skip_columns)
        return formats.Selection(
            settings.max_decoded_bytes,
            self.key,
            role,
            hints,
            settings.max_json_depth,
            is_image=is_image and not (self.axes or self.shape),
            stack=self.stack,
            largest=LARGE,
        )


def parse_options(name: str, given: object) -> ReadOptions:
    """The read options of the input `name`."""
    # Pydantic makes an error of each unknown member, which for many thousands takes seconds.
    members = [given, *given.values()] if isinstance(given, dict) else []
    if any(isinstance(m, dict | list) and len(m) > _MOST_MEMBERS for m in members):
        raise _bad_option(name, f"there are more than {_MOST_MEMBERS} members in one place.")
    try:
        return ReadOptions.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        if not first["loc"]:
            raise _bad_option(name, 'they must be an object, as in {"axes": "YX"}.') from None
        option = str(first["loc"][0])
        own = [complaint for complaint in error.errors() if complaint["loc"][0] == option]
        unknown = f"no such option. {suggest(option, ReadOptions.model_fields)}"
        cause = unknown if first["type"] == "extra_forbidden" else f"{explain(own)}."
        raise _bad_option(name, f"{option!r:.80}: {cause}") from None


def decode(
    name: str,
    source: Upload | Array | formats.FormatError,
    selection: formats.Selection,
    read: Read,
) -> Dataset:
    """An uploaded file, or what a JSON body held, as numbers in this machine's byte order."""
    try:
        if isinstance(source, formats.FormatError):
            raise source
        if not isinstance(source, Upload):
            dataset = Dataset(source, Metadata(source_format="json"))
        elif source.header is None and npy.READER.matches(head_of(source.file)):
            # No decoder is involved, and reading releases the GIL.
            allowance.keep(size if (size := source.file.seek(0, os.SEEK_END)) <= 1.1 * LARGE else 0)
            dataset = formats.read(source.file, selection)
        else:
            dataset = read(source.file, selection, source.header)
    except formats.FormatError as error:
        raise Problem(error.code, f"Input {name!r} cannot be read: {error}") from None
    array = dataset.array
    if array.dtype.kind not in "biufc":
        raise _bad_input(name, f"holds {array.dtype!s:.80}. Send an array of numbers.")
    if array.ndim == 0 or 0 in array.shape:
        cause = "is empty" if array.ndim else "is a single number"
        raise _bad_input(name, f"{cause}: its shape is {array.shape}. Send an array of samples.")
    dtype = _NARROWED.get(array.dtype.char, array.dtype.newbyteorder("="))
    is_scattered = isinstance(array, np.ndarray) and not array.flags.c_contiguous
    if (dtype != array.dtype and not isinstance(array, Lazy)) or is_scattered:
        allowance.keep(size_in_bytes(array))
    if sparse.issparse(array):
        array = array.astype(dtype, copy=False)
    else:
        array = array.astype(dtype, order="C", copy=False)
    # The name of a DICOM file is often that of its patient.
    is_private = dataset.meta.source_format == "dicom"
    filename = source.filename if isinstance(source, Upload) and not is_private else None
    dataset = Dataset(array, dataset.meta)
    return dataset.described(source_dtype=array.dtype.name, source_name=filename)


def densify(name: str, dataset: Dataset, selection: formats.Selection) -> Dataset:
    """The dataset with a dense array, for a use that needs one."""
    try:
        if sparse.issparse(matrix := dataset.array):
            selection.admit(matrix.shape, matrix.dtype)
            allowance.keep(math.prod(matrix.shape) * matrix.dtype.itemsize)
        return selection.densify(dataset)
    except formats.FormatError as error:
        raise Problem(error.code, f"Input {name!r} must be made dense here, but {error}") from None


def within_limit(name: str, dataset: Dataset, selection: formats.Selection) -> Dataset:
    """The read options may have widened whole numbers to floats."""
    try:
        return selection.within_limit(dataset)
    except formats.FormatError as error:
        raise Problem(error.code, f"Input {name!r} is too large as floats: {error}") from None


def apply_options(name: str, dataset: Dataset, options: ReadOptions) -> Dataset:
    """Mark missing samples, scale, fold, name the axes and set their steps, in that order."""
    if options.nodata is not None or options.scale is not None:
        dataset = _revalue(dataset, options.nodata, options.scale)
    if options.shape is not None:
        dataset = _fold(name, dataset, options.shape, options.order)
    if options.axes is not None:
        dataset = _name_axes(name, dataset, options.axes.upper())
    if options.voxel_size:
        dataset = _with_voxel(dataset, options.voxel_size, options.unit)
    return dataset


def _with_voxel(dataset: Dataset, steps: Mapping[Any, float], unit: str) -> Dataset:
    """A scan keeps its directions and its first voxel's place, so that left stays left."""
    meta, affine = dataset.meta, None
    if meta.affine and unit in MICROMETRES:
        matrix = np.reshape(meta.affine, (4, 4))
        matrix[:3] *= MICROMETRES.get(meta.unit or "mm", 1) / MICROMETRES[unit]
        for column, axis in zip(matrix[:3].T, "XYZ", strict=False):
            column *= steps[axis] / np.linalg.norm(column) if axis in steps and column.any() else 1
        affine = tuple(matrix.ravel().tolist())
    codes = meta.affine_codes if affine else None
    return dataset.described(
        voxel_size=steps,
        unit=unit,
        origin={},
        affine=affine,
        affine_codes=codes,
        source_header=None,
    )


def _revalue(dataset: Dataset, nodata: float | None, scale: float | None) -> Dataset:
    # The values as floats, a quotient and its size, and two masks.
    held = SLAB // dataset.array.itemsize if isinstance(dataset.array, Lazy) else dataset.array.size
    allowance.keep(held * (3 * max(dataset.array.itemsize, 4) + 2))
    values = calibrated(dataset.array, nodata, 1.0 if scale is None else scale)
    source = dataset.meta.source_dtype if scale is None else values.dtype.name
    return Dataset(values, dataset.meta).described(source_dtype=source)


def _fold(name: str, dataset: Dataset, shape: list[int], order: Literal["C", "F"]) -> Dataset:
    """Reshape the whole array, or the axis of a bands-by-pixels matrix that holds the pixels."""
    array, pixels = dataset.array, math.prod(shape)
    if pixels > 10**18:
        raise _bad_option(name, f"'shape' has far more samples than the array of {array.shape}.")
    letters = "ZYX"[-len(shape) :]
    axes: str | None
    if pixels == array.size:
        folded, axes = shape, None
    elif array.ndim == 2 and len(shape) <= 3 and array.shape[1] == pixels:
        folded, axes = [array.shape[0], *shape], "C" + letters
    elif array.ndim == 2 and len(shape) <= 3 and array.shape[0] == pixels:
        folded, axes = [*shape, array.shape[1]], letters + "C"
    else:
        cause = f"'shape' {shape} has {pixels} samples, which fits no axis of {array.shape}."
        raise _bad_option(name, cause)
    array = in_memory(dataset).array
    allowance.keep(2 * array.nbytes * (order == "F"))
    meta = Metadata(axes=axes, **dataset.meta.model_dump(include=_SOURCE))
    return Dataset(np.ascontiguousarray(array.reshape(folded, order=order)), meta)


def _name_axes(name: str, dataset: Dataset, axes: str) -> Dataset:
    shape = dataset.array.shape
    if not len(shape) == len(axes) == len(set(axes) & set(AXES)):
        raise _bad_option(
            name,
            f"'axes' is {axes!r:.40}, but the shape {shape} needs {len(shape)} different letters "
            f"from {AXES}.",
        )
    steps = {axis: step for axis, step in dataset.meta.voxel_size.items() if axis in axes}
    header = dataset.meta.source_header
    if dataset.meta.source_format == "mrc" and axes != dataset.meta.axes:
        # It tells a volume from a stack of images. A map's planes are as far apart as its rows.
        steps |= {"Z": steps["X"]} if "Z" in axes and "Z" not in steps and "X" in steps else {}
        header = None
    dataset = dataset.described(voxel_size=steps, source_header=header)
    if "C" in axes and axes.find("C") == (dataset.meta.axes or "").find("C"):
        return dataset.described(axes=axes)
    # Whatever the file took for colours, the user says that it is something else.
    return Dataset(dataset.array, dataset.meta.without_channels()).described(axes=axes)


def _bad_input(name: str, cause: str) -> Problem:
    return Problem("invalid_input", f"Input {name!r} {cause}")


def _bad_option(name: str, cause: str) -> Problem:
    return Problem("invalid_read_option", f"In the read options of {name!r}, {cause}")
