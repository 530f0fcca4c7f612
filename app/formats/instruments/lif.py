"""Leica LIF, read only. The steps of a wavelength sweep are channels."""

from typing import Any, BinaryIO

import numpy as np

from app.formats.extras import library
from app.formats.format import Reader, Selection, on_disk
from app.formats.instruments.stacks import assemble, choose_scene
from app.formats.optics import stated_optics
from worker.dataset import Dataset

_SWEEPS = ("\N{GREEK SMALL LETTER LAMDA}", "\N{GREEK CAPITAL LETTER LAMDA}")
_COLOURS = {
    "red": "#ff0000",
    "green": "#00ff00",
    "blue": "#0000ff",
    "cyan": "#00ffff",
    "magenta": "#ff00ff",
    "yellow": "#ffff00",
    "gray": "#ffffff",
}


def _matches(head: bytes) -> bool:
    # Leica's other containers begin alike, and may name further files. Their text differs.
    return head.startswith(b"\x70\0\0\0") and head[13:].startswith("<LMS".encode("utf-16-le"))


def read(file: BinaryIO, selection: Selection) -> Dataset:
    with on_disk(file) as own, library("liffile", "reading LIF").LifFile(own) as lif:
        # Each tile of a mosaic is a scene of its own.
        scenes = [(image, tile) for image in lif.images for tile in range(image.sizes.get("M", 1))]
        listing = [
            (
                image.name + f"/{tile}" * ("M" in image.sizes),
                tuple(n for axis, n in image.sizes.items() if axis != "M"),
            )
            for image, tile in scenes
        ]
        image, tile = scenes[choose_scene(listing, selection)]
        selection.admit(image.shape, image.dtype)
        array, axes, places = image.asarray(), list(image.sizes), image.coords
        if "M" in axes:
            array = array.take([tile], axes.index("M"))
        steps = {
            axis: abs(float(np.mean(np.diff(places[axis])))) * (1 if axis == "T" else 1e6)
            for axis in "TZYX"
            if len(places.get(axis, ())) > 1
        }
        letters = "".join(
            "C" if axis in _SWEEPS else axis if len(axis) == 1 else "?" for axis in axes
        )
        return assemble(array, letters, steps, "µm", source_format="lif", **_facts(image))


def _facts(image: Any) -> dict[str, Any]:
    hardware = image.attrs.get("HardwareSetting") or {}
    confocal = hardware.get("ATLConfocalSettingDefinition")
    settings = confocal or hardware.get("ATLCameraSettingDefinition") or {}
    tables = image.xml_element.iterfind("./Data/Image/ImageDescription/Channels/ChannelDescription")
    colours = [_COLOURS.get(table.get("LUTName", "").lower()) for table in tables]
    sweep = next((axis for axis in _SWEEPS if axis in image.sizes), None)
    swept = [round(1e9 * float(metres), 3) for metres in image.coords[sweep]] if sweep else []
    optics = stated_optics(
        mode="confocal" if confocal else "widefield",
        aperture=settings.get("NumericalAperture"),
        index=settings.get("RefractionIndex"),
        immersion=str(settings.get("Immersion", "")),
        emission=swept if sweep == _SWEEPS[0] else _detected(settings),
        excitation=swept if sweep == _SWEEPS[1] else [],
        pinhole=settings.get("PinholeAiry"),
    )
    names = [f"{nanometres:g} nm" for nanometres in swept]
    return {"channel_names": names, "channel_colours": colours, "optics": optics}


def _detected(settings: dict[str, Any]) -> list[float]:
    """The middle of the band that each active detector sees."""

    def listed(group: str, name: str) -> list[dict[str, Any]]:
        members = (settings.get(group) or {}).get(name) or []
        return members if isinstance(members, list) else [members]

    active = {
        own.get("Channel") for own in listed("DetectorList", "Detector") if own.get("IsActive")
    }
    bands = [band for band in listed("Spectro", "MultiBand") if band.get("Channel") in active]
    return [(band.get("LeftWorld", 0) + band.get("RightWorld", 0)) / 2 for band in bands]


READER = Reader("LIF", _matches, read, keyed=True)
