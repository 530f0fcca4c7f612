"""Text tables, as spreadsheets and instruments save them: CSV, TSV and columns between blanks."""

import array as packed
import contextlib
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from app.formats.format import FormatError, Reader, Remarks, Selection, Writer
from app.formats.table import numbers
from app.formats.table.axis import find_axis
from app.formats.table.encoding import decode
from app.formats.table.layout import Block, extent, find_block, without_wavelengths
from app.formats.table.rows import Row, Rows
from app.formats.wavelengths import in_nanometres
from worker.dataset import Array, Dataset, Metadata, TableAxis, printable

_MOST_SIGNALS = 16
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}
_WIDTH = re.compile("fwhm|band.?width", re.IGNORECASE)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")


def read(file: BinaryIO, selection: Selection) -> Dataset:
    rows = Rows(decode(file.read()), selection)
    block = find_block(rows, selection)
    cells = ((row.line, cell) for row in _body(rows, block, None) for cell in row.cells)
    decimal = selection.table.decimal or numbers.decimal_mark(cells, rows.delimiter, selection)
    table = _values(_body(rows, block, selection), block, decimal, selection)
    _note_commented_rows(rows, block, selection)
    names = block.names_of(block.columns)
    if selection.role == "basis":
        return _library(rows, block, table, decimal, selection)
    axis = _axis_by_heading(rows, block, decimal, selection) if selection.is_signal else None
    may_hold_axis = selection.is_signal and not axis and selection.table.skip_columns is None
    # The rows of a picture of a PSF may well rise along its edge.
    may_hold_axis &= selection.is_image or table.shape[1] == 2
    if may_hold_axis and (column := find_axis(table, names)) is not None:
        headings = names and (names[column], *names[:column], *names[column + 1 :])
        axis = TableAxis(values=table[:, column].tolist(), names=headings)
        table, names = np.delete(table, column, axis=1), headings and headings[1:]
    is_signal = (selection.role == "data" or axis) and table.shape[1] == 1
    # Beside an axis, columns are signals of their own. Many unnamed ones may be a spectrogram.
    are_named = bool(names) and all(map(numbers.is_text, names or ()))
    are_signals = axis and table.shape[1] > 1 and (are_named or table.shape[1] <= _MOST_SIGNALS)
    meta = Metadata(
        axes="XC" if are_signals else None,
        channel_names=names if axis else None,
        table_axis=axis,
        source_format="csv",
    )
    return Dataset(table[:, 0] if is_signal else table, meta).with_checked_channels()


def _library(rows: Rows, block: Block, table: Array, decimal: str, selection: Selection) -> Dataset:
    """Spectra, with the wavelengths and the names that the table has beside them."""
    names, scale, unit = block.names_of(block.columns), None, ""
    if block.wavelengths:
        own, unit = replace(block, columns=[block.wavelengths[0]]), block.wavelengths[1]
        with contextlib.suppress(FormatError):
            scale = _values(_body(rows, own, None), own, decimal, selection)[:, 0].real
        if scale is None or not np.isfinite(scale).all():
            message = "a wavelength is no number, so the rows are matched to the bands in order."
            selection.note("matched_by_row", message)
    elif block.scale:
        cells = [block.scale[column] for column in block.columns if column < len(block.scale)]
        scale, unit = (
            np.array([numbers.value(c, decimal) for c in cells], complex).real,
            block.scale[0],
        )
    elif not block.had_scale:
        table, scale = without_wavelengths(table, selection)
        names = names and names[-table.shape[1] :]
    if widths := [
        c for c, name in enumerate(names or ()) if _WIDTH.match(name) and len(names or ()) > 1
    ]:
        selection.note(
            "column_dropped", "a column of band widths was left out, since it is no spectrum."
        )
        table, names = np.delete(table, widths, 1), tuple(np.delete(names or (), widths).tolist())
    spectra = _spectra(table, names)
    if block.scale and block.columns[0]:
        labels = [row.cells[0].strip() for row in _body(rows, replace(block, columns=[0]), None)]
        if all(map(numbers.is_text, labels)):
            spectra = spectra.described(channel_names=printable(labels))
    return spectra if scale is None else spectra.described(**in_nanometres(unit, scale))


def _spectra(table: Array, names: tuple[str, ...] | None) -> Dataset:
    for column in np.flatnonzero(np.isnan(table).all(axis=0)):
        which = repr(names[column])[:40] if names else f"number {column + 1}"
        raise FormatError(f"the column of spectrum {which} is empty. Fill it in, or remove it.")
    return Dataset(table, Metadata(channel_names=names and printable(names), source_format="csv"))


def _axis_by_heading(
    rows: Rows, block: Block, decimal: str, selection: Selection
) -> TableAxis | None:
    if block.axis is None:
        return None
    own = replace(block, columns=[block.axis])
    try:
        values = _values(_body(rows, own, None), own, decimal, selection)[:, 0].real
    except FormatError:
        return None
    names = block.names_of([block.axis, *block.columns])
    # A solver's download of such a table has the values alone, which scripts rely on.
    return TableAxis(values=values.tolist(), names=names, is_written=False)


