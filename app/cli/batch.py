"""Which files `recon run` sends, and where each result goes."""

import argparse
import glob
import os
from pathlib import Path
from typing import NamedTuple

from app.client import Refused
from app.client.job import extension_of

# The formats that can hold a result as they held its input.
_KEPT = ("tif", "tiff", "fits", "mat", "h5", "npy", "npz", "csv", "json", "mtx")


class Item(NamedTuple):
    source: str | None
    target: Path


def plan(options: argparse.Namespace, solver: str) -> tuple[list[Item], bool]:
    """Each job's data and result, and whether they are a batch."""
    given, output = options.data or [None], options.output
    if len(given) == 1 and not (given[0] and _is_many(given[0])):
        name = "result" if not given[0] or given[0].startswith("job:") else Path(given[0]).stem
        folder = output if output and (output.is_dir() or not output.suffix) else None
        default = (folder or Path()) / f"{name}-{solver}.{_extension(given[0], options.format)}"
        return _checked([Item(given[0], default if folder or not output else output)]), False

    sources = list(dict.fromkeys(source for pattern in given for source in _expand(pattern)))
    if not sources:
        raise Refused("no_files", f"No file matches {' '.join(given)}.")
    if output is None or output.is_file() or options.save:
        raise Refused("invalid_request", "A batch needs a folder for -o, and cannot use --save.")
    items = [Item(s, output / f"{Path(s).stem}.{_extension(s, options.format)}") for s in sources]
    return _checked(items), True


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


def _extension(source: str | None, wanted: str | None) -> str:
    own = extension_of(Path(source or "signals.npy"))
    return wanted.lstrip(".") if wanted else own if own in _KEPT else "tif"


def _checked(items: list[Item]) -> list[Item]:
    sources, seen = (
        {Path(item.source).resolve() for item in items if item.source},
        dict[Path, Item](),
    )
    for item in items:
        if item.target.resolve() in sources:
            raise Refused(
                "invalid_request", f"The result would overwrite the input {item.target}. Change -o."
            )
        if (other := seen.setdefault(item.target, item)) is not item:
            raise Refused(
                "invalid_request",
                f"{other.source} and {item.source} would both give {item.target}. Run them apart.",
            )
    return items
