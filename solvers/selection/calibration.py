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
from solvers.estimation.faults.scanning import (
    find_line_shift,
    line_shift_notice,
    with_lines_aligned,
)
from solvers.estimation.faults.screening import find_faults
from solvers.estimation.haze import makes_haze
from solvers.estimation.inspection import Reader, inspect_data
from solvers.estimation.noise.patterns import without_patterns
from solvers.estimation.noise.settling import GivenNoise, settle_noise
from solvers.estimation.psf.adaptation import adjusted, listed
from solvers.estimation.psf.unexplained import unexplained_variance
from solvers.estimation.sources.fitting import PSF_ERROR
from solvers.noise.model import Noise
from solvers.noise.spectrum import WHITE
from solvers.psf.resampling import is_symmetric, stretch, widths, with_widths
from solvers.result import Array, Notice
from solvers.selection.encoding import is_srgb
from solvers.selection.points import points_of, without_points
from solvers.selection.psf_width import axial_factor, width_factors

Transfer = Literal["auto", "linear", "srgb"]
Floor = Literal["auto", "none", "local"]

# A PSF that had to be resized is still a little off, which acts like noise of this share of the
# data's spread.
_RESIZING_ERROR = 0.03
# So is camera shake, which has been measured, and a beam whose sidelobes have been cut off. On
# Levin's photographs the first acted like noise of 2 to 3 % of the spread.
_KERNEL_ERROR = 0.02
# Power that the PSF cannot have passed counts if it is this many times the noise. Set by trial.
_LEAST_EXCESS = 1.2
_DOUBTS = {
    "kept": Notice(
        "texture_kept",
        "A grain fills the whole frame, and the data do not show whether it is texture or noise. "
        "It was kept. If it is noise, give its `correlation` between neighbours, such as 0.7.",
    ),
    "removed": Notice(
        "coarse_noise",
        "A coarse grain across the whole frame was taken for noise, and removed. If it is texture "
        "that you want to keep, set `correlation` to 0.",
    ),
}


class Estimable(NamedTuple):
    """What may be decided for one channel.

    Attributes:
        screen: Whether to look for faulty samples. `auto` wants more proof where there is no PSF.
        resize: Whether the PSF's width may be corrected. `auto` wants more proof to widen it.
        white: The largest sample that the data's type can hold, for `transfer`.
        error_share: How far a found PSF is off, as the share of the data's spread that it misses.
        psf_error: That parameter, if it was given.
        is_automatic: Whether the regularisation is left open, so that it may follow the spectrum.
    """

    screen: bool | Literal["auto"] = False
    resize: bool | Literal["auto"] = False
    floor: Floor = "none"
    transfer: Transfer = "linear"
    white: float = 1.0
    error_share: float = 0.0
    psf_error: float | None = None
    is_automatic: bool = True


