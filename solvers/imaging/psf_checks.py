"""Checks a point spread function, and finds its centre."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from solvers.compute import allowance
from solvers.compute.layout import Layout
from solvers.errors import InputError
from solvers.estimation.psf.adaptation import Adaptation, adapt, adjusted
from solvers.estimation.psf.measured import is_dirty_beam
from solvers.operators.interface import Boundary
from solvers.psf.resampling import stacked, widths
from solvers.result import Array, Notice

# The four channels are those of RGBA. The other limits were set by trial.
_MOST_COLOURS = 4
_SYMMETRIC = 0.9
_OFF_CENTRE = 0.75
_CORE = 24
# Cleaning and checking a PSF took up to 148 bytes for each of its samples.
_CHECKING_BYTES = 160
# With its margins, a scene may have this many samples, or this many times those of its frame.
_LARGE_SCENE, _MOST_GROWTH = 56_000_000, 2.5
_DIRTY_BEAM = (
    "It has the peak of 1 and the negative sidelobes of a radio dirty beam, so it was not scaled "
    "to sum 1. Data in flux per beam come back in flux per pixel."
)


class Prepared(NamedTuple):
    """The PSF in float64 with every axis of the data, and for each channel what was chosen."""

    psf: Array
    notices: list[Notice]
    chosen: list[dict[str, Any]]


def prepare_psf(
    psf: Array,
    layout: Layout,
    adaptations: Sequence[Adaptation],
    normalize: bool,
    recenter: bool,
    boundary: Boundary,
) -> Prepared:
    allowance.borrow(_CHECKING_BYTES * psf.size)
    if not np.isfinite(psf).all():
        raise InputError("bad_psf", "Input 'psf' holds NaN or infinity. Set those samples to 0.")
    aligned, notices = _align(psf.astype(np.float64), layout)
    chosen: list[dict[str, Any]] = [{} for _ in adaptations]
    if (
        normalize
        and adaptations[0].clean
        and all(map(is_dirty_beam, Layout(aligned.shape, layout.channel_axes).volumes(aligned)))
    ):
        normalize, chosen = False, [{"normalize_psf": False} for _ in adaptations]
        notices.append(adjusted(_DIRTY_BEAM))
    else:
        aligned = _adapt(aligned, layout, adaptations, notices, chosen)
    allowance.borrow(_CHECKING_BYTES * aligned.size)
    own, moved = Layout(aligned.shape, layout.channel_axes), []
    for volume in own.volumes(aligned):
        total, size = volume.sum(), np.abs(volume).sum()
        if size == 0 or (normalize and abs(total) <= 1e-6 * size):
            raise InputError(
                "bad_psf",
                "Input 'psf' sums to zero, so it cannot be scaled to sum 1. Check the file; for a "
                "filter that is meant to sum to zero, set normalize_psf to false.",
            )
        if normalize:
            volume /= total
        offset, symmetric = _find_centre(volume)
        if recenter:
            moved.append(_recentred(volume, np.round(offset).astype(int)))
        elif symmetric and np.abs(offset).max() >= _OFF_CENTRE:
            shown = ", ".join(f"{shift:g}" for shift in offset[-len(own.spatial_shape) :])
            message = (
                f"The PSF's centre is ({shown}) samples from its origin at index n // 2, which "
                "shifts the result. If that is not meant, set recenter_psf to true."
            )
            notices.append(Notice("psf_off_center", message))
    aligned = own.assemble(stacked(moved)) if recenter else aligned
    if boundary in ("unknown", "reflect"):
        aligned = _crop(aligned, layout, normalize, notices)
    return Prepared(aligned, list(dict.fromkeys(notices)), chosen)


def _adapt(
    psf: Array,
    layout: Layout,
    adaptations: Sequence[Adaptation],
    notices: list[Notice],
    chosen: list[dict[str, Any]],
) -> Array:
    """Adapt each channel's PSF. One that all channels share is adapted once, if they agree how."""
    axes, volumes = len(layout.spatial_shape), layout.volumes(psf)
    shared = len(set(adaptations)) == 1 and volumes[0].size == psf.size
    pairs = list(zip(volumes, adaptations, strict=True))[: 1 if shared else None]
    results = []
    for volume, adaptation in pairs:
        results.append(adapt(volume, adaptation, axes))
        allowance.keep(results[-1][0].nbytes)
    if all(new is old for (new, _), (old, _) in zip(results, pairs, strict=True)):
        return psf
    for index, table in enumerate(chosen):
        new, changes = results[index % len(results)]
        notices += changes
        if changes and adaptations[index].widths is None:
            table["psf_width"] = widths(new)[-axes:].tolist()
    return layout.assemble(stacked([new for new, _ in results]))


def _recentred(psf: Array, shift: Array) -> Array:
    """`psf` moved by -`shift`. Only one in FFT order wraps round; any other grows to fit."""
    if not _has_corner_origin(psf):
        low, high = np.argwhere(psf).min(axis=0) - shift, np.argwhere(psf).max(axis=0) - shift
        room = np.maximum(np.maximum(-low, high + 1 - psf.shape), 0)
        psf = np.pad(psf, np.transpose([room, room]))
    return np.roll(psf, -shift, (0, 1, 2))


