"""Reconstructs one channel: finds the start, and follows the path from there."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage, special

from solvers.channel import Channel
from solvers.compute.filling import fill_missing, local_mean
from solvers.psf.measured import is_dirty_beam
from solvers.psf.resampling import widths
from solvers.compute.vectors import dot
from solvers.methods.max_entropy.newton import Newton
from solvers.methods.max_entropy.path import Path
from solvers.parallel import blocks, each
from solvers.progress import Monitor, fraction_of_decay
from solvers.result import Array
from solvers.stages import Run

# A safeguard: no fit is asked to be closer than this many roundings of the largest sample.
_ROUNDINGS = 8
# A safeguard: where no flat image fits better than darkness, start at this share of sigma.
_DARK = 0.01
# Set by trial: a sample's variance counts as that of at least this many photons.
_LEAST_PHOTONS = 0.5
_FAINT = float(__import__("os").environ.get("FA",.1))
_TH = float(__import__("os").environ.get("TH",2))
_LIFT = float(__import__("os").environ.get("LI",.15))
_STRIP = 128  # Rows summed at a time, for speed only.


@dataclass(frozen=True)
class Target:
    """Where the path starts and ends, in the user's units."""

    default_model: Array | None
    total: float | None
    noise_scale: float
    multiplier: float | None
    max_iter: int
    tol: float


def follow_path(channel: Channel, target: Target, monitor: Monitor) -> Run:
    """The image of greatest entropy that fits one channel."""
    channel, sigma = weigh_photons(channel)
    sigma, unit, count = target.noise_scale * sigma, channel.scene_unit, channel.seen.size
    floor, pixels = floor_of(channel), channel.data.size
    lift = 0.0 if channel.relief is None else floor + float(channel.relief.mean()) / channel.operator.response
    if channel.relief is not None:
        channel = replace(channel, data=channel.data - floor * channel.operator.response)
    total = None if target.total is None else max(target.total / unit - lift * pixels, 1e-9)
    model, level = start(channel, target.default_model, total, sigma)
    history: list[tuple[float, ...]] = []

    def interrupt() -> bool:
        fraction = fraction_of_decay(history[0][-1], history[-1][-1], 1.0)
        return monitor.report("solving", len(history) - 1, 0.9 * fraction**2)

    def record(beta: float) -> None:
        f, frame = newton.f, channel.operator.frame
        divergence = sum(each(partial(_divergence, f[frame], model[frame]), strips))
        entropy = -unit * (divergence + math.log(level) * f[frame].sum(dtype=float))
        misfit = newton.misfit / sigma**2
        history.append((len(history), beta * sigma**2 * unit, misfit / 2, entropy, misfit / count))

    strips = blocks(model[channel.operator.frame].shape[1], _STRIP)
    newton = Newton(channel, model, total, interrupt)
    record(0.0)
    reason = "flat"
    if target.multiplier or history[0][-1] > 1 + target.tol:
        path = Path(newton, count * sigma**2, target.tol)
        points = path.towards(target.multiplier / (sigma**2 * unit)) if target.multiplier else path
        for beta in itertools.islice(points, target.max_iter):
            record(beta)
            if monitor.stopped:
                break
        reason = "callback" if monitor.stopped else path.end or "max_iter"

    steps, multiplier, _, entropy, ratio = history[-1]
    scene = newton.f if channel.data.any() or total else np.zeros_like(model)
    flux = float(scene[channel.operator.frame].sum(dtype=float)) + lift * pixels
    return Run(
        scene=scene + floor if floor else scene,
        converged=reason in ("tolerance", "flat"),
        stop_reason=reason,
        iterations=int(steps),
        history=history,
        chosen={},
        metrics={
            "chi2_ratio": ratio,
            "lambda": multiplier,
            "mu": 1 + math.log(level) + newton.shift,
            "entropy": float(entropy),
            "total": flux * unit,
            "operator_pairs": math.ceil(newton.pairs),
        },
    )


def _glow(channel: Channel) -> Array:
    """The model over a floor: the light that stands out from the noise, as blurred as it came."""
    noise, sides = channel.noise, 0.7 * widths(channel.operator.psf)
    smooth = ndimage.gaussian_filter(fill_missing(channel.data, channel.mask), sides)
    error = noise.sigma * math.sqrt(min(noise.coarse_power(smooth.shape) / np.prod(np.maximum(3.54 * sides, 1)), 1))
    light = np.maximum(smooth - _TH * error, 0) + _FAINT * max(noise.sigma, 1e-6)
    return np.asarray(light / channel.operator.response, channel.data.dtype)


def floor_of(channel: Channel) -> float:
    """The level that the image rests on. Under a sky of about zero, it is not negative."""
    if channel.relief is None:
        return 0.0
    level = channel.noise.offset + _LIFT * channel.noise.sigma
    lowest = level + float(channel.relief.min())
    return (level - lowest if -channel.noise.sigma < lowest < 0 else level) / channel.operator.response


def weigh_photons(channel: Channel) -> tuple[Channel, float]:
    """The channel with weights for its photon noise, and the root of its mean variance."""
    noise, seen = channel.noise, 1 if channel.weights is None else channel.weights
    least = _ROUNDINGS * float(np.finfo(channel.data.dtype).eps)
    if not noise.gain:
        return channel, max(noise.sigma, least)
    # Weights from the samples themselves would favour those that happen to be low.
    data = channel.data
    level = local_mean(data, channel.weights) if channel.operator.gives_image else data
    variance = np.maximum(noise.variance(level), _LEAST_PHOTONS * noise.gain**2)
    mean = float(np.sum(variance * seen, dtype=float)) / channel.seen.size
    return replace(channel, weights=seen * mean / variance), max(math.sqrt(mean), least)


def _divergence(f: Array, model: Array, rows: slice) -> float:
    return float(special.rel_entr(f[:, rows], model[:, rows]).sum(dtype=float))


def start(
    channel: Channel, given: Array | None, total: float | None, sigma: float
) -> tuple[Array, float]:
    """The multiple of the model that fits best, equation (34), or that has the total.

    Returns it in working units, and how many times the user's model that is worth.
    """
    operator, peak = channel.operator, 1.0 if given is None else float(given.max())
    if given is None and channel.relief is not None:
        model = channel.extend(_glow(channel))
        return model, channel.scene_unit
    if given is None:
        model = np.ones(operator.scene_shape, channel.data.dtype)
    else:
        model = channel.extend((given / peak).astype(channel.data.dtype))
    if total is not None:
        factor = total / float(model[operator.frame].sum(dtype=float))
    elif is_dirty_beam(operator.psf):
        # An interferometer does not see a flat sky, so no multiple of one fits best.
        factor = _DARK * sigma
    else:
        image = operator.forward(model, np.empty_like(channel.data))
        power = dot(image, image, channel.weights)
        best = dot(image, channel.data, channel.weights) / power if power > 1e-9 else 0.0
        factor = best if best > 0 else _DARK * sigma
    model *= factor
    return model, factor * channel.scene_unit / peak
