"""Reads the noise from a single image.

Noise is what the blocks of an image have in common. A block is *plain* if its spectrum has the
shape that the noise's would have; texture and edges give it another. The power of the plain blocks
against their level is then a constant for Gaussian noise, and a line for photon noise. The
thresholds in this module, named or not, were set by trial.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from solvers.estimation.noise.blocks import FEWEST, Blocks, sample_blocks
from solvers.estimation.noise.white import estimate_sigma, sigma_beyond_blur
from solvers.noise.model import Noise
from solvers.operators.identity import Identity
from solvers.operators.shift_invariant import ShiftInvariant
from solvers.result import Array

NoiseFamily = Literal["auto", "gaussian", "poisson"]

# Data that look noise-free still hold rounding and model error: this share of their spread.
CLEAN = 3e-3
_ROUNDING = 1e-5
_CORRELATIONS = ([step / 40 for step in range(8, 27)], [0.7, 0.75, 0.8])
# How far the logarithm of a plain block's power may be from what the noise predicts.
_SHAPE_SLACK, _LEVEL_SLACK = 0.6, 0.85
_FAINT = 0.1
# Correlated noise has to explain this many times as many blocks as white noise does.
_SUPPORT_RATIO = 1.15
# A band with less than this share of the power that a model predicts contradicts it.
_FADED = 0.7
# Photon noise has to be this many times stronger in the light than in the dark to be noticed.
_LEAST_GROWTH = 1.5

# Noise takes no sample further below its level than this many standard deviations.
_DEEPEST_NOISE = 6.5


@dataclass(frozen=True)
class _Line:
    """Variance against level, and how many blocks agree with it."""

    intercept: float
    slope: float
    support: float

    def __call__(self, level: Array | float) -> Array:
        return np.maximum(self.intercept + self.slope * np.asarray(level), 1e-30)


def estimate_noise(
    volume: Array,
    weights: Array | None,
    blur: ShiftInvariant | None = None,
    family: NoiseFamily = "auto",
    gain: float | None = None,
    dark: float | None = None,
) -> Noise:
    """The noise of `volume`, whose samples of weight 0 are missing.

    `gain` and `dark`, the level of darkness, are what is known already of photon noise.
    """
    blur = blur or Identity(volume.shape)
    seen = volume.ravel() if weights is None else volume[weights > 0]
    seen = seen[:: seen.size // (1 << 18) | 1].astype(np.float64)
    blocks = sample_blocks(volume, weights)
    # Dense detail under the blur looks just like noise that is as correlated as the blur is wide.
    most = 0.7 * max(blur.autocorrelation[0, (0, 1), (1, 0)]) if blur.spreads else 1.0
    correlation, flat, line = (0.0, None, None) if blocks is None else _fit(blocks, most)
    if blocks and not (line or correlation) and (family == "poisson" or blur.spreads):
        line = _line_under_blur(blocks)
    flat = flat or _Line(estimate_sigma(volume, weights) ** 2, 0, 0)
    if blur.spreads and weights is None and not correlation and line is None:
        bound = sigma_beyond_blur(volume, blur) ** 2
        flat = _Line(bound, 0, 0) if 0.01 * flat.intercept < bound < 0.7 * flat.intercept else flat
    # Noise that plain blocks show is believed however bright the stars, unless it is only rounding.
    measured = flat.support and flat.intercept > _ROUNDING**2 * seen.var()
    least = 0.0 if measured else CLEAN**2 * float(seen.var())
    if family == "gaussian" or (family == "auto" and line is None):
        variance = float(np.mean((line or flat)(seen)))
        return Noise(math.sqrt(max(variance, least)), correlation=correlation)

    levels = seen if blocks is None else blocks.all_levels
    if line is None:
        # With no range of levels to go by, all the noise is put down to photons.
        plain = levels if blocks is None else blocks.level[_plain(blocks, correlation)[0]]
        typical = float(np.median(plain if plain.size else levels))
        typical = typical if typical > 0 else float(np.abs(seen).mean())
        line = _Line(0, gain or (max(flat.intercept, least) / typical if typical else 0), 0)
    if dark is None:
        dark = _darkness(levels, seen, line, volume, weights)
    sigma = math.sqrt(max(line.intercept + line.slope * dark, 0))
    return Noise(sigma, line.slope, dark, correlation)


def _line_under_blur(blocks: Blocks) -> _Line | None:
    """Photon noise in a blurred scene, whose bright blocks are smooth but far from plain."""
    roots = np.sqrt(blocks.level - blocks.level.min())
    members = np.digitize(roots, np.linspace(0, np.quantile(roots, 0.995), 7)[1:-1])
    bins = [members == index for index in np.flatnonzero(np.bincount(members) >= 6)]
    if len(bins) < 4:
        return None
    x, y = (np.array([values[b].mean() for b in bins]) for values in (blocks.level, blocks.finest))
    if not y[-1] > 3 * y[0] > 0:
        return None
    errors = np.sqrt([0.01 + 0.6 / b.sum() for b in bins])
    line = _least_squares(x, y, np.maximum(y, y[0]) * errors)
    return line if np.all(np.abs(y / line(x) - 1) < 2.5 * errors) else None


def _fit(blocks: Blocks, most_correlation: float) -> tuple[float, _Line | None, _Line | None]:
    """The correlation; the constant variance, if any shows; and the line, if that fits better."""
    count = blocks.level.size
    flat, line = _fit_shape(blocks, 0.0)
    support, margin = _support(line or flat), _SUPPORT_RATIO
    if white := line or flat:
        typical = np.median(blocks.level)
        # White noise would be as strong in the top band, so the other model need only draw level.
        if _without_texture(white, blocks)(typical) < _FADED * white(typical):
            margin = 1.0
    if support < 0.75 * count and count >= 3 * FEWEST and blocks.window[0] >= 8:
        # Coarse grain is easily confused with detail, so it is the last resort.
        for candidates in _CORRELATIONS:
            # Detail only ever adds to the lower bands, so the least correlation that fits is best.
            scores = np.array([_flatness(blocks, c) for c in candidates])
            best = candidates[int(np.argmax(scores >= 0.9 * scores.max()))]
            if best > most_correlation:
                break
            constant, growing = _fit_shape(blocks, best)
            if growing and not _grows_in_top_band(growing, blocks):
                growing = None
            fit = growing or constant
            enough = max(margin * support, 0.2 * count)
            if fit and fit.support > enough and _is_floor(fit, blocks, best):
                return best, constant, growing
    if support < 0.1 * count:
        return 0.0, None, None
    return 0.0, flat and _without_texture(flat, blocks), line and _without_texture(line, blocks)


def _grows_in_top_band(line: _Line, blocks: Blocks) -> bool:
    """Photon noise grows with the level in every band; the detail of bright objects does not."""
    order = np.argsort(blocks.level)
    ends = order[: order.size // 4], order[-max(order.size // 10, FEWEST) :]
    dark, bright = (
        np.quantile(blocks.power[end, 3] / line(blocks.level[end]), 0.25) for end in ends
    )
    return bool(bright > _FADED * dark)


def _is_floor(line: _Line, blocks: Blocks, correlation: float) -> bool:
    """Noise is everywhere, so hardly any block can be much quieter than it."""
    coarse = blocks.power[:, :2] / blocks.response(correlation)[:2]
    return bool(np.mean(coarse.max(axis=1) < 0.4 * line(blocks.level)) < 0.02)


def _without_texture(line: _Line, blocks: Blocks) -> _Line:
    """Fit white noise again to the top band, which has the least texture and chose no block."""
    plain, variance = _plain(blocks, 0.0)
    near = plain & (_agreement(line, blocks.level, variance) > 0)
    level, top = blocks.level[near], blocks.power[near, 3]
    if level.size < 3 * FEWEST:
        return line
    top = np.minimum(top, 4 * line(level))
    refit = _least_squares(level, top, line(level)) if line.slope else _Line(top.mean(), 0, 0)
    return _Line(refit.intercept, refit.slope, line.support) if refit.slope >= 0 else line


def _support(line: _Line | None) -> float:
    return 0.0 if line is None else line.support


def _plain(blocks: Blocks, correlation: float) -> tuple[Array, Array]:
    """Which blocks are plain under this correlation, and the variance that each block shows."""
    response = blocks.response(correlation)
    low, middle, high, _ = (blocks.power / response).T
    if not correlation:
        return np.abs(np.log(middle / high)) < _SHAPE_SLACK, high
    # Strongly correlated noise leaves so little in the high band that faint detail shows there.
    slack = math.exp(_SHAPE_SLACK)
    fades = (high > middle / slack) & (high < middle * max(slack, _FAINT / response[2]))
    # Blurred detail also fades towards high frequencies, but only noise levels off at low ones.
    return fades & (low < 2.5 * middle) & (low > middle / 3.5), middle


def _flatness(blocks: Blocks, correlation: float) -> float:
    """How many blocks are plain, counting those less whose low band does not fit as well."""
    plain, middle = _plain(blocks, correlation)
    low = blocks.power[plain, 0] / blocks.response(correlation)[0]
    return float(np.sum(np.exp(-(np.log(low / middle[plain]) ** 2) / 2)))


def _fit_shape(blocks: Blocks, correlation: float) -> tuple[_Line | None, _Line | None]:
    plain, variance = _plain(blocks, correlation)
    level, variance = blocks.level[plain], variance[plain]
    if level.size < FEWEST / 2:
        return None, None
    flat = _refine(_Line(float(np.quantile(variance, 0.25)), 0, 0), level, variance)
    if level.size < 3 * FEWEST:
        return flat, None
    # Most of a fluorescence image is dark, so the bright end gets bins of its own.
    edges = (level.size * np.array([0.1, 0.25, 0.5, 0.75, 0.9, 0.97])).astype(int)
    bins = [part for part in np.split(np.argsort(level), edges) if part.size >= 4]
    x, y = (np.array([np.median(values[part]) for part in bins]) for values in (level, variance))
    line = _refine(_least_squares(x, y, y), level, variance)

    darkest, brightest = line(np.quantile(level, [0.02, 0.995]))
    apart = np.abs(np.log(line(level) / flat.intercept)) > 0.25
    if brightest < _LEAST_GROWTH * darkest or apart.sum() < FEWEST:
        return flat, None
    ours, theirs = (_agreement(f, level[apart], variance[apart]).mean() for f in (line, flat))
    return flat, line if ours > max(0.62, theirs + 0.12) else None


def _agreement(line: _Line, level: Array, variance: Array) -> Array:
    """For each block: 1 on the line, falling to 0 for an outlier."""
    return np.asarray(np.maximum(1 - (np.log(variance / line(level)) / _LEVEL_SLACK) ** 2, 0))


def _refine(line: _Line, level: Array, variance: Array) -> _Line:
    """Fit the line again and again to the blocks near it. A constant stays one."""
    for _ in range(4):
        near = _agreement(line, level, variance) > 0
        if near.sum() < 3:
            break
        if line.slope:
            line = _least_squares(level[near], variance[near], line(level[near]))
        else:
            line = _Line(float(variance[near].mean()), 0, 0)
    return _Line(line.intercept, line.slope, float(_agreement(line, level, variance).sum()))


def _least_squares(x: Array, y: Array, scale: Array) -> _Line:
    """The line through points whose errors are proportional to `scale`."""
    weights = np.maximum(scale / np.median(scale), 0.02) ** -2
    x0, y0 = np.average(x, weights=weights), np.average(y, weights=weights)
    spread = np.sum(weights * (x - x0) ** 2)
    slope = float(np.sum(weights * (x - x0) * (y - y0)) / spread) if spread else 0.0
    return _Line(float(y0 - slope * x0), slope, 0)


def _darkness(
    levels: Array, seen: Array, line: _Line, volume: Array, weights: Array | None
) -> float:
    """A level that the scene stays above.

    In a mostly dark image that is its background, unless some samples lie far below it. Any other
    may hide detail that is darker than all of its blocks, so the level is zero, or that at which
    the noise would vanish.
    """
    darkest = float(np.quantile(levels, 0.01))
    lowest = volume.min(where=True if weights is None else weights > 0, initial=darkest)
    is_floor = lowest >= darkest - _DEEPEST_NOISE * math.sqrt(line(darkest))
    if is_floor and np.median(levels) - darkest < 0.15 * (np.quantile(seen, 0.999) - darkest):
        return darkest
    silent = -line.intercept / line.slope if line.slope else 0.0
    darkest = darkest if is_floor else float(lowest)
    return min(darkest, max(silent, 0.0) if darkest >= 0 else silent)
