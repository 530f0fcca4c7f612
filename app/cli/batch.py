"""Which files a command sends, and where each result goes."""

import argparse
import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from app.cli.options import read_options
from app.documents.names import PARTICIPLES
from recon.client import Refused
from recon.client.folders import is_one_image, is_zarr
from recon.client.job import extension_of
from recon.client.uploads import is_reference, samples_of

# The formats that can hold a result as they held its input, and those that a task may round to.
_KEPT = (
    "tif",
    "tiff",
    "fits",
    "mat",
    "h5",
    "npy",
    "npz",
    "csv",
    "json",
    "mtx",
    "ome.tif",
    "nii",
    "nii.gz",
    "mrc",
    "zarr.zip",
)
_PICTURES = ("jpg", "jpeg", "png", "webp", "bmp")
# The formats without a writer, and what holds the most of each.
_NEAREST = {
    **dict.fromkeys(["czi", "nd2", "lif", "lsm"], "ome.tif"),
    **dict.fromkeys(["jdx", "dx", "jcamp"], "csv"),
    **dict.fromkeys(["dcm", "ima"], "nii.gz"),
}
_DATA = {*_KEPT, *_PICTURES, *_NEAREST, "btf", "gif", "edf", "bdf", "tsv"}
_TEXTS = ("txt", "md", "log", "xml", "json", "ini", "yaml", "yml", "html")


class Item(NamedTuple):
    """`is_found` says that a folder or a pattern turned it up, so that it may be no data at all."""

    source: str | None
    target: Path
    is_found: bool = False


def plan(options: argparse.Namespace, solver: str) -> tuple[list[Item], bool]:
    """Each job's data and result, and whether they are a batch."""
    given, output = options.data or [None], Path(options.output or ".")
    if len(given) == 1 and not (given[0] and _is_many(given[0], options)):
        if _is_folder(options.output):
            stem, extension = _result_name(given[0], options.format, _KEPT)
            output /= f"{stem}-{solver}.{extension}"
        return [Item(given[0], output)], False

    sources = _sources(given, options)
    if options.output is None or output.is_file() or options.save:
        raise Refused("invalid_request", "A batch needs a folder for -o, and cannot use --save.")
    names = (".".join(_result_name(source, options.format, _KEPT)) for source in sources)
    return [
        Item(s, output / name, s not in given) for s, name in zip(sources, names, strict=True)
    ], True


def plan_task(options: argparse.Namespace, task: str) -> tuple[list[Item], bool]:
    """As `plan`. A result is of its input's kind, and lies beside it unless -o says otherwise."""
    given, ending = options.data, f"-{PARTICIPLES[task]}"
    is_batch = len(given) > 1 or _is_many(given[0], options)
    if is_batch and (options.save or not _is_folder(options.output)):
        raise Refused(
            "invalid_request", "With several files, -o must be a folder, and --save cannot be used."
        )
    if not _is_folder(options.output):
        return [Item(given[0], Path(options.output))], False
    # Maps of abundances are no picture, even where they were made from one.
    kept = [*_KEPT, *_PICTURES * (task != "unmix")]
    items = []
    for source in _sources(given, options) if is_batch else given:
        stem, extension = _result_name(source, options.format, kept)
        folder = Path(options.output or ("." if is_reference(source) else Path(source).parent))
        if source in given or not stem.endswith(ending):
            items.append(Item(source, folder / f"{stem}{ending}.{extension}", source not in given))
    return items, is_batch


def _is_folder(output: str | None) -> bool:
    if output and Path(output).suffix.lower() == ".zarr":
        return False
    return not output or Path(output).is_dir() or not Path(output).suffix or output.endswith(os.sep)


def _sources(patterns: Sequence[str], options: argparse.Namespace) -> list[str]:
    sources = list(
        {
            os.path.normpath(source): source
            for pattern in patterns
            for source in _expand(pattern, options)
        }.values()
    )
    if not sources:
        raise Refused("no_files", f"No file matches {' '.join(patterns)}. Check the name.")
    return sources


