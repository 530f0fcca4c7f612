"""Reconstructs one channel: finds the start, and follows the path from there."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from solvers.channel import Channel
from solvers.compute.filling import local_mean
from solvers.compute.vectors import dot
from solvers.estimation.psf.measured import is_dirty_beam
from solvers.methods.max_entropy.dense import DualNewton, Reduced, small_size
from solvers.methods.max_entropy.floor import keep_flux, model_over_floor, resting_level
from solvers.methods.max_entropy.newton import Newton
from solvers.methods.max_entropy.path import Path
from solvers.parallel import blocks, each
from solvers.progress import Monitor, fraction_of_decay
from solvers.result import Array, Notice
from solvers.stages import Run

# A safeguard: no fit is asked to be closer than this many roundings of the largest sample.
_ROUNDINGS = 8
# A safeguard: where no flat image fits better than darkness, start at this share of sigma.
_DARK = 0.01
# Set by trial: a sample's variance counts as that of at least this many photons.
_LEAST_PHOTONS = 0.5
_STRIP = 128  # Rows summed at a time, for speed only.
# Of 120 drawn sets of visibilities, all 17 whose image was a quarter off relied on it by more.
_MOST_RELIANCE = 0.1
_LEVEL_DECIDES = Notice(
    "level_undetermined",
    "The data say little of the image's overall level, as where an interferometer has no short "
    "spacings, so the result may rest on a false background. Give its `total` flux if you know it.",
)


@dataclass(frozen=True)
class Target:
    """Where the path starts and ends, in the user's units."""

    default_model: Array | None
    total: float | None
    noise_scale: float
    multiplier: float | None
    max_iter: int
    tol: float
    level: float | None = None


def follow_path(channel: Channel, target: Target, monitor: Monitor) -> Run:
    """The image of greatest entropy that fits one channel."""
    channel, sigma = weigh_photons(channel)
    sigma, unit, count = target.noise_scale * sigma, channel.scene_unit, channel.seen.size
    total = None if target.total is None else target.total / unit
    if channel.variation is None:
        model, level = start(channel, target.default_model, total, sigma)
        if target.level:
            model, level = model * model.dtype.type(target.level / level), target.level
    else:
        # The entropy is that of the light above the floor.
        model, level, rest = model_over_floor(channel), unit, resting_level(channel)
        channel = replace(channel, data=channel.data - rest)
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
    newton: Newton | DualNewton
    goal = asked = count * sigma**2
    if small_size(channel.operator):
        newton = DualNewton(reduced := Reduced(channel), model, total, interrupt)
        least, likely = reduced.closest_fit(total)
        if least > asked * (1 + target.tol / 2) and not target.multiplier:
            goal = max(likely, least * (1 + target.tol))
    else:
        newton = Newton(channel, model, total, interrupt)
    record(0.0)
    reason, notices = "flat", list[Notice]()
    if target.multiplier or newton.misfit > goal * (1 + target.tol):
        path = Path(newton, goal, target.tol)
        points = path.towards(target.multiplier / (sigma**2 * unit)) if target.multiplier else path
        for beta in itertools.islice(points, target.max_iter):
            record(beta)
            if monitor.stopped:
                break
        reason = "callback" if monitor.stopped else path.end or "max_iter"
    if goal > asked and reason in ("flat", "tolerance"):
        reason = "unreachable"

    steps, multiplier, _, entropy, ratio = history[-1]
    is_free = multiplier and total is None and target.default_model is None
    if is_free and isinstance(newton, DualNewton):
        notices += [_LEVEL_DECIDES] * (
            newton.reliance(multiplier / sigma**2 / unit) > _MOST_RELIANCE
        )
    scene = newton.f if channel.data.any() or total else np.zeros_like(model)
    flux = 0.0
    if channel.variation is not None:
        scene = keep_flux(channel, scene, rest)
        flux = float(channel.variation.mean()) / channel.operator.response * channel.data.size
    flux += float(scene[channel.operator.frame].sum(dtype=float))
    return Run(
        scene=scene,
        converged=reason in ("tolerance", "flat"),
        stop_reason=reason,
        iterations=int(steps),
        history=history,
        chosen={},
        notices=notices,
        metrics={
            "chi2_ratio": ratio,
            "lambda": multiplier,
            "mu": 1 + math.log(level) + newton.shift,
            "entropy": float(entropy),
            "total": flux * unit,
            "operator_pairs": math.ceil(newton.pairs),
        },
    )


def weigh_photons(channel: Channel) -> tuple[Channel, float]:
    """The channel with weights for its photon noise, and the root of its mean variance."""
    noise, seen = channel.noise, 1 if channel.weights is None else channel.weights
    least = _ROUNDINGS * float(np.finfo(channel.data.dtype).eps)
    if noise.is_even:
        return channel, max(noise.sigma, least)
    # Weights from the samples themselves would favour those that happen to be low.
    data = channel.data
    level = local_mean(data, channel.weights) if channel.is_image else data
    variance = np.maximum(noise.variance(level), _LEAST_PHOTONS * noise.gain**2 + least**2)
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
    if given is None:
        model = np.ones(operator.scene_shape, channel.data.dtype)
    else:
        model = channel.extend((given / peak).astype(channel.data.dtype))
    if total is not None:
        factor = total / float(model[operator.frame].sum(dtype=float))
    elif channel.is_image and is_dirty_beam(channel.psf):
        # An interferometer does not see a flat sky, so no multiple of one fits best.
        factor = _DARK * sigma
    else:
        image = operator.forward(model, np.empty_like(channel.data))
        power = dot(image, image, channel.weights)
        best = dot(image, channel.data, channel.weights) / power if power > 1e-9 else 0.0
        factor = best if best > 0 else _DARK * sigma
    model *= factor
    return model, factor * channel.scene_unit / peak