@dataclass(frozen=True)
class Calibration:
    """How one channel was measured, in the user's units.

    Attributes:
        faulty: The flat indices of the samples that were found faulty, and count as missing.
        psf: The PSF, if it is not the one that was given.
        psf_error: What the PSF misses of the data, as a standard deviation.
        white: The level of white, if the samples are sRGB. The noise is still that of the samples.
        floor: The spline coefficients of the background that the scene stays above, if any.
        screen: How faulty samples were looked for, as in `Estimable`.
        window: Where the channel lies in the frame that `floor` covers, if it is only a tile.
        line_shift: How far the odd lines lie from the even ones.
        points: Z, Y, X, the flux and its error for each point, if points were sought.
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
    psf_error: float = 0.0
    points: PlainArray | None = None
    line_shift: float = 0.0


def calibrate(
    raw: Channel,
    given: GivenNoise,
    measure: Reader,
    estimable: Estimable,
    axes: int,
    check_cancel: Callable[[], object],
) -> Calibration:
    """`raw` is the channel as it was sent, with the noise of its `sigma_map` if it has one."""
    unit = raw.data_unit
    found = Calibration(raw.noise.scaled(unit), screen=estimable.screen)
    if estimable.screen and raw.is_blurred and (shift := find_line_shift(raw)):
        raw = with_lines_aligned(raw, shift)
        found = replace(found, line_shift=shift, notices=(line_shift_notice(shift),))
    floor = "none" if estimable.transfer == "srgb" else estimable.floor
    is_needed = estimable[:4] != Estimable()[:4] or (raw.is_blurred and not given.is_complete)
    look = inspect_data(raw, measure, estimable.screen, floor, check_cancel, is_needed)
    if raw.is_blurred and estimable.resize:
        if look.floor is not None and makes_haze(raw.psf):
            noise = look.channel.noise.from_level(look.floor.min() / look.channel.data_unit)
            factors = np.array(
                [axial_factor(replace(look.channel, noise=noise), check_cancel), 1, 1]
            )
        else:
            is_extended = look.floor is None and axes == 2
            sound = look.channel
            if not estimable.screen:
                # Faults that the user wants fitted still say nothing of the PSF.
                sound = sound.without(np.flatnonzero(find_faults(sound, insist=False)))
            factors = width_factors(sound, estimable.resize is True, is_extended)
        found = _resized(found, raw, factors, axes) if (factors != 1).any() else found
        if found.psf is not None:
            resized = raw.with_psf(found.psf)
            look = inspect_data(resized, measure, estimable.screen, floor, check_cancel)
    channel = look.channel
    may_be_encoded = raw.is_blurred and estimable.transfer == "auto" and floor != "local"
    if may_be_encoded and is_srgb(channel, estimable.white / channel.data_unit):
        found = replace(found, white=estimable.white, chosen=found.chosen | {"transfer": "srgb"})
        look = look._replace(floor=None)
    elif estimable.transfer == "srgb":
        found = replace(found, white=estimable.white)

    chosen = dict(found.chosen)
    if (look.faulty.size or found.line_shift) and estimable.screen == "auto":
        chosen["screen"] = "auto" if not raw.is_blurred else True
    if look.floor is not None and estimable.floor == "auto":
        chosen["floor"] = "local"
    found = replace(found, faulty=look.faulty, floor=look.floor)
    if raw.noise.sigma:
        is_nominal = not estimable.is_automatic and given.noise_spectrum is None
        noise = replace(found.noise, spectrum=given.spectrum or WHITE, is_nominal=is_nominal)
        shape = {} if is_nominal or not given.correlation else noise.spectrum.members()
        chosen |= {"noise_spectrum": shape} if shape and not given.noise_spectrum else {}
        return replace(found, noise=noise, chosen=chosen)
    # Over a floor the likelihood of photons serves better than weights that follow a curve.
    # In a blurred signal, the few bright blocks are its lines, which would pass for such a curve.
    may_bend = look.floor is None and not (raw.is_blurred and axes == 1)
    noise, of_noise = settle_noise(channel, given, look.measure, may_bend, estimable.is_automatic)
    if "sigma" in of_noise and channel.is_image and (doubt := look.measure(given.spectrum).doubt):
        found = replace(found, notices=(*found.notices, _DOUBTS[doubt]))
    error = estimable.psf_error
    if channel.is_blurred and error is None and "sigma" in of_noise:
        error = _likely_error(channel, found, estimable.error_share)
        usual = float(np.mean(noise.variance(channel.seen[::7] * channel.data_unit))) ** 0.5
        if given.family == "auto" and error > usual and not noise.is_even:
            # Under an even error that is larger, the growth of the noise has no say.
            even = given._replace(noise="gaussian")
            noise, of_noise = settle_noise(
                channel, even, look.measure, False, estimable.is_automatic
            )
            of_noise["noise"] = "gaussian"
        hidden = _hidden_error(noise, channel)
        noise = replace(noise, is_rough=noise.is_rough or bool(hidden))
        error = max(hidden, error * (not noise.gain or bool(estimable.error_share)))
        chosen["psf_error"] = error
    return replace(found, noise=noise, psf_error=error or 0.0, chosen=of_noise | chosen)


def _hidden_error(noise: Noise, channel: Channel) -> float:
    """What the data show where the PSF lets nothing through, if that is more than their noise."""
    if not (noise.is_even and (noise.spectrum.is_white or noise.is_rough)):
        return 0.0
    variance = unexplained_variance(channel.data, channel.weights, channel.blur)
    hidden = math.sqrt(variance) * channel.data_unit
    return hidden if hidden > _LEAST_EXCESS * noise.sigma else 0.0


def _likely_error(channel: Channel, found: Calibration, share: float) -> float:
    """What a PSF of its origin misses. For one that was found, it is this `share` of the spread."""
    if found.floor is not None:
        return 0.0
    spread = _lively_spread(channel.seen) if share else float(channel.seen.std())
    if found.psf is not None:
        share = _RESIZING_ERROR
    elif not share and len(psf := channel.psf) == 1:
        share = _KERNEL_ERROR * (not is_symmetric(psf) or psf.min() < -0.02 * psf.max())
    return float(share * spread * channel.data_unit)


def localised(
    raw: Channel, shared: Calibration, measure: Reader, window: Window | None
) -> Calibration:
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
    floor: Floor = "none" if shared.floor is None else "local"
    look = inspect_data(_corrected(raw, local), measure, shared.screen, floor)
    return replace(local, faulty=look.faulty, floor=look.floor)


def with_points(
    read: Callable[[Calibration], Channel],
    found: Calibration,
    may_refine: bool,
    stop: Callable[[], object] = lambda: None,
) -> Calibration:
    """`found` with the points of the channel that `read` gives, and with the PSF that they show."""
    channel = read(replace(found, points=None, psf_error=0.0))
    table, psf = points_of(channel, may_refine, stop)
    found = replace(found, points=table)
    if psf is not None:
        change = f"Its shape was refined on the points, of which there are {len(table)}."
        found = replace(found, psf=psf, notices=(*found.notices, adjusted(change)))
    if len(table) and "psf_error" in found.chosen:
        # The PSF's error at the points stays with them. But where they make up most of the spread,
        # the rest has fainter ones.
        rest = without_points(channel if psf is None else channel.with_psf(psf), table).seen.std()
        left = min(float(rest / channel.seen.std()), 1)
        fainter = PSF_ERROR * float(rest) * channel.data_unit * (1 - left**2)
        error = max(found.psf_error * left, fainter)
        found = replace(found, psf_error=error, chosen=found.chosen | {"psf_error": error})
    return found


def calibrated(raw: Channel, calibration: Calibration, background: float) -> Channel:
    """The channel as the algorithms see it. `raw` may be overwritten."""
    return without_points(_levelled(raw, calibration, background), calibration.points)


def _levelled(raw: Channel, calibration: Calibration, background: float) -> Channel:
    channel = without_patterns(_corrected(raw, calibration).rescaled(), calibration.noise.spectrum)
    unit = channel.data_unit
    if raw.noise.sigma and channel.weights is not None:
        # Under a `sigma_map`, weights go by the mean variance of the data that were planned on.
        channel.weights[...] *= (calibration.noise.sigma / unit / channel.noise.sigma) ** 2
    if background:
        np.subtract(channel.data, background / unit, out=channel.data, where=channel.mask)
    # No fit is to come closer to the data than either their noise or the PSF's error allows.
    noise = replace(calibration.noise, sigma=max(calibration.noise.sigma, calibration.psf_error))
    channel = replace(channel, noise=noise.scaled(1 / unit), chosen=calibration.chosen)
    if calibration.white:
        return channel.decoded(calibration.white)
    if calibration.floor is None:
        return channel
    channel = channel.evened()
    sky = render_background(calibration.floor, channel.data.shape, calibration.window)
    sky = (sky - background) / unit
    noise, level = channel.noise, float(np.median(sky[:, ::8, ::8]))
    sigma = math.sqrt(noise.variance(np.array(level)))
    gap = FLOOR_GAP * max(sigma, 1e-6)
    weights, sky = channel.weights, sky.astype(channel.data.dtype)
    if np.ptp(noise.variance(sky)) > 0.2 * sigma**2:
        light = np.maximum(local_mean(channel.data, weights) - sky, 0)
        least = 0.01 * noise.gain**2 + 1e-30
        share = (noise.variance(level + light) + least) / (noise.variance(sky + light) + least)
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
    channel = with_lines_aligned(raw, found.line_shift).without(found.faulty.astype(np.intp))
    if found.psf is not None:
        channel = channel.with_psf(found.psf)
    return channel


def _resized(found: Calibration, raw: Channel, factors: Any, axes: int) -> Calibration:
    # Going through the widths makes this run and its repetition with `psf_width` the same.
    wanted = widths(stretch(raw.psf, factors))
    change = f"The data contradict its width, so it was made {listed(factors, axes)} times as wide."
    return replace(
        found,
        psf=with_widths(raw.psf, wanted),
        chosen=found.chosen | {"psf_width": wanted[-axes:].tolist()},
        notices=(*found.notices, adjusted(change)),
    )
