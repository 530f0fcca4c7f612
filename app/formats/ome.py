"""What OME-XML says about the microscope."""

from typing import Any

import tifffile

from app.formats.optics import stated_optics
from worker.dataset import MICROMETRES, Optics


def read_optics(xml: str, index: int) -> Optics | None:
    """The optics of the image at `index`, if any of them are stated."""
    document = tifffile.xml2dict(xml)["OME"]
    image = _listed(document["Image"])[index]
    settings, channels = (
        image.get("ObjectiveSettings") or {},
        _listed(image["Pixels"].get("Channel")),
    )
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
