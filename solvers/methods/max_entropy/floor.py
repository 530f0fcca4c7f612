"""Maximum entropy over a floor: the level that the image rests on, its model, and its lambda.

The figures here were set on the field trial's stars, cells and stacks, and on the faint stars'
fluxes in a field with one that is 200 times as bright.
"""

import math

import numpy as np
from scipy import ndimage, optimize

from solvers.channel import FLOOR_GAP, Channel
from solvers.compute.filling import fill_missing
from solvers.psf.resampling import widths
from solvers.result import Array

# Light stands out from the noise at this many standard deviations of the smoothed data.
_SIGNIFICANT = 3.5
# The model holds this share of the noise everywhere, and this share of the light of compact
# sources.
# With all of that light, it would draw flux into their wings.
_FAINT, _COMPACT = 0.01, 0.012
# Light counts as extended where it fills a box of this many PSF widths.
_BOX = 5.0
# Lambda in standard deviations of a point source's flux, and at least in photons: for compact
# sources, and for extended ones.
_GROWTH, _PHOTONS = (9.0, 1.2), (500.0, 25.0)


def resting_level(channel: Channel) -> float:
    """The background's level in the data. It is raised if the image would not be positive."""
    level = channel.noise.offset + FLOOR_GAP * channel.noise.sigma
    lowest = level + (0.0 if channel.variation is None else float(channel.variation.min()))
    return level - min(lowest, 0)


def model_over_floor(channel: Channel) -> Array:
    """The extended light, a little of the compact sources, and next to nothing elsewhere."""
    light, extended = _light(channel)
    model = extended + _COMPACT * (light - extended) + _FAINT * max(channel.noise.sigma, 1e-6)
    return channel.extend(np.asarray(model / channel.operator.response, channel.data.dtype))


def automatic_multiplier(channel: Channel) -> float:
    """The lambda at which a source that is one standard deviation strong grows by a set factor.

    Unlike the place where Q is m / 2, it depends neither on how well the bright sources fit, nor on
    the last per cent of the noise level.
    """
    noise = channel.noise
    grain = math.sqrt(noise.coarse_power(channel.data.shape))
    error = math.sqrt(
        max(noise.sigma**2, noise.gain**2 / 2, 1e-12) * grain / channel.operator.noise_passed
    )
    compact, wide = (max(g * error, p * noise.gain) for g, p in zip(_GROWTH, _PHOTONS, strict=True))
    if channel.variation is None:
        # As under a dirty beam, whose sidelobes correlate the noise and so make it count for more.
        return wide * channel.scene_unit
    light, extended = _light(channel)
    # Under roots, the wings of one bright star do not outweigh many faint ones.
    share = float(np.sum(extended * np.sqrt(extended)) / max(np.sum(light * np.sqrt(light)), 1e-30))
    return compact * (wide / compact) ** min(2 * share, 1) * channel.scene_unit


def _light(channel: Channel) -> tuple[Array, Array]:
    """The light that stands out from the noise, as blurred as it came; and its extended part."""
    noise, width = channel.noise, widths(channel.psf)
    smooth = ndimage.gaussian_filter(fill_missing(channel.data, channel.mask), 0.7 * width)
    samples = np.prod(np.maximum(2 * math.sqrt(math.pi) * 0.7 * width, 1))
    error = noise.sigma * math.sqrt(min(noise.coarse_power(smooth.shape) / samples, 1))
    light = np.maximum(smooth - (resting_level(channel) + _SIGNIFICANT * error), 0)
    return light, ndimage.grey_opening(light, tuple(2 * np.rint(_BOX * width / 2).astype(int) + 1))


def keep_flux(channel: Channel, light: Array, rest: float) -> Array:
    """The scene that is `light` above the level `rest`, which has been taken off the data.

    The light follows the background's noise only upwards, and so gains flux. The level is lowered
    by as much; where it would then be negative, the faintest light is removed instead.
    """
    residual = channel.operator.forward(light, np.empty_like(channel.data)) - channel.data
    # Bright sources misfit for other reasons.
    limit = _SIGNIFICANT * max(channel.noise.sigma, channel.noise.gain)
    response = channel.operator.response
    excess = float(np.clip(residual, -limit, limit).mean(where=channel.mask, dtype=float))
    room = max(rest + (0.0 if channel.variation is None else float(channel.variation.min())), 0.0)

    def left(level: float) -> float:
        return (excess - room) / response - float(np.minimum(light, level).mean(dtype=float))

    if excess > room and left(top := float(light.max())) < 0:
        light = np.maximum(
            light - optimize.brentq(left, 0, top, rtol=1e-4), 1e-3 * light.min() + 1e-12
        )
    return light + (rest - min(excess, room)) / response
