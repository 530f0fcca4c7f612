"""Finds the block of numbers in a table: below its title and header, and beside its labels."""

import collections
import re
from dataclasses import dataclass

import numpy as np

from app.formats.format import FormatError, Selection
from app.formats.table.numbers import is_number, is_text
from app.formats.table.rows import SAMPLE_CELLS, SAMPLE_LINES, Row, Rows
from worker.dataset import Array

# What a column is called that says where a row was measured, and not what.
_WAVELENGTH = "wave.*|wellen.*|longueur.*|wl|wvl|lambda|λ"
_SPECTRAL = re.compile(rf"({_WAVELENGTH}|nm|[uµμ]m|microns?)", re.IGNORECASE)
_COUNTER = r"bands?|channels?|index|idx|id|no\.?|nr\.?|row|unnamed: 0"
_COORDINATE = re.compile(
    rf"({_WAVELENGTH}|nm|[uµμ]m|microns?|freq.*|energy|time|{_COUNTER})"
    r"([ _]*[(\[].*|[ _/]+(nm|[uµμ]m|m?s|hz|k?ev|no|number|index|id|cent(er|re)))?",
    re.IGNORECASE,
)
# A spreadsheet's error, or a fraction with a few more characters.
_SLIP = re.compile(
    r"\s*(#[A-Z/0]+[!?]|[^\w]{0,3}[0-9]+[.,][0-9]+[^\w]{1,3}|(about|ca\.?) [0-9.,]+)\s*"
)
# A number with signs around it, such as a percentage. No part gives back what it has matched,
# since trying every division of a long run of digits takes quadratic time.
_NEARLY_NUMBER = re.compile(r"\W*+[0-9]++(?:[.,][0-9]++)?\s*+[^\w\s]*+")
_MOST_NOTES, _FEWEST_UNLABELLED = 20, 8
_KEEP = "To keep it, set the read option 'skip_columns' to 0."


@dataclass(frozen=True)
class Block:
    """Where the numbers are.

    Attributes:
        first_line: That of the first row.
        columns: The cells of a row that count.
        width: How many cells a row has, without separators that only trail.
        had_scale: Wavelengths or the like have been found, and are not among the numbers.
        names: The heading of each cell of a row, if there is a header.
        axis: The column that its heading shows to hold positions. It is not among `columns`.
        wavelengths: Likewise, the one whose heading says that they are wavelengths.
        scale: The cells of a header that is made of numbers.
    """

    first_line: int
    columns: list[int]
    width: int
    had_scale: bool
    names: list[str] | None = None
    axis: int | None = None
    wavelengths: tuple[int, str] | None = None
    scale: list[str] | None = None

    def names_of(self, columns: list[int]) -> tuple[str, ...] | None:
        return tuple(self.names[column] for column in columns) if self.names else None


