"""Learns from one channel how it was measured: its faults, its blur, its floor and its noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from solvers.arrays import PlainArray
from solvers.channel import FLOOR_GAP, Channel
from solvers.compute.filling import local_mean
from solvers.compute.layout import Window
from solvers.estimation.background import render_background
from solvers.estimation.inspection import Inspection, inspect_data
from solvers.estimation.noise.settling import GivenNoise, settle_noise
from solvers.estimation.psf.adaptation import adjusted, listed
from solvers.noise.model import Noise
from solvers.psf.resampling import stretch, widths, with_widths
from solvers.result import Array, Notice
from solvers.selection.encoding import is_srgb
from solvers.selection.psf_width import width_factors

Transfer = Literal["auto", "linear", "srgb"]
Floor = Literal["auto", "none", "local"]

# A PSF that had to be resized is still a little off, which acts like noise of this share of the
# data's spread.
_RESIZING_ERROR = 0.03


class Estimable(NamedTuple):
    """What may be decided for one channel.

    Attributes:
        screen: Whether to look for faulty samples. `auto` wants more proof where there is no PSF.
        resize: Whether the PSF's width may be corrected. `auto` wants more proof to widen it.
        white: The largest sample that the data's type can hold, for `transfer`.
        rings: Whether an earlier result rang.
        trusted: The share of the PSF's width that is to be undone.
        psf_error: How far the PSF is off, as the share of the data's spread that acts like noise.
    """

    screen: bool | Literal["auto"] = False
    resize: bool | Literal["auto"] = False
    floor: Floor = "none"
    transfer: Transfer = "linear"
    white: float = 1.0
    rings: bool = False
    trusted: float = 1.0
    psf_error: float = 0.0


@dataclass(frozen=True)
class Calibration:
    """How one channel was measured, in the user's units.

    Attributes:
        faulty: The flat indices of the samples that were found faulty, and count as missing.
        psf: The PSF, if it is not the one that was given.
        white: The level of white, if the samples are sRGB. The noise is still that of the samples.
        floor: The spline coefficients of the background that the scene stays above, if any.
        screen: How faulty samples were looked for, as in `Estimable`.
        window: Where the channel lies in the frame that `floor` covers, if it is only a tile.
    """

    noise: Noise
    chosen: dict[str, Any] = field(default_factory=dict)
    faulty: PlainArray = field(default_factory=lambda: np.empty(0))
    psf: PlainArray | None = None
    white: float | None = None
    floor: PlainArray | None = None
    notices: tuple[Notice, ...] = ()
    screen: bool | Literal["auto"] = False
    window: Window | None = None


def calibrate(
    raw: Channel,
    given: GivenNoise,
    estimable: Estimable,
    axes: int,
    check_cancel: Callable[[], object],
) -> Calibration:
    """`raw` is the channel as it was sent, with the noise of its `sigma_map` if it has one."""
    unit = raw.data_unit
    found = Calibration(raw.noise.scaled(unit), screen=estimable.screen)
    floor = "none" if estimable.transfer == "srgb" else estimable.floor
    is_open = not given.is_complete or bool(estimable.resize) or estimable.transfer == "auto"
    look = inspect_data(raw, estimable.screen, floor, check_cancel, needs_noise=is_open)
    if raw.is_blurred and estimable.resize:
        factors = estimable.trusted * width_factors(
            _inspected(raw, found, look),
            estimable.resize is True,
            estimable.rings,
            look.floor is None and axes == 2,
        )
        found = _resized(found, raw, factors, axes) if (factors != 1).any() else found
        if found.psf is not None:
            look = inspect_data(_corrected(raw, found), estimable.screen, floor, check_cancel)
    may_be_encoded = raw.is_blurred and estimable.transfer == "auto" and floor != "local"
    if may_be_encoded and is_srgb(_inspected(raw, found, look), estimable.white / unit):
        found = replace(found, white=estimable.white, chosen=found.chosen | {"transfer": "srgb"})
        look = look._replace(floor=None)
    elif estimable.transfer == "srgb":
        found = replace(found, white=estimable.white)

    chosen = dict(found.chosen)
    if look.faulty.size and estimable.screen == "auto":
        chosen["screen"] = "auto" if not raw.is_blurred else True
    if look.floor is not None and estimable.floor == "auto":
        chosen["floor"] = "local"
    found = replace(
        found, faulty=look.faulty, floor=None if look.floor is None else look.floor * unit
    )
    if raw.noise.sigma:
        noise = replace(found.noise, correlation=given.correlation or 0.0)
        return replace(found, noise=noise, chosen=chosen)
    noise, of_noise = settle_noise(
        _corrected(raw, found), given, None if look.floor is None else look.noise
    )
    error = _RESIZING_ERROR if found.psf is not None else estimable.psf_error
    is_even = not noise.gain or bool(estimable.psf_error)
    if error and found.floor is None and "sigma" in of_noise and is_even:
        seen = raw.without(look.faulty).seen
        spread = unit * (_lively_spread(seen) if estimable.psf_error else float(seen.std()))
        of_noise["sigma"] = max(noise.sigma, error * spread)
        noise = replace(noise, sigma=of_noise["sigma"])
    return replace(found, noise=noise, chosen=of_noise | chosen)


def localised(raw: Channel, shared: Calibration, window: Window | None) -> Calibration:
    """The calibration of a sample for a tile. Its faults and floor hold only within that sample."""
    local = replace(shared, faulty=np.empty(0), notices=())
    if window:
        places = np.transpose(np.unravel_index(shared.faulty.astype(np.intp), window.whole))
        places = places - window.corner
        inside = places[((places >= 0) & (places < raw.data.shape)).all(axis=1)]
        faulty = np.asarray(np.ravel_multi_index(tuple(inside.T), raw.data.shape))
        return replace(local, faulty=faulty, window=window)
    if not shared.screen and shared.floor is None:
        return local
    look = inspect_data(
        _corrected(raw, local), shared.screen, "none" if shared.floor is None else "local"
    )
    return replace(
        local, faulty=look.faulty, floor=None if look.floor is None else look.floor * raw.data_unit
    )


def calibrated(raw: Channel, calibration: Calibration, background: float) -> Channel:
    """The channel as the algorithms see it. `raw` may be overwritten."""
    channel, unit = _corrected(raw, calibration), raw.data_unit
    if raw.noise.sigma and channel.weights is not None:
        # Under a `sigma_map`, weights go by the mean variance of the data that were planned on.
        channel.weights[...] *= (calibration.noise.sigma / unit / raw.noise.sigma) ** 2
    if background:
        np.subtract(channel.data, background / unit, out=channel.data, where=channel.mask)
    channel = replace(channel, noise=calibration.noise.scaled(1 / unit), chosen=calibration.chosen)
    if calibration.white:
        return channel.decoded(calibration.white)
    if calibration.floor is None:
        return channel
    sky = render_background(calibration.floor, channel.data.shape, calibration.window)
    sky = (sky - background) / unit
    noise, level = channel.noise, float(np.median(sky[:, ::8, ::8]))
    sigma = math.sqrt(noise.variance(np.array(level)))
    gap = FLOOR_GAP * max(sigma, 1e-6)
    weights, sky = channel.weights, sky.astype(channel.data.dtype)
    if np.ptp(noise.variance(sky)) > 0.2 * sigma**2:
        light = np.maximum(local_mean(channel.data, weights) - sky, 0)
        share = noise.variance(level + light) / np.maximum(noise.variance(sky + light), 1e-30)
        weights = share if weights is None else share * weights
    # The algorithms see a level floor, and the result gets back what was taken off here.
    np.subtract(channel.data, sky - level, out=channel.data, where=channel.mask)
    noise = replace(noise, sigma=math.sqrt(max(sigma**2 - noise.gain * gap, 0)), offset=level - gap)
    return replace(channel, weights=weights, noise=noise, variation=sky - level)


def _lively_spread(samples: Array) -> float:
    """The standard deviation, or more where a small part of the frame holds all the contrast."""
    samples = samples[:: samples.size >> 18 | 1].astype(float)
    squares = (samples - samples.mean()) ** 2
    kurtosis = np.mean(squares**2) / max(squares.mean() ** 2, 1e-60)
    return math.sqrt(squares.mean() * np.clip(kurtosis / 3, 1, 9))


def _corrected(raw: Channel, found: Calibration) -> Channel:
    channel = raw.without(found.faulty.astype(np.intp))
    if found.psf is not None:
        channel = channel.with_psf(found.psf)
    return channel


def _inspected(raw: Channel, found: Calibration, look: Inspection) -> Channel:
    return replace(_corrected(raw, found).without(look.faulty), noise=look.noise)


def _resized(found: Calibration, raw: Channel, factors: Any, axes: int) -> Calibration:
    # Going through the widths makes this run and its repetition with `psf_width` the same.
    wanted = widths(stretch(raw.psf, factors))
    change = f"The data contradict its width, so it was made {listed(factors, axes)} times as wide."
    return replace(
        found,
        psf=with_widths(raw.psf, wanted),
        chosen=found.chosen | {"psf_width": wanted[-axes:].tolist()},
        notices=(adjusted(change),),
    )
