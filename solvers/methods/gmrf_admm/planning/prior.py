"""Estimates the noise, the stencils and the weights from the data alone."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft

from solvers.estimation.noise.white import estimate_sigma
from solvers.methods.gmrf_admm.admm import Admm, natural_gamma
from solvers.methods.gmrf_admm.constraint import Constraint
from solvers.methods.gmrf_admm.fit import Fit
from solvers.operators.spectra import taper
from solvers.priors.markov import MarkovPrior, error_power
from solvers.result import Array

# The passes, pilot steps and tiles were set by trial. The batch of tiles only bounds memory.
_PASSES = 30
_PILOT_STEPS = 8
_MOST_TILES, _BATCH = 256, 32
# Safeguards for data without noise: the least sigma, and the least share of its mean square by
# which a map is taken to be unpredictable.
_LEAST_SIGMA = 1e-7
_LEAST_INNOVATION = 1e-7


def noise_sigma(fit: Fit) -> float:
    """From what the basis cannot explain; or, if it explains anything, from the finest detail."""
    freedom = np.maximum(fit.counts - len(fit.mixing), 0).sum()
    if freedom:
        return math.sqrt(fit.outside.sum() / freedom)
    seen = fit.counts.reshape(fit.grid)[0] > 0
    return estimate_sigma(fit.coordinates[-1].reshape(fit.grid)[:1], seen[None])


def estimate_prior(
    fit: Fit, sigma: float, stencils: Array | None, size: int, interrupt: Callable[[], bool]
) -> tuple[Array, Array]:
    """The stencils, unless given, and the weights under which the data are most likely.

    This is expectation-maximisation by frequency. Each pass finds the posterior power of each map,
    fits its stencil to that by the Yule-Walker equations, and sets its weight to the noise variance
    over the variance of the stencil's prediction error.
    """
    count, variance = len(fit.gram), max(sigma, _LEAST_SIGMA) ** 2
    shape, observed = _cross_spectra(fit, variance)
    observed = fit.mixing.T @ observed @ fit.mixing
    learn = stencils is None
    stencils = np.zeros((count, size, size)) if stencils is None else stencils
    # A flat, weak prior makes the first pass a plain least-squares estimate.
    precision = np.full((*observed.shape[:2], count), variance + 1e-12)
    for _ in range(_PASSES):
        inverse = np.linalg.inv(fit.gram + (precision + 1e-13)[..., None] * np.eye(count))
        power = np.einsum("yxij,yxij->iyx", inverse @ observed, inverse)
        power += variance * np.einsum("yxii->iyx", inverse)
        covariances = fft.irfft2(power, shape)
        if learn:
            stencils = np.array([_yule_walker(covariance, size) for covariance in covariances])
        errors = error_power(stencils, shape)
        innovations = fft.irfft2(errors * power, shape)[:, 0, 0]
        weights = variance / np.maximum(innovations, _LEAST_INNOVATION * covariances[:, 0, 0])
        precision = np.moveaxis(weights[:, None, None] * errors, 0, -1)
        if interrupt():
            break
    return stencils, weights


def share_left(
    fit: Fit, prior: MarkovPrior, term: Constraint, interrupt: Callable[[], bool]
) -> float:
    """The share of the likeliest weights that is still needed under a constraint.

    Those weights suit maps that only the prior holds, but a constraint removes noise too. The best
    weights go about as the square of the share of abundances that it leaves free.
    """
    if term.absent:
        return 1.0
    pilot = Admm(fit, prior, term, "float32")
    pilot.run(natural_gamma(fit, prior), True, 0.0, _PILOT_STEPS, interrupt)
    free = float(np.mean((pilot.split > term.low) & (pilot.split < term.high)))
    return (free if term.total is None else free * (1 - 1 / len(fit.gram))) ** 2


def _cross_spectra(fit: Fit, variance: float) -> tuple[tuple[int, int], Array]:
    """Welch's estimate of the coordinates' cross-spectra, and the shape of its tiles.

    Tapered tiles keep the image's edges out of the spectrum, and the cost free of its size.
    """
    rank, count = fit.mixing.shape
    side = 64 if count <= 16 else 32
    height, width = (min(n, side) for n in fit.grid[1:])
    window = taper((height, width))
    images, seen = fit.coordinates.reshape(rank, *fit.grid), fit.counts.reshape(fit.grid) > 0
    mean = images.mean(axis=(1, 2, 3))
    tiles: list[Any] = [
        (plane, *np.ix_(rows, columns))
        for plane, rows, columns in itertools.product(
            range(fit.grid[0]), _spans(fit.grid[1], height), _spans(fit.grid[2], width)
        )
    ]
    shares = np.array([np.sum(window**2 * seen[tile]) for tile in tiles])
    usable = np.flatnonzero(shares >= shares.max() / 2)
    usable = np.random.default_rng(0).permutation(usable)[:_MOST_TILES]
    products = np.zeros((height, width // 2 + 1, rank, rank))
    for batch in np.array_split(usable, math.ceil(len(usable) / _BATCH)):
        pieces = np.array([images[:, *tiles[index]] - mean[:, None, None] for index in batch])
        spectra = fft.rfft2(pieces * window).transpose(2, 3, 1, 0)
        products += (spectra @ spectra.conj().swapaxes(2, 3)).real / len(usable)
    # Filled pixels lack their noise, and the mean was kept from leaking through the taper.
    products += (1 - shares[usable].mean()) * variance * np.eye(rank)
    products[0, 0] += height * width * np.outer(mean, mean)
    return (height, width), products


def _spans(length: int, tile: int) -> list[Array]:
    """The indices of tiles that overlap by about half.

    The outer ones hang over the edge, in mirror image, or the taper would hide what lies there.
    """
    mirrored = np.pad(np.arange(length), tile // 3, "symmetric")
    firsts = np.linspace(0, mirrored.size - tile, math.ceil(2 * mirrored.size / tile) - 1)
    return [mirrored[first : first + tile] for first in firsts.astype(int)]


def _yule_walker(covariance: Array, size: int) -> Array:
    """The best predictor of a pixel from the neighbours that come before it, row by row."""
    offsets = np.indices((size, size)).reshape(2, -1).T[: size * size // 2] - size // 2
    near = (2 * np.abs(offsets) < covariance.shape).all(axis=1)
    lags = offsets[near]
    matrix = covariance[tuple(np.moveaxis((lags[:, None] - lags) % covariance.shape, -1, 0))]
    matrix += _LEAST_INNOVATION * covariance[0, 0] * np.eye(len(lags))
    stencil = np.zeros(size * size)
    stencil[np.flatnonzero(near)] = np.linalg.solve(matrix, covariance[tuple(lags.T)])
    return stencil.reshape(size, size)
