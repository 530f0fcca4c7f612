"""Draws the points back into a result, and lists them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from solvers.compute.layout import Layout
from solvers.estimation.sources.drawing import DRAWN, drawn
from solvers.imaging.observation import Calibration
from solvers.noise import encoding
from solvers.psf.resampling import widths
from solvers.result import Array, Result

# The sigma of a point's neighbourhood in samples, and by how much its light must exceed that of the
# specks there. Both were set by eye on the cluster M13.
_NEAR, _RIVALRY = 5.0, 2.0


def with_sources(
    result: Result,
    layout: Layout,
    calibrations: Sequence[Calibration],
    psfs: Sequence[Array],
    time_axis: int | None,
) -> Result:
    """`result` has the extended light. The points are listed by channel, the brightest first."""
    extended, tables = np.empty_like(result.result), []
    volumes = zip(
        layout.volumes(result.result), layout.volumes(extended), calibrations, psfs, strict=True
    )
    for part, (volume, rest, calibration, psf) in enumerate(volumes):
        table = np.reshape(calibration.points if calibration.points is not None else [], (-1, 5))
        # A point on the very edge stands for one beyond it, which is no part of the result.
        places = table[:, :3] + 0.5
        table = table[((places > 0) & (places < volume.shape)).all(axis=1)]
        rest[...] = volume
        if len(table):
            light = drawn(table[:, :3], table[:, 3], sigmas := widths(psf), volume.shape)
            rest[...] = volume[...] = _softened(volume, light, sigmas)
            if white := calibration.white:
                volume[...] = white * encoding.to_samples(
                    encoding.to_light(volume / white) + light / white
                )
            else:
                volume += light
        tables.append(_in_order_of_axes(table, layout, part))
    return replace(
        result,
        outputs={
            **result.outputs,
            "sources": in_order(np.vstack(tables), layout.channel_axes),
            "extended": extended,
        },
        columns={**result.columns, "sources": column_names(layout, time_axis)},
    )


def _softened(extended: Array, points: Array, psf_widths: Array) -> Array:
    """As far as the light nearby is in points, specks are fainter points, and are drawn as wide."""
    sigmas, near = np.minimum(psf_widths, DRAWN), _NEAR * (psf_widths > 0)
    specks = extended - ndimage.gaussian_filter(extended, 2 * sigmas)
    ours, others = (ndimage.gaussian_filter(own, near) for own in (points, np.abs(specks)))
    moved = specks * ours / np.maximum(ours + _RIVALRY * others, 1e-30)
    return np.asarray(extended - moved + ndimage.gaussian_filter(moved, sigmas))


def _in_order_of_axes(table: Array, layout: Layout, part: int) -> Array:
    table = table[:, 3 - len(layout.spatial_shape) :]
    for axis, index in zip(
        layout.channel_axes, np.unravel_index(part, layout.channel_shape), strict=True
    ):
        table = np.insert(table, axis, index, axis=1)
    return table


def in_order(table: Array, channel_axes: Sequence[int]) -> Array:
    return table[np.lexsort((-table[:, -2], *table.T[[*reversed(channel_axes)]]))]


def column_names(layout: Layout, time_axis: int | None) -> tuple[str, ...]:
    names, others = list("zyx"[-len(layout.spatial_shape) :]), 0
    for axis in layout.channel_axes:
        is_time = time_axis is not None and axis == time_axis % len(layout.shape)
        others += not is_time
        names.insert(axis, "time" if is_time else "channel" + f"_{others}" * (others > 1))
    return (*names, "flux", "flux_error")