def _crop(psf: Array, layout: Layout, normalize: bool, notices: list[Notice]) -> Array:
    """Cut the faintest rims off a PSF whose margins would multiply the size of a large scene."""
    axes = tuple(axis for axis in range(psf.ndim) if axis not in layout.channel_axes)
    most = max(_LARGE_SCENE, _MOST_GROWTH * math.prod(layout.spatial_shape))

    def size(lengths: Sequence[int]) -> int:
        return math.prod(layout.shape[axis] + lengths[axis] - 1 for axis in axes)

    lengths = list(psf.shape)
    if size(lengths) <= most:
        return psf
    mass = np.abs(psf)
    profiles = {a: mass.sum(axis=tuple(set(range(psf.ndim)) - {a})) for a in axes}

    def window(axis: int, length: int) -> slice:
        first = psf.shape[axis] // 2 - length // 2
        return slice(first, first + length)

    def loss_per_saving(axis: int) -> float:
        kept = [profiles[axis][window(axis, lengths[axis] - cut)].sum() for cut in (0, 1)]
        return float(kept[0] - kept[1]) * (layout.shape[axis] + lengths[axis])

    while size(lengths) > most:
        lengths[min((a for a in axes if lengths[a] > 1), key=loss_per_saving)] -= 1
    box = tuple(window(axis, length) for axis, length in enumerate(lengths))
    lost = 1 - mass[box].sum() / mass.sum()
    if lost > 1e-6:
        message = (
            f"To bound memory, the PSF was cropped to {tuple(lengths[a] for a in axes)} about its "
            f"origin, which leaves out {100 * lost:.2g} % of it. Boundary `zero` keeps it whole."
        )
        notices.append(Notice("psf_cropped", message))
    cropped: Array = psf[box]
    return cropped / cropped.sum(axis=axes, keepdims=True) if normalize else cropped.copy()


def _align(psf: Array, layout: Layout) -> tuple[Array, list[Notice]]:
    """Give `psf` every axis of the data."""
    given, spatial = psf.shape, layout.spatial_shape
    if psf.ndim == len(layout.shape) and all(
        psf.shape[axis] in (1, layout.shape[axis]) for axis in layout.channel_axes
    ):
        return psf, []
    while psf.ndim > len(spatial) and 1 in psf.shape:
        psf = psf.squeeze(psf.shape.index(1))
    shapes = f"Input 'psf' has shape {given} and 'data' has shape {layout.shape}."
    if psf.ndim > len(spatial):
        remedy = "A PSF needs the data's spatial axes, and either no channels or the same ones."
        raise InputError("bad_shape", f"{shapes} {remedy}")
    notices = []
    if psf.ndim < sum(n > 1 for n in spatial):
        if spatial[-1] <= _MOST_COLOURS and not layout.channel_axes:
            raise InputError("bad_shape", f"{shapes} If the last axis is colour, set channel_axis.")
        message = f"{shapes} The PSF was taken to blur along the last axes only."
        notices.append(Notice("psf_fewer_axes", message))
    elif psf.ndim < len(spatial):
        flat_axes = [axis for axis, n in enumerate(spatial) if n == 1]
        psf = np.expand_dims(psf, flat_axes[: len(spatial) - psf.ndim])
    psf = psf.reshape((1,) * (len(spatial) - psf.ndim) + psf.shape)
    return np.expand_dims(psf, layout.channel_axes), notices


def _find_centre(psf: Array) -> tuple[Array, bool]:
    """The centre's offset from the origin, and whether the PSF is symmetric about it.

    A symmetric PSF convolved with itself peaks at twice its centre. Any other, such as camera
    shake, has only its centroid to offer.
    """
    origin = np.array(psf.shape) // 2
    if _has_corner_origin(psf):
        return -origin.astype(float), True
    peak = np.array(np.unravel_index(np.argmax(psf), psf.shape))
    crop = np.array(psf.shape) > 2 * _CORE
    bright = np.argwhere(psf >= 0.5 * psf.max()) if psf.max() > 0 else peak[None]
    low = np.where(crop, np.maximum(bright.min(axis=0) - _CORE, 0), 0)
    high = np.where(crop, bright.max(axis=0) + _CORE + 1, psf.shape)
    core = psf[tuple(map(slice, low, high))]
    size = [fft.next_fast_len(2 * n - 1, real=True) for n in core.shape]
    doubled = fft.irfftn(fft.rfftn(core, size) ** 2, size)
    if doubled.max() >= _SYMMETRIC * np.sum(core**2):
        return low + np.array(np.unravel_index(np.argmax(doubled), size)) / 2 - origin, True
    mass = np.abs(psf)
    return np.argwhere(mass).T @ mass[mass > 0] / mass.sum() - origin, False


def _has_corner_origin(psf: Array) -> bool:
    """Whether the peak is the first sample and wraps round to the last, as in FFT order."""
    profiles = [psf[:, 0, 0], psf[0, :, 0], psf[0, 0, :]]
    long = [profile for profile in profiles if profile.size > 3]
    wraps = all(p[0] > p[-1] > abs(p[p.size // 2]) for p in long)
    return bool(long) and wraps and psf[0, 0, 0] == psf.max()
