"""Numbers as people and spreadsheets spell them."""

import math
import re
import unicodedata
from collections.abc import Iterable

from app.formats.format import FormatError, Selection

_MISSING = {"", "nan", "+nan", "-nan", "na", "n/a", "#n/a", "#nv", "null", "none"}
_LONGEST = 400
_SPELLINGS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\N{RIGHT SINGLE QUOTATION MARK}", "--'")


def _real(mark: str, separators: str) -> str:
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:[{separators}][0-9]{{3}})+|[0-9]+)"
    return (
        rf"(?:(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[ed][-+]?[0-9]+)?|inf(?:inity)?|nan)"
    )


_REALS = {".": _real(".", ",' "), ",": _real(",", ".' ")}
_NUMBERS = {
    mark: re.compile(rf"[-+]?{real}(?:(?:[-+]{real})?[ij])?") for mark, real in _REALS.items()
}
_PLAIN = {".": str.maketrans("d", "e", ",' "), ",": str.maketrans("d,", "e.", ".' ")}


def _tidy(cell: str) -> str:
    if len(cell) > _LONGEST and len(cell := cell.strip()) > _LONGEST:
        # It is no number, and normalising a long run of accents takes quadratic time.
        return cell
    # The normal form has plain digits and blanks for wide, narrow and unbreakable ones.
    return unicodedata.normalize("NFKC", cell).translate(_SPELLINGS).strip().lower()


def is_missing(cell: str) -> bool:
    return _tidy(cell) in _MISSING


def value(cell: str, decimal: str) -> float | complex | None:
    """The number in `cell`, NaN if it is missing, or None if it holds anything else."""
    text = _tidy(cell)
    if text in _MISSING:
        return math.nan
    if text in ("true", "false"):
        return float(text == "true")
    text = text[1:-1] if text.startswith("(") and text.endswith("j)") else text
    if len(text) > _LONGEST or not _NUMBERS[decimal].fullmatch(text):
        return None
    text = text.translate(_PLAIN[decimal])
    return complex(text[:-1] + "j") if text[-1] in "ij" else float(text)


def is_number(cell: str) -> bool:
    """Under either decimal mark."""
    return not is_missing(cell) and any(value(cell, mark) is not None for mark in ".,")


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def decimal_mark(
    cells: Iterable[tuple[int, str]], delimiter: str | None, selection: Selection
) -> str:
    """The mark that the first telling cell shows. Each cell comes with its line number."""
    doubtful, whole_numbers = None, False
    for line, cell in cells:
        if "." not in cell and "," not in cell:
            whole_numbers = whole_numbers or cell.strip().lstrip("-").isdigit()
            continue
        marks = [mark for mark in ".," if value(cell, mark) is not None]
        if len(marks) == 1:
            return marks[0]
        if marks and doubtful is None:
            doubtful = line, cell.strip()
    if doubtful is None:
        return "."
    # Each such cell is like 1.234 or 1,234. Semicolons go with a decimal comma, the rest with a
    # point.
    line, cell = doubtful
    mark = "," if "," in cell else "."
    if (mark == ",") == (delimiter == ";") or (mark == "." and not whole_numbers):
        if whole_numbers:
            message = (
                f"{cell!r:.40} in line {line} was read as a fraction, though other cells are whole "
                "numbers. If the mark separates thousands, set the read option 'decimal' to the "
                "other."
            )
            selection.note("decimal_guessed", message)
        return mark
    raise FormatError(
        f"{cell!r:.40} in line {line} could have a decimal mark or a thousands separator. Set the "
        'read option \'decimal\' to "." or ",".',
        code="ambiguous_table",
    )