def _note_commented_rows(rows: Rows, block: Block, selection: Selection) -> None:
    for line, text in rows.comments.items():
        cells = rows.cells(text, line)
        if len(cells) == block.width > 1 and not any(map(numbers.is_text, cells[1:])):
            selection.note("row_dropped", f"line {line} was taken for a comment, and left out.")
            return


def _body(rows: Rows, block: Block, selection: Selection | None) -> Iterator[Row]:
    """The block's rows, cut to its columns. `selection` is told of what is passed over."""
    first, last = block.columns[0], block.columns[-1]
    contiguous = last - first + 1 == len(block.columns)
    gaps, blank, footer, count = [], 0, None, 0
    for row in itertools.dropwhile(lambda row: row.line < block.first_line, rows):
        filled = extent(row)
        if not filled:
            blank = blank or row.line * (block.width == 1 or len(row.cells) >= block.width)
            continue
        if count and first and row.cells[0].strip(" :").lower() in _SUMMARIES:
            footer = footer or row
            continue
        if len(row.cells) < block.width or filled > block.width or footer:
            # Instruments follow their table with settings, each of which begins with its name.
            is_setting = footer and not first and not numbers.is_number(row.cells[0])
            if count and (is_setting or not any(map(numbers.is_number, row.cells))):
                footer = footer or row
                continue
            row = footer or row
            raise FormatError(
                f"line {row.line} has {max(extent(row), 1)} cell(s), where the table has "
                f"{block.width}. Mend the line; if it is a heading, use the read option "
                "'skip_rows'."
            )
        gaps += [blank] if blank else []
        blank, count = 0, count + 1
        yield Row(
            row.line,
            row.cells[first : last + 1] if contiguous else [row.cells[c] for c in block.columns],
        )
    if selection and gaps and len(gaps) < count - 1:
        selection.note(
            "row_dropped",
            f"line {gaps[0]} is empty, and was left out. Write NaN for missing values.",
        )
    # Settings are no part of the data, but totals might have been meant to be.
    if selection and footer and (first or not selection.is_signal):
        selection.note(
            "row_dropped", f"the text or totals from line {footer.line} on were left out."
        )


def _values(body: Iterator[Row], block: Block, decimal: str, selection: Selection) -> Array:
    # The imaginary parts reach only as far as the last complex number.
    real, imaginary = packed.array("d"), packed.array("d")
    width = len(block.columns)
    for line, cells in body:
        if (16 if imaginary else 8) * (len(real) + width) > selection.max_bytes:
            selection.admit((len(real) // width + 1, width), complex if imaginary else float)
        # Python's own parser is many times faster, where it means the same by the text.
        joined = "\n".join(cells)
        if joined.isascii() and "_" not in joined and (decimal == "." or "." not in joined):
            try:
                real.fromlist(
                    list(
                        map(
                            float, cells if decimal == "." else joined.replace(",", ".").split("\n")
                        )
                    )
                )
                continue
            except ValueError:
                pass
        for column, cell in zip(block.columns, cells, strict=True):
            value = numbers.value(cell, decimal)
            if value is None:
                hint = (
                    f" The table's decimal mark is {decimal!r}." if numbers.is_number(cell) else ""
                )
                raise FormatError(
                    f"line {line}, column {column + 1} holds {cell.strip()!r:.40}, which is no "
                    f"number.{hint}"
                )
            if isinstance(value, complex):
                imaginary.extend(itertools.repeat(0.0, len(real) - len(imaginary)))
                imaginary.append(value.imag)
            real.append(value.real)
    table = np.frombuffer(real)
    if imaginary:
        selection.admit((len(real) // width, width), complex)
        table = table.astype(complex)
        table.imag[: len(imaginary)] = imaginary
    return table.reshape(-1, width)


def write(file: BinaryIO, dataset: Dataset) -> Remarks:
    """A line per row, with every digit that reading it back needs, under any column names."""
    array = dataset.array
    if array.ndim > 2:
        raise FormatError(
            f"CSV has two axes, and this has shape {array.shape}. Ask for npy or tif."
        )
    names, axis = dataset.meta.columns, dataset.meta.table_axis
    if axis and axis.is_written and len(axis.values) == len(array):
        # Each value keeps the digits of its own type.
        array, names = np.column_stack([axis.values, array.astype(str).astype(float)]), axis.names
    if dataset.meta.is_catalogue:
        columns = dataset.named_columns()
        array, names = np.column_stack([*columns.values()]), tuple(columns)
    if names:
        file.write(",".join(map(_as_text, names)).encode() + b"\n")
    for row in array.reshape(len(array), -1) if array.size else ():
        # As floats, two columns cannot be taken for one with a decimal comma.
        cells = row.astype(
            float
            if array.dtype.kind == "b" or (row.size == 2 and array.dtype.kind in "iu")
            else row.dtype
        ).astype(str)
        file.write(",".join(cells.tolist()).replace("(", "").replace(")", "").encode() + b"\n")
    return {}


def _as_text(name: str) -> str:
    """A heading that no spreadsheet takes for a formula, or for more than one cell."""
    name = f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
    return '"' + name.replace('"', '""') + '"' if re.search('[,;"\t\r\n]', name) else name


READER = Reader("text table", lambda head: not _CONTROL.search(decode(head).rstrip("\0")), read)
WRITER = Writer("text/csv", write)
