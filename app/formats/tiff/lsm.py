"""What the TIFF of Zeiss's older confocal microscopes says of its sampling and its channels."""

from typing import Any


def read_steps(notes: dict[str, Any]) -> dict[str, float]:
    """In micrometres."""
    return {axis: float(f"{1e6 * notes.get(f'VoxelSize{axis}', 0):.12g}") for axis in "ZYX"}


def read_facts(notes: dict[str, Any]) -> dict[str, Any]:
    """Fields of `Metadata`."""
    channels = notes.get("ChannelColors") or {}
    is_series = notes.get("DimensionTime", 1) > 1 and notes.get("TimeIntervall", 0) > 0
    return {
        "time_step": float(notes["TimeIntervall"]) if is_series else None,
        "channel_names": tuple(channels.get("ColorNames", ())),
        "channel_colours": tuple(f"#{bytes(rgb[:3]).hex()}" for rgb in channels.get("Colors", ())),
    }
