"""Reconstructs one channel: finds the start, follows the path, and says how it ended."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from solvers.imaging.filling import local_mean
from solvers.imaging.observation import Channel
from solvers.imaging.report import ChannelRun
from solvers.methods.max_entropy.newton import Newton
from solvers.methods.max_entropy.path import Path
from solvers.parallel import blocks, each
from solvers.progress import Monitor, fraction_of_decay
from solvers.result import Array, Notice, iteration_limit
from solvers.vectors import dot

# A fit closer than this many roundings of the largest sample cannot be asked for.
_ROUNDINGS = 8
# Where no positive flat image fits better than darkness, the path starts at this share of sigma.
_DARK = 0.01
# An estimate of sigma that proves too small becomes this multiple of the least that is reachable.
_MARGIN = 1.03
# The image changes fast with the misfit: twice the strength asks for 7 % more residual.
_STRENGTH_POWER = 0.1
_FLUX_SLACK = 0.02
_LEAST_PHOTONS = 0.5
_STRIP = 128

HISTORY = ("iteration", "lambda", "Q", "entropy", "chi2_ratio")


@dataclass(frozen=True)
class Request:
    """What the user asked for one channel, in their units."""

    default_model: Array | None
    total: float | None
    noise_scale: float | None
    strength: float
    max_iter: int
    tol: float


def reconstruct(channel: Channel, request: Request, monitor: Monitor) -> ChannelRun:
    """The image of greatest entropy that fits one channel."""
    scale, chosen = request.noise_scale, {}
    if scale is None:
        scale = chosen["noise_scale"] = request.strength**_STRENGTH_POWER
    estimated, unit = "sigma" in channel.chosen, channel.data_unit
    run = _follow(channel, request, scale, monitor)
    if estimated and request.total is None and not _sky_is_negative(channel):
        if run.stop_reason == "unreachable":
            # No positive image explains the rest, so it is noise, whatever the estimate said.
            factor = _MARGIN * math.sqrt(run.metrics["chi2_ratio"])
            if channel.noise.gain or scale != 1:
                scale = chosen["noise_scale"] = scale * factor
            else:
                sigma = _reachable(channel, channel.noise.sigma) * factor
                channel = replace(channel, noise=replace(channel.noise, sigma=sigma))
                chosen["sigma"] = sigma * unit
            del run
            run = _follow(channel, request, scale, monitor)
        flux = _flux_if_missed(channel, run.scene)
        if flux is not None and run.stop_reason == "tolerance":
            kept = _follow(channel, replace(request, total=flux), scale, monitor)
            if kept.converged or monitor.stopped:
                run, chosen["total"] = kept, flux
    return replace(run, chosen=chosen)


def _flux_if_missed(channel: Channel, scene: Array) -> float | None:
    """The data's flux, if that of `scene` clearly differs.

    Entropy pulls peaks down, and on a sky of zero a positive image follows the noise only up.
    """
    if not channel.response or channel.weights is not None:
        return None
    noise, flux = channel.noise, float(channel.data.sum(dtype=float)) / channel.response
    error = noise.sigma * math.sqrt(channel.data.size * noise.coarse_power(channel.data.shape))
    missed = abs(scene[channel.operator.frame].sum(dtype=float) - flux) > _FLUX_SLACK * flux
    return flux * channel.scene_unit if missed and flux > 3 * error else None


def _weigh_photons(channel: Channel) -> tuple[Channel, float]:
    """The channel with weights for its photon noise, and the root of its mean variance."""
    noise, seen = channel.noise, 1 if channel.weights is None else channel.weights
    if not noise.gain:
        return channel, noise.sigma
    # Weights from the samples themselves would favour those that happen to be low.
    level = channel.data if channel.explicit else local_mean(channel.data, channel.weights)
    variance = np.maximum(noise.variance(level), _LEAST_PHOTONS * noise.gain**2)
    mean = float(np.sum(variance * seen, dtype=float)) / channel.seen.size
    return replace(channel, weights=seen * mean / variance), math.sqrt(mean)


def _follow(channel: Channel, request: Request, scale: float, monitor: Monitor) -> ChannelRun:
    channel, sigma = _weigh_photons(channel)
    sigma, unit, count = scale * _reachable(channel, sigma), channel.scene_unit, channel.seen.size
    total = None if request.total is None else request.total / unit
    model, level = _start(channel, request.default_model, total, sigma)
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
    if history[0][-1] > 1 + request.tol:
        path = Path(newton, count * sigma**2, request.tol)
        for beta in itertools.islice(path, request.max_iter):
            record(beta)
            if monitor.stopped:
                break
        reason = "callback" if monitor.stopped else path.end or "max_iter"

    steps, multiplier, _, entropy, ratio = history[-1]
    scene = newton.f if channel.data.any() or total else np.zeros_like(model)
    return ChannelRun(
        scene=scene,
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
            "total": float(scene[channel.operator.frame].sum(dtype=float)) * unit,
            "operator_pairs": math.ceil(newton.pairs),
        },
        notices=_notices(channel, request, reason, ratio, sigma),
    )


def _divergence(f: Array, model: Array, rows: slice) -> float:
    return float(special.rel_entr(f[:, rows], model[:, rows]).sum(dtype=float))


def _reachable(channel: Channel, sigma: float) -> float:
    return max(sigma, _ROUNDINGS * float(np.finfo(channel.data.dtype).eps))


def _start(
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
    else:
        image = operator.forward(model, np.empty_like(channel.data))
        power = dot(image, image, channel.weights)
        best = dot(image, channel.data, channel.weights) / power if power > 1e-9 else 0.0
        factor = best if best > 0 else _DARK * sigma
    model *= factor
    return model, factor * channel.scene_unit / peak


def _sky_is_negative(channel: Channel) -> bool:
    """Whether an image has far more samples below zero than noise about zero would give."""
    seen = channel.seen
    return not channel.explicit and float(np.mean(seen < 0)) > 0.55 + 1 / math.sqrt(seen.size)


def _notices(
    channel: Channel, request: Request, reason: str, ratio: float, sigma: float
) -> list[Notice]:
    if reason == "max_iter":
        return [iteration_limit(request.max_iter)]
    if reason == "flat":
        start = "A flat image" if request.default_model is None else "The default model"
        message = (
            f"{start} already fits the data within the noise, and is the result. If the data hold "
            "more than that, lower sigma."
        )
        return [Notice("flat_solution", message)]
    if reason != "unreachable":
        return []
    cause = (
        f"sigma is too small (about {_MARGIN * sigma * ratio**0.5 * channel.data_unit:.3g} would "
        "fit), or the PSF, operator or boundary does not describe the data"
    )
    if _sky_is_negative(channel):
        median = np.median(channel.seen) * channel.data_unit
        cause = f"the sky is negative (the median sample is {median:.3g}); add that much back"
    elif request.total is not None:
        free, _ = _start(channel, None, None, sigma)
        flux = free[channel.operator.frame].sum(dtype=float) * channel.scene_unit
        cause = f"total is {request.total:.6g} where the data suggest {flux:.6g}, or else {cause}"
    message = (
        f"No positive image fits the data: chi-squared levelled off at {ratio:.3g} times its "
        f"target. Probably {cause}."
    )
    return [Notice("unreachable", message)]
