"""The names of jobs and of their downloads, which follow that of the user's file."""

import re
from urllib.parse import quote

from worker.job import Job

PARTICIPLES = {"deblur": "deblurred", "denoise": "denoised", "fill": "filled", "unmix": "unmixed"}
"""What a task's result adds to the name of its input."""


def source_name(job: Job) -> str | None:
    inputs = job.order.inputs
    main = inputs.get("data") or next(iter(inputs.values()), None)
    return main.meta.source_name if main else None


def download_name(job: Job, output: str, extension: str) -> str:
    """Such as `photo-deblurred.jpg` for the result of `photo.jpg`, and `photo-psf.tif`."""
    if not (name := source_name(job)):
        return f"{output}.{extension}"
    stem = re.sub(r"(?i)(?<=.)(\.ome)?\.[a-z0-9]{1,5}(\.(gz|bz2|zip|fz))?$", "", name)
    suffix = PARTICIPLES.get(job.solver, job.solver) if output == "result" else output
    return f"{stem}-{suffix}.{extension}"


def as_attachment(filename: str) -> str:
    """The header `Content-Disposition`, by RFC 6266. No character of the name can end it."""
    plain = re.sub(r"[^A-Za-z0-9 ._+()-]|^[. -]", "_", filename)
    exact = "" if plain == filename else f"; filename*=UTF-8''{quote(filename, safe='')}"
    return f'attachment; filename="{plain}"{exact}'
