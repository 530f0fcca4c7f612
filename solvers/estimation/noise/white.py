"""The level of noise that is taken to be white and uniform."""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft, linalg

from solvers.compute.filling import fill_missing
from solvers.noise.model import Noise
from solvers.noise.stabilising import Stabiliser
from solvers.noise.whitening import coloured
from solvers.operators import spectra
from solvers.operators.interface import Operator
from solvers.result import Array

_MEDIAN_OF_ABS_NORMAL = 0.6745
# The sizes of the samples and crops were set by trial.
_ENOUGH = 32
_MOST = 1 << 16
# A scene's power is taken to fall with this power of the frequency, below this coherence length.
# With so many steps of Lanczos's iteration, ratios down to the last figure are resolved. They were
# set on blurs, projections and random matrices, where they read noise above 2 % of the spread well.
_SLOPE, _COHERENCE, _STEPS, _LEAST_RATIO = 2.5, 10, 80, 1e-5


def estimate_sigma(volume: Array, weights: Array | None) -> float:
    """The standard deviation of white noise, from the median size of the finest detail.

    Samples of weight 0 are left out. Where they leave too few whole neighbourhoods, smaller
    ones serve, and in the end consecutive seen samples.
    """
    for order, norm in ((2, 6**0.5), (1, 2**0.5)):
        detail = volume if weights is None else np.where(weights > 0, volume, np.nan)
        for axis in np.flatnonzero(np.array(volume.shape) >= 3):
            detail = np.diff(detail, order, axis) / norm
        detail = detail.ravel()[:: detail.size // _MOST | 1]
        detail = detail[np.isfinite(detail)]
        if detail.size >= _ENOUGH:
            break
    else:
        seen = volume.ravel() if weights is None else volume[weights > 0]
        detail = np.diff(seen) / 2**0.5
    return robust_sigma(detail) if detail.size else 0.0


def robust_sigma(deviations: Array) -> float:
    return float(np.median(np.abs(deviations))) / _MEDIAN_OF_ABS_NORMAL


def noise_ratio(volume: Array, seen: Array, noise: Noise) -> float:
    """The finest detail of a small volume, over what `noise` would give it."""
    if not (seen.any() and (noise.sigma or noise.gain)):
        return 1.0
    even = Stabiliser(noise, fill_missing(np.where(seen, volume, 0), seen)).forward()
    return estimate_sigma(coloured(even[None], [noise.shaping], -1)[0], seen)


def likeliest_sigma(volume: Array, weights: Array | None, operator: Operator) -> float:
    """The standard deviation of white noise under any operator H, by its marginal likelihood.

    With a Gaussian scene of covariance C, the data's is a multiple of H C H' + ratio I. Too little
    noise costs more than too much, so this is the most that lies within two standard errors.
    """
    seen, shape = np.ones(volume.shape) if weights is None else weights > 0, operator.scene_shape
    power, scene = (spectra.roughness(shape) + _COHERENCE**-2) ** (-_SLOPE / 2), np.ones(shape)
    flat = operator.forward(scene, np.empty(volume.shape)) * seen
    flat /= np.linalg.norm(flat) or 1

    def contrast(data: Array) -> Array:
        """The scene's mean may be anything, so what it gives says nothing."""
        return np.asarray(data * seen - np.vdot(flat, data) * flat)

    def covariance(data: Array) -> Array:
        smooth = fft.irfftn(fft.rfftn(operator.adjoint(data, scene)) * power, shape)
        return contrast(operator.forward(smooth, np.empty_like(data)))

    data, probe = map(contrast, (volume, np.random.default_rng(0).choice([-1, 1], volume.shape)))
    if not (data.any() and probe.any()):
        return 0.0
    (values, energies), (nodes, counts) = (_quadrature(covariance, v) for v in (data, probe))
    ratios = max(nodes.max(), 1e-30) * np.geomspace(_LEAST_RATIO, 10, 200)[:, None]
    scales = (1 / (values + ratios)) @ energies / counts.sum()
    deviance = counts.sum() * np.log(scales) + np.log(nodes + ratios) @ counts
    best = np.flatnonzero(deviance <= deviance.min() + 2**2)[-1]
    return math.sqrt(ratios[best, 0] * scales[best])


def _quadrature(matrix: Callable[[Array], Array], vector: Array) -> tuple[Array, Array]:
    """Lanczos's nodes and weights: v'f(M)v is about the weighted sum of f at the nodes."""
    norm = np.linalg.norm(vector)
    last, vector, diagonal, beside = 0 * vector, vector / norm, list[float](), [0.0]
    while len(diagonal) < _STEPS and (not diagonal or beside[-1] > 1e-9 * max(diagonal)):
        product = matrix(vector) - beside[-1] * last
        diagonal.append(float(np.vdot(vector, product)))
        product -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(product)))
        last, vector = vector, product / (beside[-1] or 1)
    nodes, vectors = linalg.eigh_tridiagonal(diagonal, beside[1:-1])
    return np.maximum(nodes, 0), (norm * vectors[0]) ** 2
