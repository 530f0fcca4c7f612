"""Cuts a table's text into rows of cells."""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from app.formats.format import FormatError, Selection, TableHints
from app.formats.table.numbers import is_number, is_text

_LINE = re.compile(r"([^\r\n]*)(?:\r\r\n|\r\n|\r|\n|\Z)")
_COMMENT = re.compile(r'\s*"?(?:#(?!N/A|NV|[A-ZÀ-Ý/0¡¿]+[!?]|##)|%|//|!)+')
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
_ANY_WORD = re.compile(r'"[^"]*"|[^ \t\v\f\x1c-\x1f]+')
_TWO_INTEGERS = re.compile(r"\s*([-+]?[0-9]+)(?:,([0-9]+(?:[eE][-+]?[0-9]+)?))?\s*")
# Where several fit, the earlier wins: "1,5;2,5" has two cells. None stands for runs of blanks.
_DELIMITERS = ("\t", ";", "|", ",", None)
SAMPLE_LINES, SAMPLE_CELLS = 300, 40
_SPARE_CELLS = 1 << 14


class Row(NamedTuple):
    line: int
    cells: list[str]


class Rows:
    """The rows of a text, which can be gone through many times.

    Attributes:
        delimiter: What lies between cells.
        caption: The last comment before the first row, which may name the columns.
        comments: Some that end in a digit, by line number, from the lines read so far.
    """

    def __init__(self, text: str, selection: Selection) -> None:
        hints, self._max_bytes = selection.table, selection.max_bytes
        # Twice the numbers that fit the limit, and a few more, leave room for headers and labels.
        self._most_cells = 2 * (selection.max_bytes // 8) + _SPARE_CELLS
        self._text, self._skipped, self.caption = text.rstrip("\x1a\0"), hints.skip_rows or 0, ""
        self.comments: dict[int, str] = {}
        declared = _DECLARED.fullmatch(next(_LINE.finditer(text))[1])
        self._skipped = max(self._skipped, bool(declared))
        sample = list(
            itertools.islice((entry for entry in self._lines() if entry[1].strip()), SAMPLE_LINES)
        )
        stated = hints.delimiter or (declared and declared[1])
        self.delimiter = (None if stated == " " else stated) if stated else _sniff(sample, hints)

    def __iter__(self) -> Iterator[Row]:
        return (Row(number, self.cells(line, number)) for number, line in self._lines())

    def cells(self, text: str, line: int) -> list[str]:
        """The cells of a line. A long one is counted first: cells take far more room than text."""
        if len(text) > self._most_cells:
            self.admit(_count(text, self.delimiter), line)
        return split(text, self.delimiter)

    def admit(self, cells: int, line: int) -> None:
        """Refuse to hold more cells at once than a table within the limit would need."""
        if cells > self._most_cells:
            raise FormatError(
                f"it has at least {cells:,} cells by line {line}, and the limit is "
                f"{self._max_bytes:,} bytes. Send a smaller table, or raise "
                "RECON_MAX_DECODED_BYTES.",
                code="input_too_large",
            )

    def _lines(self) -> Iterator[tuple[int, str]]:
        """Lines that are no comments. One that ends inside quotes takes in a few more."""
        lines = enumerate((match[1] for match in _LINE.finditer(self._text)), 1)
        begun = False
        for number, line in itertools.islice(lines, self._skipped, None):
            if comment := _COMMENT.match(line):
                self.caption = self.caption if begun else line[comment.end() :]
                if line.rstrip()[-1].isdigit() and len(self.comments) < SAMPLE_LINES:
                    self.comments[number] = line[comment.end() :]
                continue
            if line == '""':
                # How a missing value is told from an empty line, where there is one column.
                line = "nan"
            elif '"' in line:
                for _ in range(10):
                    if line.count('"') % 2 == 0 or not re.search(r'(^|[,;\t|])"[^"]*\Z', line):
                        break
                    line += " " + next(lines, (0, '"'))[1]
            elif " #" in line and not re.search(" #[A-Z#]", line):
                before = line.partition(" #")[0]
                # In a label such as "Run #1", it begins no comment.
                backwards = re.split(r"[,;|\s]", before.rstrip()[::-1], maxsplit=1)[0]
                if not is_text(backwards[::-1]):
                    line = before
            begun = begun or bool(line.strip())
            yield number, line


def split(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        return (
            line.split(delimiter) if delimiter or line.isascii() else re.findall(r"[^ \t]+", line)
        )
    if delimiter is None:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _count(line: str, delimiter: str | None) -> int:
    """How many cells the line has, without making them. A quoted delimiter counts too."""
    return line.count(delimiter) + 1 if delimiter else sum(1 for _ in _ANY_WORD.finditer(line))


def _sniff(sample: list[tuple[int, str]], hints: TableHints) -> str | None:
    """The delimiter under which the most lines are rows of numbers."""

    def score(delimiter: str | None) -> float:
        total = 0.0
        for _, line in sample:
            cells = split(line[:2000], delimiter)
            cells = cells[: min(SAMPLE_CELLS, len(cells) - (len(line) > 2000))]
            numbers, texts = sum(map(is_number, cells)), sum(map(is_text, cells[1:]))
            if len(cells) > 1 and numbers:
                total += numbers / (numbers + texts) - 0.25 * (
                    is_text(cells[0]) and any(map(str.isdigit, cells[0]))
                )
        return total

    scores = {d: score(d) for d in _DELIMITERS if d is None or d != hints.decimal}
    best = max(scores, key=lambda d: round(scores[d] / max(*scores.values(), 1e-9) * 4))
    if not scores[best]:
        # One column, in which a blank may still separate thousands.
        return "\t"
    if best == "\t" and any("\t\t" in line for _, line in sample):
        widths = [{_count(line, d) for _, line in sample[len(sample) // 2 :]} for d in ("\t", None)]
        # Tabs that only line columns up.
        return None if len(widths[0]) > 1 and len(widths[1]) == 1 else best
    return "\t" if best == "," and not hints.decimal and _is_one_column(sample) else best


def _is_one_column(sample: list[tuple[int, str]]) -> bool:
    """Tell lines such as "12,5" apart: a decimal comma, or two whole numbers?"""
    body = list(itertools.dropwhile(lambda entry: is_text(entry[1].partition(",")[0]), sample))
    matches = [match for _, line in body if (match := _TWO_INTEGERS.fullmatch(line))]
    if not matches or len(matches) < len(body):
        return False
    if len(body) < len(sample) and "," in sample[-len(body) - 1][1]:
        return False
    if any(m[2] is None or re.match("0[0-9]", m[2]) or m[1] == "-0" for m in matches):
        return True
    raise FormatError(
        f"line {body[0][0]}, {body[0][1]!r:.40}, could be two whole numbers or one with a decimal "
        "comma. Set the read option 'delimiter' to \",\" for the first, or 'decimal' for the "
        "second.",
        code="ambiguous_table",
    )
