"""Restores a picture's colours together, as brightness and two differences.

The differences are far smoother than red, green and blue are, so they bear a stronger prior. The
rotation leaves white Gaussian noise as it is, and no other kind.
"""

from dataclasses import replace

import numpy as np

from solvers.compute.filling import fill_missing
from solvers.compute.layout import Layout
from solvers.methods.mm_mg.arguments import MmMgArguments
from solvers.noise.whitening import OPPONENT
from solvers.result import Array

# With any of these, the user has spoken of red, green and blue, or of the objective.
_RULING_OUT = ("operator", "sigma_map", "start", "bounds", "background", "gain", "offset")
_OF_THE_PRIOR = ("weight", "delta", "potential", "transform")


def obstacle(arguments: MmMgArguments, layout: Layout, psf: Array | None) -> str | None:
    """What keeps the colours apart, whatever the data are like."""
    for name in (name for name in _RULING_OUT if getattr(arguments, name) is not None):
        return repr(name)
    if psf is not None and psf.ndim > len(layout.spatial_shape):
        return "a PSF for each channel"
    if "poisson" in np.ravel(np.array(arguments.noise, object)) or arguments.transfer == "srgb":
        return "poisson noise and the srgb 'transfer'"
    return "a local 'floor'" if arguments.floor == "local" else None


def is_left_open(arguments: MmMgArguments) -> bool:
    names = ("sigma", "correlation", "screen", "noise", "noise_spectrum", "noise_curve")
    lists = (getattr(arguments, name) for name in (*names, "psf_error"))
    is_plain = arguments.fidelity == "quadratic" and not arguments.ridge
    is_listed = any(isinstance(value, list | tuple) for value in lists)
    return is_plain and not is_listed and all(getattr(arguments, n) is None for n in _OF_THE_PRIOR)


def share_gaps(arguments: MmMgArguments, data: Array, layout: Layout, axis: int) -> bool:
    """Whether each pixel has all three colours or none, as it must to be rotated."""
    absent = _absent(arguments, data, layout)
    return bool(np.array_equal(absent.any(axis), absent.all(axis)))


def _absent(arguments: MmMgArguments, data: Array, layout: Layout) -> Array:
    marked = arguments.missing is not None and layout.align_mask(arguments.missing) != 0
    return np.asarray(~np.isfinite(data) | marked)


def rotated(arguments: MmMgArguments, data: Array, layout: Layout, axis: int) -> MmMgArguments:
    """The job in opponent colours. A colour that a pixel alone lacks is filled in smoothly."""
    values, absent = data.astype(arguments.dtype), _absent(arguments, data, layout)
    if not share_gaps(arguments, data, layout, axis):
        for volume, gaps in zip(layout.volumes(values), layout.volumes(absent), strict=True):
            volume[...] = fill_missing(np.where(gaps, 0, volume), ~gaps)
    values = np.moveaxis(values, axis, -1)
    values[absent.all(axis)] = np.nan
    with np.errstate(invalid="ignore"):
        mixed = np.moveaxis(values @ OPPONENT.T.astype(values.dtype), -1, axis)
    return replace(arguments, data=mixed, missing=None)


def rotate_back(result: Array, axis: int) -> None:
    colours = np.moveaxis(result, axis, -1)
    colours[...] = colours @ OPPONENT.astype(result.dtype)
