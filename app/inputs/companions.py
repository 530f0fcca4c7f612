"""Further inputs that come from several files, or from inside the file of the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from app.documents.problems import Problem
from app.inputs.sizing import in_memory
from solvers.compute import allowance
from solvers.declaration import Method, marks
from solvers.psf.resampling import stacked
from worker.calling import argument_of
from worker.dataset import Dataset, spatial_axes
from worker.job import Message

_MEANINGS = {"sigma_map": "the noise of each sample", "missing": "the mask of bad samples"}


def adopt(
    method: Method,
    inputs: dict[str, Dataset],
    offered: Mapping[str, tuple[str, Dataset]],
    params: Mapping[str, Any],
) -> list[Message]:
    """Add the errors and flags in the data's file to `inputs`, and say what became of each."""
    notes, ruled_out = [], marks.ruled_out(method.function, params)
    if recipe := params.get("recipe"):
        # A map of the noise is used if the recipe's own job used one, and not otherwise.
        ruled_out = {"sigma_map"} - recipe.inputs.keys()
    for role, (name, dataset) in offered.items():
        if role in inputs:
            continue
        if (
            role in method.inputs
            and role not in ruled_out
            and dataset.array.shape == inputs["data"].array.shape
        ):
            inputs[role] = dataset
            code, fate = "extension_used", f"was used as {_MEANINGS[role]}"
        else:
            code, fate = "not_applied", f"gives {_MEANINGS[role]}, which this job cannot use"
        notes.append(
            Message(code=code, message=f"In input 'data', the extension {name!r:.40} {fate}.")
        )
    return notes


def join_psfs(inputs: dict[str, Dataset]) -> None:
    """Make one input of the PSFs that were sent as a file for each channel."""
    psfs = [in_memory(inputs.pop(name)) for name in list(inputs) if argument_of(name) == "psf"]
    if len(psfs) == 1:
        inputs["psf"] = psfs[0]
    elif psfs:
        data, rank = inputs["data"], psfs[0].array.ndim
        axes = data.meta.axes or ""
        channels = data.split_alpha()[0].shape[axes.index("C")] if "C" in axes else 1
        if len(psfs) != channels or rank > 3 or any(psf.array.ndim != rank for psf in psfs):
            detail = (
                f"{len(psfs)} PSFs were sent, and the data have {channels} channel(s). Send one "
                "PSF for all channels, or one for each with the same number of axes."
            )
            raise Problem("repeated_part", detail)
        allowance.keep(8 * sum(psf.array.size for psf in psfs))
        joined = Dataset(
            stacked([np.asarray(psf.array, float) for psf in psfs]), psfs[0].meta.without_channels()
        )
        inputs["psf"] = joined.described(axes=f"C{spatial_axes(rank)}")
