"""What ImageJ's dialect says of an image's channels and timing, and how it spells units."""

import base64
import re
from typing import Any

import numpy as np

from worker.dataset import SECONDS, Metadata

_TABLE = (3, 256)


def read_facts(notes: dict[str, Any]) -> dict[str, Any]:
    """Fields of `Metadata`."""
    tables = np.array(notes.get("LUTs", []), np.uint8).reshape(-1, *_TABLE)
    step, labels = notes.get("finterval"), notes.get("Labels", [])
    is_step = isinstance(step, int | float)
    count, labels = notes.get("channels", 1), labels if isinstance(labels, list) else [labels]
    # Every plane has a label. They name the channels only if they repeat with them.
    are_names = count > 1 and labels == labels[:count] * (len(labels) // count)
    return {
        "time_step": step * SECONDS.get(notes.get("tunit", "s"), 0) or None if is_step else None,  # type: ignore[operator]
        "channel_names": tuple(map(str, labels[:count])) if are_names else None,
        "channel_colours": tuple(f"#{bytes(table[:, -1]).hex()}" for table in tables),
        "colour_tables": base64.b64encode(tables.tobytes()).decode() or None,
    }


def notes_for(meta: Metadata, planes: int) -> dict[str, Any]:
    """The same fields, as tifffile writes them."""
    notes: dict[str, Any] = {"finterval": meta.time_step} if meta.time_step else {}
    if meta.colour_tables or meta.channel_colours:
        ends = [list(bytes.fromhex(colour[1:])) for colour in meta.channel_colours or ()]
        ramps = np.rint(np.multiply.outer(ends, np.linspace(0, 1, 256))).astype(np.uint8)
        tables = np.frombuffer(base64.b64decode(meta.colour_tables or "") or ramps, np.uint8)
        notes |= {"LUTs": list(tables.reshape(-1, *_TABLE)), "mode": "composite"}
    if meta.channel_names:
        notes["Labels"] = list(meta.channel_names) * (planes // len(meta.channel_names))
    return notes


def escape(unit: str) -> str:
    """Spell a unit such as µm as ImageJ does, since a TIFF description is ASCII."""
    return unit.encode("unicode_escape").decode().replace(r"\x", r"\u00")


def unescape(unit: str) -> str:
    # Latin and Greek letters, and the angstrom sign.
    return re.sub(r"\\u(0[0-9a-fA-F]{3}|212[bB])", lambda code: chr(int(code[1], 16)), unit)
