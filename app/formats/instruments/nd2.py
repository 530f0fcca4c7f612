"""Nikon ND2, read only. Each stage position is a scene."""

from typing import Any, BinaryIO

import numpy as np

from app.formats.extras import library
from app.formats.format import Reader, Selection, begins, on_disk
from app.formats.instruments.stacks import assemble, choose_scene, even_step
from app.formats.optics import stated_optics
from worker.dataset import Dataset


def read(file: BinaryIO, selection: Selection) -> Dataset:
    with on_disk(file) as own, library("nd2", "reading ND2").ND2File(own) as nd2:
        sizes = dict(nd2.sizes)
        shape = tuple(n for axis, n in sizes.items() if axis != "P")
        position = choose_scene([("", shape)] * sizes.get("P", 1), selection)
        selection.admit(shape, nd2.dtype)
        array = nd2.asarray(position if "P" in sizes else None)
        # A single frame is a view of the file, which is about to be closed.
        array = array if array.flags.owndata or array.ndim > 3 else array.copy()
        # A colour camera's samples are stored as blue, green and red.
        array = array[..., ::-1] if sizes.get("S") == 3 else array
        channels = getattr(nd2.metadata, "channels", None) or []
        is_known = channels[0].volume.axesCalibrated if channels else (False,) * 3
        steps = {
            a: s for a, s, known in zip("XYZ", nd2.voxel_size(), is_known, strict=True) if known
        }
        for loop in nd2.experiment:
            if loop.type in ("TimeLoop", "NETimeLoop"):
                # The second kind has several phases, each with its own pace.
                phases = getattr(loop.parameters, "periods", [loop.parameters])
                paces = [(phase.periodMs or phase.periodDiff.avg) / 1000 for phase in phases]
                counts = [getattr(phase, "count", 1) for phase in phases]
                steps["T"] = even_step(np.repeat(paces, counts), selection) if any(counts) else 0
        return assemble(array, "".join(sizes), steps, "µm", source_format="nd2", **_facts(channels))


def _facts(channels: list[Any]) -> dict[str, Any]:
    if not channels:
        return {}
    microscope, lights = channels[0].microscope, [channel.channel for channel in channels]
    flags = " ".join(flag for channel in channels for flag in channel.microscope.modalityFlags)
    optics = stated_optics(
        mode="confocal" if "confocal" in flags.lower() else "widefield" * ("fluorescence" in flags),
        aperture=microscope.objectiveNumericalAperture,
        index=microscope.immersionRefractiveIndex,
        immersion="",
        emission=[light.emissionLambdaNm for light in lights],
        excitation=[light.excitationLambdaNm for light in lights],
    )
    return {
        "channel_names": [light.name for light in lights],
        "channel_colours": ["#{:02x}{:02x}{:02x}".format(*light.color[:3]) for light in lights],
        "optics": optics,
    }


READER = Reader("ND2", begins(b"\xda\xce\xbe\x0a"), read, keyed=True)
