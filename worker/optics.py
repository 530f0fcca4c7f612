"""Completes a microscope's `psf_model` with what the file states."""

from typing import Any

import numpy as np

from worker.dataset import Dataset, Optics

_NEEDED = {"numerical_aperture", "refractive_index", "wavelength"}


def with_stated_optics(model: Any, data: Dataset) -> Any:
    """The parameter `psf_model` as it was sent, with the members that the file can add.

    What the user gave stands. `auto` gets the optics as a candidate only if the file states all.
    """
    optics, (seen, _), axes = data.meta.optics, data.split_alpha(), data.meta.axes or ""
    if optics is None:
        return model
    channel_axes = [axis for axis in axes if axis in "TC"]
    places = np.ndindex(*(seen.shape[axes.index(axis)] for axis in channel_axes))
    channels = [place[channel_axes.index("C")] if "C" in axes else 0 for place in places]
    listed = model if isinstance(model, list) else [model] * len(channels)
    if len(listed) != len(channels):
        return model
    has_voxel = data.meta.micrometres().keys() >= set(axes) - set("TC")
    completed = [
        _completed(own, optics, channel, has_voxel)
        for own, channel in zip(listed, channels, strict=True)
    ]
    is_shared = not isinstance(model, list) and all(own == completed[0] for own in completed)
    return completed[0] if is_shared else completed


def _completed(model: Any, optics: Optics, channel: int, has_voxel: bool) -> Any:
    if not isinstance(model, dict):
        return model
    if model.get("type") == "auto" and not model.get("optics") and optics.kind and has_voxel:
        stated = _members(optics, optics.kind, channel)
        is_whole = stated.keys() >= _NEEDED
        is_possible = is_whole and stated["numerical_aperture"] < stated["refractive_index"]
        return model | {"optics": stated} if is_possible else model
    if model.get("type") not in ("widefield", "confocal"):
        return model
    given = {name: value for name, value in model.items() if value is not None}
    stated = _members(optics, model["type"], channel)
    if "wavelength" in given:
        # The file's is in nanometres, and the user's need not be.
        stated.pop("excitation", None)
    return stated | given


def _members(optics: Optics, kind: str, channel: int) -> dict[str, Any]:
    def of_channel(wavelengths: tuple[float | None, ...]) -> float | None:
        return wavelengths[channel] if channel < len(wavelengths) else None

    members = optics.model_dump(include=_NEEDED) | {"wavelength": of_channel(optics.emission)}
    if kind == "confocal":
        members |= {"excitation": of_channel(optics.excitation), "pinhole": optics.pinhole}
    return {"type": kind} | {name: value for name, value in members.items() if value}
