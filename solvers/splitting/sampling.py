"""A sample of the whole input to plan from: crops from all over it, side by side."""

import math
from typing import Any

import numpy as np

from solvers.compute.crops import Box, box_around, detail
from solvers.compute.layout import Layout
from solvers.estimation.background import render_background
from solvers.imaging.forward import ForwardArguments
from solvers.imaging.observation import Observation
from solvers.progress import Monitor
from solvers.result import Array, Shape
from solvers.selection.calibration import Estimable
from solvers.splitting.whole import Whole
from solvers.stages.division import Role

# A sample has at most this many samples in a channel. More would only take longer to plan from,
# except that a whole image of four times as many is still planned on as it is.
_MOST_SAMPLES = 1 << 22
_PROBES, _PROBE_SAMPLES = 192, 1 << 12
# Crops lie in a square of up to this many a side, if each can then have this many samples a side.
# A weight is chosen on a part of that size, and comes out too low if that has gaps.
_MOST_ACROSS, _LEAST_SIDE = 3, 160


def draw_sample(
    whole: Whole, gap: int, memory: int, monitor: Monitor
) -> tuple[dict[str, Any], bool]:
    """The arguments of a job with one time point that fits into `memory`, and is like the whole.

    Crops are kept `gap` missing samples apart, so that no blur links them. Also returns whether
    the sample is the whole itself.
    """
    space = whole.axes(Role.SPACE)
    shape = [
        1 if role is Role.TIME else n for n, role in zip(whole.shape, whole.roles, strict=True)
    ]
    most = _MOST_SAMPLES * (1 if len(space) == 3 else 4)
    if tuple(shape) == whole.shape and _fits(whole, shape, most, memory):
        return whole.inside(tuple(slice(0, n) for n in shape)), True
    has_psf, has_model = (whole.arguments.get(name) is not None for name in ("psf", "psf_model"))
    plane = [axis for axis in space if shape[axis] > 1][-2:]
    # The gaps of a mosaic make a blur read too wide, so one detailed crop then stands for all.
    is_blind = has_model and not has_psf
    tiled = [] if is_blind else plane
    for axis in tiled:
        # Small frames go side by side.
        frames = math.prod(whole.shape[a] for a in whole.axes(Role.TIME))
        across = min(math.ceil(frames ** (1 / len(plane))), _MOST_ACROSS)
        shape[axis] = across * shape[axis] + (across - 1) * gap
    most = most if is_blind else _MOST_SAMPLES
    while max(shape[a] for a in space) > 16 and not _fits(whole, shape, most, memory):
        # Planes are spared, since a stack's PSF is long and its crops are not stacked.
        axis = max(space, key=lambda axis: shape[axis] * (1 if axis in plane else 4))
        shape[axis] = int(0.9 * shape[axis])

    crop, counts = list(shape), [1] * len(shape)
    for axis in tiled:
        enough = min(max(_LEAST_SIDE, 3 * gap), whole.shape[axis]) + gap
        counts[axis] = int(np.clip((shape[axis] + gap) // enough, 1, _MOST_ACROSS))
        crop[axis] = min((shape[axis] + gap) // counts[axis] - gap, whole.shape[axis])
    boxes = _typical_boxes(whole, tuple(crop), math.prod(counts), monitor)
    crops = [whole.inside(box) for box in boxes]
    if is_blind:
        return crops[0], False
    if has_psf:
        _level_floors(crops)
    return _mosaic(whole, crops, counts, gap), False


def _fits(whole: Whole, shape: list[int], most: int, memory: int) -> bool:
    samples = math.prod(shape[axis] for axis in whole.axes(Role.SPACE))
    is_small = samples <= most and math.prod(shape) <= memory
    return is_small and whole.method.memory(**whole.stand_in(shape)) <= memory


def _typical_boxes(whole: Whole, crop: Shape, count: int, monitor: Monitor) -> list[Box]:
    """Boxes that have each amount of detail in its share, and among them the most detailed."""
    # Importing it takes a quarter of a second, which only a split job should pay.
    from scipy.stats import qmc

    free = whole.axes(Role.SPACE, Role.TIME)
    side = round(_PROBE_SAMPLES ** (1 / max(sum(crop[a] > 1 for a in free), 1)))
    probe = tuple(min(n, side) if axis in free else n for axis, n in enumerate(crop))
    centres = np.full((_PROBES, len(crop)), 0.5)
    centres[:, free] = qmc.Halton(len(free), seed=0).random(_PROBES)

    centres = centres * whole.shape + 0.5
    details, seen = np.full(_PROBES, -1.0), []
    for index, centre in enumerate(centres):
        monitor.report("sampling", 0)
        absent = whole.absent(given := whole.inside(box_around(centre, probe, whole.shape)))
        data = np.where(absent, np.nan, given["data"].astype(float))
        amount, share = detail(data, max(free, key=probe.__getitem__))
        details[index] = amount if share > 0.01 else -1
        seen.append(np.mean(~absent, axis=tuple(free)).ravel())
    order = np.argsort(details, kind="stable")
    order = order[details[order] > 0] if (details > 0).any() else order
    ranks = (np.arange(count) + 0.5) / count
    ranks[-1] = 1 if count > 1 else 0.75
    picks, shares = [order[round(rank * (order.size - 1))] for rank in ranks], np.array(seen)
    # Channels may cover different parts of the frame, and each has to be planned.
    for place in range(count - 1):
        if (lacking := ~shares[picks].any(axis=0) & shares.any(axis=0)).any():
            picks[place] = np.argmax(shares[:, lacking].sum(axis=1))
    return [box_around(centres[pick], crop, whole.shape) for pick in picks]


def _level_floors(crops: list[dict[str, Any]]) -> None:
    """Bring dark backgrounds to one level, since a floor that jumps would be taken for none."""

    def floors(crop: dict[str, Any], estimable: Estimable) -> list[Array | None]:
        data, channels = crop["data"], crop.get("channel_axis")
        blur = np.ones([min(n, 3) for n in Layout.of(data, channels).spatial_shape])
        seen = Observation(
            np.nan_to_num(data, nan=np.nanmedian(data)),
            ForwardArguments(blur),
            channel_axis=channels,
        )
        return [seen.calibrate(c, None, estimable).floor for c in range(seen.layout.channels)]

    if not all(np.isfinite(crop["data"]).any() for crop in crops):
        return
    lively = [floors(crop, Estimable(floor="auto")) for crop in crops[-3:]]
    dark = np.flatnonzero(np.mean([[f is not None for f in own] for own in lively], axis=0) > 0.5)
    if not dark.size or len(crops) == 1:
        return
    skies = []
    for crop in crops:
        crop["data"] = crop["data"].astype(np.result_type(crop["data"].dtype, np.float32))
        volumes = Layout.of(crop["data"], crop.get("channel_axis")).volumes(crop["data"])
        found: list[Any] = floors(crop, Estimable(floor="local"))
        skies.append([(volumes[c], render_background(found[c], volumes[c].shape)) for c in dark])
    for channel in zip(*skies, strict=True):
        level = np.median([np.median(sky) for _, sky in channel])
        for volume, sky in channel:
            volume += level - sky


def _mosaic(
    whole: Whole, crops: list[dict[str, Any]], counts: list[int], gap: int
) -> dict[str, Any]:
    """The crops in a grid. Every input gets all the data's axes."""
    shape = crops[0]["data"].shape
    padding = [(0, gap * (count > 1)) for count in counts]
    trimmed = tuple(
        slice(0, c * (n + p) - p) for c, n, (_, p) in zip(counts, shape, padding, strict=True)
    )

    def joined(name: str, **fill: Any) -> Array:
        pieces = np.empty(len(crops), object)
        for index, crop in enumerate(crops):
            own = (
                whole.spread(name, crop[name], shape)
                if name in whole.per_sample
                else np.zeros(shape, bool)
            )
            pieces[index] = np.pad(own != 0 if name == "missing" else own, padding, **fill)
        return np.ascontiguousarray(np.block(pieces.reshape(counts).tolist())[trimmed])

    arrays = {name: joined(name, mode="edge") for name in whole.per_sample}
    if len(crops) > 1:
        arrays["missing"] = joined("missing", constant_values=True)
    return crops[0] | arrays
