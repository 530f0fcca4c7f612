"""Parts a channel into points and extended light, of which the methods then see only the second."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from solvers.channel import Channel
from solvers.compute.filling import fill_missing
from solvers.estimation.sources.drawing import imaged
from solvers.estimation.sources.fitting import PSF_ERROR, Field
from solvers.estimation.sources.search import Sources, find_sources
from solvers.result import Array

# A sample stands for the extended light if the points add no more than this to its variance.
_CLEAR = 1.5


def points_of(channel: Channel, may_refine: bool, stop: Callable[[], object]) -> Sources:
    """The fluxes are in the user's units."""
    even = channel.evened()
    noise = even.noise if channel.noise.curve else channel.noise
    found = find_sources(Field(channel.data, even.weights, noise, channel.psf), may_refine, stop)
    return found._replace(table=found.table * [1, 1, 1, channel.data_unit, channel.data_unit])


def without_points(channel: Channel, table: Array | None) -> Channel:
    """The channel with these points taken off.

    A bright point leaves its photon noise and the PSF's error behind. Under it, the data are
    therefore drawn towards those around it, until they are no noisier than elsewhere.
    """
    if table is None or not len(table):
        return channel
    seen, noise = channel.mask, channel.noise
    light = imaged(table[:, :3], table[:, 3] / channel.data_unit, channel.psf, seen.shape)
    rest = (channel.data - light) * seen
    own = np.maximum(noise.variance(rest), max(float(noise.variance(np.median(rest))), 1e-14) / 4)
    excess = 1 + (noise.gain * np.abs(light) + (PSF_ERROR * light) ** 2) / own
    is_clear = seen & (excess <= max(_CLEAR, np.median(excess)))
    around = fill_missing(rest * is_clear, is_clear) if is_clear.any() else rest
    data = (around + (rest - around) / np.sqrt(excess)) * seen
    return replace(channel, data=data.astype(channel.data.dtype))
