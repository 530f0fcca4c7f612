"""What OME-XML says about an image's channels, its timing and its microscope."""

import re
from typing import Any
from xml.etree import ElementTree

import tifffile

from app.formats.optics import stated_optics
from app.formats.xml import parse
from worker.dataset import MICROMETRES, SECONDS, Metadata, Optics

_UNITS = {1.0: "µm", 1e6: "m", 25400.0: "in"}


def own_part(xml: str, position: int | None) -> str:
    """The header without the images that lie in other files, as other stage positions do.

    Micro-Manager's header does not say which file it is in, but its index has the `position`.
    """
    root = parse(xml)
    images = root.findall("{*}Image")
    files = [files_of(image) for image in images]
    named = dict[int | None, set[str]](enumerate(files)).get(position, set().union(*files))
    own = root.get("UUID") or (named.copy().pop() if len(named) == 1 else None)
    foreign = [image for image, ids in zip(images, files, strict=True) if ids and own not in ids]
    if not own or len(foreign) == len(images) or (root.get("UUID") and not foreign):
        return xml
    root.set("UUID", own)
    for image in foreign:
        root.remove(image)
    return re.sub(r"(</?|xmlns):?ns0:?", r"\1", ElementTree.tostring(root, "unicode"))


def files_of(image: ElementTree.Element) -> set[str]:
    """The identifiers of the files that hold an image's planes."""
    return {uuid.text or "" for uuid in image.iterfind(".//{*}UUID")}


def is_spread(xml: str) -> bool:
    return any(len(files_of(image)) > 1 for image in parse(xml).iterfind("{*}Image"))


def description(xml: str, index: int) -> str | None:
    return parse(xml).findall("{*}Image")[index].findtext("{*}Description")


def pixels_of(image: ElementTree.Element) -> ElementTree.Element:
    return next(image.iterfind("{*}Pixels"))


def read_facts(xml: str, index: int) -> dict[str, Any]:
    """Fields of `Metadata` for the image at `index`."""
    document = tifffile.xml2dict(xml)["OME"]
    image = _listed(document["Image"])[index]
    pixels = image["Pixels"]
    channels = _listed(pixels.get("Channel"))
    step = pixels.get("TimeIncrement") if _is_number(pixels.get("TimeIncrement")) else 0
    colours = [channel.get("Color") for channel in channels]
    return {
        "time_step": step * SECONDS.get(pixels.get("TimeIncrementUnit", "s"), 0) or None,
        "channel_names": tuple(str(channel.get("Name", "")) for channel in channels),
        "channel_colours": tuple(
            f"#{rgba % 2**32 >> 8:06x}" if isinstance(rgba, int) else "" for rgba in colours
        ),
        "optics": _optics(document, image, channels),
    }


def notes_for(meta: Metadata) -> dict[str, Any]:
    """The same fields, as tifffile writes them."""
    notes: dict[str, Any] = {}
    for axis, step in meta.voxel_size.items():
        # OME has one spelling for each unit.
        unit = _UNITS.get(MICROMETRES.get(meta.unit or "µm", 0), meta.unit)
        notes |= {f"PhysicalSize{axis}": step, f"PhysicalSize{axis}Unit": unit}
    if meta.time_step:
        notes["TimeIncrement"] = meta.time_step
    channels: dict[str, Any] = {"Name": list(meta.channel_names)} if meta.channel_names else {}
    if meta.channel_colours:
        channels["Color"] = [
            int.from_bytes(bytes.fromhex(f"{c[1:]}ff"), signed=True) for c in meta.channel_colours
        ]
    if meta.optics and meta.optics.emission and all(meta.optics.emission):
        channels["EmissionWavelength"] = list(meta.optics.emission)
    return notes | ({"Channel": channels} if channels and not meta.colour else {})


def _optics(document: Any, image: Any, channels: list[dict[str, Any]]) -> Optics | None:
    settings = image.get("ObjectiveSettings") or {}
    objectives = [
        objective
        for instrument in _listed(document.get("Instrument"))
        for objective in _listed(instrument.get("Objective"))
    ]
    named = [objective for objective in objectives if objective.get("ID") == settings.get("ID")]
    objective = (named or objectives)[0] if len(named or objectives) == 1 else {}

    def nanometres(name: str) -> list[float | None]:
        units = (MICROMETRES.get(channel.get(f"{name}Unit", "nm")) for channel in channels)
        return [
            round(1000 * unit * channel[name], 6)
            if unit and _is_number(channel.get(name))
            else None
            for channel, unit in zip(channels, units, strict=True)
        ]

    return stated_optics(
        mode=" ".join(str(channel.get("AcquisitionMode", "")) for channel in channels),
        aperture=objective.get("LensNA"),
        index=settings.get("RefractiveIndex"),
        immersion=str(settings.get("Medium") or objective.get("Immersion") or ""),
        emission=nanometres("EmissionWavelength"),
        excitation=nanometres("ExcitationWavelength"),
    )


def _listed(elements: Any) -> list[dict[str, Any]]:
    members = elements if isinstance(elements, list) else [elements]
    return [member for member in members if isinstance(member, dict)]


def _is_number(value: object) -> bool:
    return isinstance(value, int | float)