def check_targets(items: Sequence[Item], others: Sequence[str], formats: Sequence[str]) -> None:
    """Refuse, before any work is done, a result that cannot be saved or would replace an input."""
    inputs = [*others, *(item.source for item in items if item.source)]
    taken, seen = {Path(name).resolve() for name in inputs}, set[Path]()
    for _, target, _ in items:
        if (place := target.resolve()) in taken:
            raise Refused(
                "invalid_request",
                f"A result would overwrite the input {target}. Give -o another name.",
            )
        if place in seen:
            raise Refused(
                "invalid_request",
                f"Two results would both be saved as {target}. Send their files apart.",
            )
        if extension_of(target) not in formats:
            detail = f"{target} names no format. Choose from: {', '.join(formats)}."
            raise Refused("unknown_format", detail)
        seen.add(place)


def check_recipe_file(path: Path, items: Sequence[Item], others: Sequence[str]) -> None:
    names = [*others, *(name for item in items for name in (item.source, item.target) if name)]
    if path.is_dir() or path.resolve() in {Path(name).resolve() for name in names}:
        detail = f"{path} is a folder, an input or a result. Give --save-recipe another name."
        raise Refused("invalid_request", detail)


def is_stray(item: Item, code: str) -> bool:
    """Whether a file was refused for being no data at all, as notes and settings are.

    A file whose name promises data is damaged, however little of it is left.
    """
    path = Path(item.source or "")
    if path.suffix[1:].lower() in _TEXTS:
        return item.is_found and code in ("unknown_format", "unreadable_file", "invalid_input")
    names = {extension_of(path), extension_of(Path(path.stem)) * (path.suffix in (".gz", ".fz"))}
    return item.is_found and code == "unknown_format" and names.isdisjoint(_DATA)


def _is_many(source: str, options: argparse.Namespace) -> bool:
    if Path(source).is_dir():
        own = read_options(options).get("data")
        is_stacked = isinstance(own, dict) and own.get("stack")
        return not (is_one_image(Path(source)) or is_stacked)
    return not (Path(source).exists() or is_reference(source)) and any(c in source for c in "*?[")


def _expand(source: str, options: argparse.Namespace) -> list[str]:
    if not _is_many(source, options):
        # A header stands for its raw file, and the pair is sent once.
        raw = samples_of(source)
        return [] if raw.lower().endswith(".hdr") else [raw]
    pattern = f"{glob.escape(source)}{os.sep}*" if Path(source).is_dir() else source
    found = glob.glob(pattern, recursive=True)  # noqa: PTH207 (Path.glob takes no absolute pattern)
    images = (name for name in found if Path(name).is_file() or is_zarr(Path(name)))
    return sorted(name for name in images if not name.lower().endswith(".hdr"))


def _result_name(source: str | None, wanted: str | None, kept: Sequence[str]) -> tuple[str, str]:
    """The stem and the extension."""
    if not source or source.startswith("job:"):
        source = "result.tif" if source else "result.npy"
    path = Path(source).absolute()
    if extension_of(path) not in kept:
        path = path.with_name(re.sub(r"(?i)(?<=.)\.(gz|bz2|zip|fz)$", "", path.name))
    own = extension_of(path)
    stem = (
        path.stem
        if own != "nii.gz" and not path.name.lower().endswith(".zarr.zip")
        else Path(path.stem).stem
    )
    if path.is_dir():
        stem, own = (
            stem.removesuffix(".ome"),
            "zarr" if is_zarr(path) else "nii.gz" if is_one_image(path) else "tif",
        )
    elif own == "ome.tif":
        # Scripts rely on `recon run` naming the result of a.ome.tif a.ome-SOLVER.tif.
        stem, own = (stem, "tif") if kept is _KEPT else (Path(stem).stem, own)
    elif own not in kept:
        own = "csv" if own in ("txt", "tsv") and kept is not _KEPT else _NEAREST.get(own, "tif")
    return stem, wanted.lstrip(".") if wanted else own
