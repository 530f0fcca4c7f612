"""`recon psf`: a PSF from a model or from an image of beads, with its picture and its widths."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, cast

import numpy as np

from app import formats
from app.cli.terminal import complain, printable
from app.documents.problems import Problem
from app.outputs.export import export, find_writer
from app.outputs.psf_picture import psf_picture
from recon.client import Refused
from recon.client.job import extension_of, whole_file
from solvers.errors import SolverError
from solvers.imaging.making import make_psf
from solvers.psf.resampling import half_widths, stacked
from solvers.result import Array
from worker.dataset import SPATIAL_AXES, Dataset, Metadata
from worker.settings import Settings

# A model is rendered on so many voxels, unless the user gives a shape.
_STACK, _PLANE = (49, 81, 81), (65, 65)


class Request(NamedTuple):
    """The command's options, as they were typed."""

    beads: Path | None
    model: str | None
    shape: str | None
    spacing: str | None
    bead_spacing: str | None
    output: Path | None
    overwrite: bool


def run_psf(request: Request) -> int:
    """Return the exit code."""
    try:
        _run(request)
    except Problem as problem:
        return complain(Refused(problem.code, problem.detail))
    except SolverError as error:
        return complain(Refused(error.code, error.message))
    except formats.FormatError as error:
        return complain(Refused(error.code, f"The beads cannot be read: {error}"))
    except (Refused, OSError) as error:
        return complain(error)
    return 0


def _run(request: Request) -> None:
    beads = request.beads
    if (beads is None) == (request.model is None):
        raise Refused("invalid_request", "Give either a file of beads or stars, or --model.")
    output = request.output or (
        beads.with_name(f"{beads.name.partition('.')[0]}-psf.tif") if beads else Path("psf.tif")
    )
    picture = output.with_name(f"{output.name.partition('.')[0]}-views.png")
    find_writer(extension := extension_of(output))
    if not request.overwrite and (taken := [path for path in (output, picture) if path.exists()]):
        detail = f"{taken[0]} exists. Add --overwrite to replace it, or give -o another name."
        raise Refused("result_exists", detail)
    shape, spacing = _numbers("shape", request.shape), _numbers("spacing", request.spacing)
    if beads:
        psfs, spacing = _of_beads(
            beads, shape, spacing, _numbers("bead-spacing", request.bead_spacing)
        )
    else:
        psfs, spacing = _of_model(request.model or "", shape, spacing)
    axes = SPATIAL_AXES[-psfs[0].ndim :]
    steps = dict(zip(axes, spacing, strict=True)) if spacing and len(spacing) == len(axes) else {}
    meta = Metadata(
        axes="C" * (len(psfs) > 1) + axes, voxel_size=steps, unit="um" if steps else None
    )
    with whole_file(output) as file:
        array = stacked(psfs) if len(psfs) > 1 else psfs[0]
        export(cast(BinaryIO, file), "psf", Dataset(array, meta), extension)
    with whole_file(picture) as file:
        file.write(psf_picture(psfs, list(steps.values())))
    print(printable(f"{output}: {' by '.join(map(str, array.shape))} samples. See {picture}."))
    for number, psf in enumerate(psfs, 1):
        widths = (
            f"{axis} {width:.2f} samples" + (f" ({width * steps[axis]:.3g} um)" if steps else "")
            for axis, width in zip(axes, half_widths(psf), strict=True)
        )
        whose = f"Channel {number}, full" if len(psfs) > 1 else "Full"
        print(f"  {whose} width at half maximum: {', '.join(widths)}")


def _numbers(name: str, text: str | None) -> Any:
    try:
        return text and [float(word) for word in text.replace("x", ",").split(",")]
    except ValueError:
        raise Refused("invalid_request", f"--{name} takes numbers with commas between.") from None


def _of_model(text: str, shape: Any, spacing: Any) -> tuple[list[Array], Sequence[float] | None]:
    try:
        model = json.loads(text) if text.lstrip().startswith("{") else {"type": text}
    except ValueError as error:
        raise Refused("invalid_request", f"--model is not JSON: {error}.") from None
    voxel: Any = model.get("voxel_size") or spacing
    is_stack = np.shape(np.array(voxel, object)) == (3,)
    psf = make_psf(model, shape or (_STACK if is_stack else _PLANE), spacing)
    # No microscope has a pixel of 20 micrometres, so such a size is in nanometres.
    return [psf], voxel and [step / (1000 if voxel[-1] > 20 else 1) for step in voxel]


def _of_beads(
    path: Path, shape: Any, spacing: Any, own: Any
) -> tuple[list[Array], Sequence[float] | None]:
    with path.open("rb") as file:
        beads = formats.read(file, formats.Selection(Settings().job_memory // 40, role="psf"))
    image, axes, stated = (
        np.asarray(beads.split_alpha()[0]),
        beads.meta.axes or "",
        beads.meta.micrometres(),
    )
    if "T" in axes:
        # Beads hold still, so repeated stacks only lower the noise.
        image, axes = image.mean(axis=axes.index("T")), axes.replace("T", "")
    channels = np.moveaxis(image, axes.index("C"), 0) if "C" in axes else image[None]
    names = SPATIAL_AXES[-channels[0].ndim :]
    own = own or ([stated[axis] for axis in names] if stated.keys() >= set(names) else None)
    if spacing and not own:
        detail = "The file states no voxel size, so give --bead-spacing beside --spacing."
        raise Refused("invalid_request", detail)
    return [make_psf(channel, shape, spacing, own) for channel in channels], spacing or own
