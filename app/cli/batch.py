"""Which files `recon run` sends, and where each result goes."""

import argparse
import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from recon.client import Refused
from recon.client.job import extension_of

# The formats that can hold a result as they held its input.
_KEPT = ("tif", "tiff", "fits", "mat", "h5", "npy", "npz", "csv", "json", "mtx")


class Item(NamedTuple):
    source: str | None
    target: Path


def plan(options: argparse.Namespace, solver: str) -> tuple[list[Item], bool]:
    """Each job's data and result, and whether they are a batch."""
    given, output = options.data or [None], Path(options.output or ".")
    if len(given) == 1 and not (given[0] and _is_many(given[0])):
        if output.is_dir() or not output.suffix or options.output.endswith(os.sep):
            stem, extension = _result_name(given[0], options.format)
            output /= f"{stem}-{solver}.{extension}"
        return [Item(given[0], output)], False

    sources = list(dict.fromkeys(source for pattern in given for source in _expand(pattern)))
    if not sources:
        raise Refused("no_files", f"No file matches {' '.join(given)}.")
    if options.output is None or output.is_file() or options.save:
        raise Refused("invalid_request", "A batch needs a folder for -o, and cannot use --save.")
    return [Item(s, output / ".".join(_result_name(s, options.format))) for s in sources], True


def check_targets(items: Sequence[Item], others: Sequence[str], formats: Sequence[str]) -> None:
    """Refuse, before any work is done, a result that cannot be saved or would replace an input."""
    inputs = [*others, *(item.source for item in items if item.source)]
    taken, seen = {Path(name).resolve() for name in inputs}, set[Path]()
    for _, target in items:
        if (place := target.resolve()) in taken:
            raise Refused("invalid_request", f"A result would overwrite the input {target}.")
        if place in seen:
            raise Refused("invalid_request", f"Two results would both be saved as {target}.")
        if extension_of(target) not in formats:
            detail = f"{target} names no format. Choose from: {', '.join(formats)}."
            raise Refused("unknown_format", detail)
        seen.add(place)


def _is_many(source: str) -> bool:
    return Path(source).is_dir() or (not Path(source).exists() and any(c in source for c in "*?["))


def _expand(source: str) -> list[str]:
    if not _is_many(source):
        return [] if source.lower().endswith(".hdr") else [source]
    pattern = f"{glob.escape(source)}{os.sep}*" if Path(source).is_dir() else source
    found = glob.glob(pattern, recursive=True)  # noqa: PTH207 (Path.glob takes no absolute pattern)
    return sorted(
        name for name in found if Path(name).is_file() and not name.lower().endswith(".hdr")
    )


def _result_name(source: str | None, wanted: str | None) -> tuple[str, str]:
    """The stem and the extension."""
    if not source or source.startswith("job:"):
        source = "result.tif" if source else "result.npy"
    path = Path(re.sub(r"(?i)(?<=[^/])\.(gz|bz2|zip|fz)$", "", source))
    own = extension_of(path)
    return path.stem, wanted.lstrip(".") if wanted else own if own in _KEPT else "tif"
