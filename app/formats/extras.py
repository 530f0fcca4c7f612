"""Libraries that only some formats need. Each is imported when such a file first turns up."""

import importlib
from typing import Any

from app.formats.format import FormatError

_EXTRAS = {
    **dict.fromkeys(["czifile", "nd2", "liffile", "zarr", "mrcfile"], "microscopy"),
    **dict.fromkeys(["nibabel", "pydicom"], "medical"),
    "hdf5plugin": "hdf5",
}


def library(name: str, purpose: str) -> Any:
    """The module `name`, or a refusal that names the extra which has it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        extra = _EXTRAS[name.partition(".")[0]]
        message = (
            f"{purpose} needs the extra {extra!r}, which is not installed. Install it with: "
            f"pip install 'recon-service[{extra}]'"
        )
        raise FormatError(message, code="missing_extra") from None