def find_block(rows: Rows, selection: Selection) -> Block:
    settings, end = _between_settings(sample := _sample(rows))
    numeric = [row for row in sample[settings:end] if any(map(is_number, row.cells))]
    numeric = numeric or [row for row in sample if not any(map(is_text, row.cells))]
    if not numeric:
        if (
            len(sample) == 1
            and rows.delimiter
            and re.search("[,;\t]", rows.delimiter.join(sample[0].cells))
        ):
            raise FormatError("it has a header, but no row of numbers.", code="unknown_format")
        found = (
            f"line {sample[0].line} begins {sample[0].cells[0]!r:.40}" if sample else "it is blank"
        )
        raise FormatError(
            f"its format is not recognised. It is text with no row of numbers: {found}.",
            code="unknown_format",
        )
    # A preamble can hold numbers too, but the table comes last.
    body = numeric[len(numeric) // 2 :]
    length = collections.Counter(len(row.cells) for row in reversed(body)).most_common(1)[0][0]
    width = max(extent(row) for row in body if len(row.cells) == length)
    edges = {*range(min(width, SAMPLE_CELLS)), width - 1}
    labels = {
        c for c in edges if _is_label_column([row for row in numeric if len(row.cells) >= width], c)
    }
    labels |= set(range(min(selection.table.skip_columns or 0, width)))

    start, had_scale, scale, wavelengths = 0, False, None, None
    if selection.table.skip_rows is None:
        later = enumerate(sample[settings:], settings)
        start = next((i for i, row in later if _begins_block(row, width, labels)), 0)
        had_scale = len(sample) > start + 1 and _is_numeric_header(sample[start:], labels)
        scale = sample[start].cells if had_scale else None
        start += had_scale
        above = [row for row in sample[max(start - 1, 0) : start] if len(row.cells) >= width]
        if above and any(map(is_number, above[0].cells)):
            selection.note(
                "row_dropped",
                f"line {above[0].line} was taken for a header. To keep it, set the read option "
                "'skip_rows'.",
            )
    headers = [
        row for row in sample[max(start - 2, 0) : start] if len(row.cells) in (length, width)
    ]
    # A named column counts even if it is empty, and so does one that only the first rows fill.
    table = [*headers, *(row for row in sample[start:end] if len(row.cells) == length)]
    width = max([width, *map(extent, table)])
    margin = min(
        (next(c for c, cell in enumerate(row.cells) if cell.strip()) for row in table), default=0
    )

    columns = [c for c in range(margin, width) if c not in labels]
    names = [row.cells for row in headers] or [rows.cells(rows.caption, sample[0].line)]
    if start and len(sample[start - 1].cells) == length - 1 > 1 and rows.delimiter:
        # R leaves the name of its row labels out altogether.
        names = [["", *sample[start - 1].cells]]
    names, axis = [row for row in names if len(row) >= width], None
    if selection.table.skip_columns is None and len(columns) > 1:
        dropped = dict(_coordinates(names, columns, margin))
        columns = [c for c in columns if c not in dropped]
        axis = next((column for column, name in dropped.items() if name), None)
        # A signal keeps its positions, and a library is matched by its wavelengths.
        is_used = selection.is_signal or selection.role == "basis"
        _note_dropped({c: n for c, n in dropped.items() if c != axis or not is_used}, selection)
        wavelengths = next((own for own in dropped.items() if _SPECTRAL.match(own[1])), None)
        had_scale |= any(n and not re.match(_COUNTER, n, re.IGNORECASE) for n in dropped.values())
    if not columns:
        raise FormatError(f"line {sample[start].line} has labels, but no column of numbers.")
    if stray := [c for c in labels if c > columns[0]]:
        selection.note("column_dropped", f"column {min(stray) + 1} holds text, and was left out.")
    if length > width and width > 1:
        selection.note(
            "column_dropped",
            f"the rows end with a separator, so column {width + 1} is empty. It was left out.",
        )
    heading = next((row for row in names if all(is_text(row[c]) for c in columns)), None)
    return Block(
        sample[start].line,
        columns,
        width,
        had_scale,
        heading and [n.strip() for n in heading],
        axis,
        wavelengths,
        scale,
    )


def _sample(rows: Rows) -> list[Row]:
    """The first rows that are not blank."""
    sample, cells = [], 0
    for row in filter(extent, rows):
        cells += len(row.cells)
        rows.admit(cells, row.line)
        sample.append(row)
        if len(sample) == SAMPLE_LINES:
            break
    return sample


def _between_settings(sample: list[Row]) -> tuple[int, int]:
    """The rows that are left between an instrument's lines of a name and a value, as in JASCO's.

    Those could be rows with labels, but for the line of text that parts them from rows with none.
    """
    unlabelled = [index for index, row in enumerate(sample) if is_number(row.cells[0])]
    if len(unlabelled) < _FEWEST_UNLABELLED:
        return 0, len(sample)
    first, end = unlabelled[0], unlabelled[-1] + 1
    texts = [index for index, row in enumerate(sample) if not any(map(is_number, row.cells))]
    start = max((index for index in texts if index < first), default=0)
    return start, min((index for index in texts if index >= end), default=len(sample))


def _note_dropped(names: dict[int, str], selection: Selection) -> None:
    for column, name in list(names.items())[:_MOST_NOTES]:
        selection.note(
            "column_dropped",
            f"column {column + 1}, {name!r:.40}, was taken for labels or positions, and not "
            f"for data. {_KEEP}",
        )
    if (more := len(names) - _MOST_NOTES) > 0:
        selection.note("column_dropped", f"{more:,} more such column(s) were left out. {_KEEP}")


def extent(row: Row) -> int:
    """How many cells the row has, up to the last that is not blank."""
    count = len(row.cells)
    while count and not row.cells[count - 1].strip():
        count -= 1
    return count


def without_wavelengths(spectra: Array, selection: Selection) -> tuple[Array, Array | None]:
    """Take off a first column or row that has no name, but is plainly the wavelengths."""
    hints = selection.table
    if hints.skip_columns is None and _begins_with_scale(spectra):
        selection.note(
            "column_dropped",
            f"the first column, from {spectra[0, 0]:g} to {spectra[-1, 0]:g}, was taken for "
            f"wavelengths. {_KEEP}",
        )
        return spectra[:, 1:], spectra[:, 0]
    if hints.skip_rows is None and _begins_with_scale(spectra.T):
        selection.note(
            "row_dropped",
            "the first row was taken for wavelengths. To keep it, set the read option 'skip_rows'.",
        )
        return spectra[1:], spectra[0]
    return spectra, None


@np.errstate(over="ignore", invalid="ignore")
def _begins_with_scale(table: Array) -> bool:
    scale, rest = table[:, 0], table[:, 1:]
    if (
        len(scale) < 3
        or not np.isfinite(rest).any()
        or table.dtype.kind == "c"
        or not np.isfinite(scale).all()
    ):
        return False
    steps = np.diff(scale) * np.sign(scale[-1] - scale[0])
    # Where one spectrometer takes over from another, the wavelengths may step back.
    if np.mean(steps > 0) < 0.95:
        return False
    step = np.median(steps)
    even = len(scale) >= 8 and np.median(np.abs(steps - step)) < 0.03 * step
    return bool(even or scale.min() > 20 * np.nanmax(np.abs(rest)))


def _is_label_column(rows: list[Row], column: int) -> bool:
    cells = [row.cells[column] for row in rows]
    texts = [cell for cell in cells if is_text(cell)]
    # Percentages and the like are numbers that cannot be read, and get a message.
    nearly = sum(bool(_NEARLY_NUMBER.fullmatch(cell)) for cell in texts)
    # One bad cell in a short table is a slip, unless it begins the only row.
    fewest = 1 if column == 0 else 2
    return len(texts) - nearly >= max(2 * sum(map(is_number, cells)), fewest)


def _begins_block(row: Row, width: int, labels: set[int]) -> bool:
    """Whether this is data. A row of data with a slip in it must not pass for a header."""
    cells = [cell for c, cell in enumerate(row.cells[:SAMPLE_CELLS]) if c not in labels]
    slips = sum(bool(is_text(cell) and _SLIP.fullmatch(cell)) for cell in cells)
    numbers, texts = slips + sum(map(is_number, cells)), sum(map(is_text, cells)) - slips
    if len(row.cells) < width or extent(row) > width:
        return bool(numbers) and not any(map(is_text, row.cells[:SAMPLE_CELLS]))
    if (
        texts
        and is_text(cells[0])
        and (extent(row) < width or _COORDINATE.fullmatch(cells[0].strip()))
    ):
        return False
    return numbers >= texts and any(cell.strip() for cell in cells)


def _is_numeric_header(rows: list[Row], labels: set[int]) -> bool:
    """Whether the first row numbers the columns, as pandas does, or gives their wavelengths."""
    corner, *rest = cells = [cell.strip() for cell in rows[0].cells[: extent(rows[0])]]
    counting = [str(index) for index in range(len(cells))]
    if 0 in labels:
        found = (
            not corner
            or _COORDINATE.fullmatch(corner)
            or corner.lower() in ("name", "label", "material", "sample")
        )
    elif not corner:
        found = rest == counting[:-1] and rows[1].cells[0].strip() == "0"
    else:
        fractions = [bool(re.search(r"[.,][0-9]", cell)) for row in rows[1:5] for cell in row.cells]
        found = cells == counting and len(cells) > 2 and all(fractions)
    return bool(found)


def _coordinates(
    headers: list[list[str]], columns: list[int], margin: int
) -> list[tuple[int, str]]:
    """The columns, with their names, that say where each row was measured."""
    unnamed = headers and columns[0] == margin and not any(h[margin].strip() for h in headers)
    found = [(margin, "")] if unnamed else []
    for names in headers:
        named = [(c, name) for c in columns if _COORDINATE.fullmatch(name := names[c].strip())]
        # Where every column is called "nm", that is the unit of the data.
        if 0 < len(named) < len(columns) - len(found) and (
            len(named) == 1 or named[0][0] <= margin + len(found)
        ):
            further = [entry for entry in named[1:] if re.match(f"(?i)({_WAVELENGTH})", entry[1])]
            return [*found, named[0], *further]
    return found
