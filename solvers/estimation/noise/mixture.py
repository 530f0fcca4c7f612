"""Tells the noise from the scene, by the likelihood of the power in the bands of many blocks.

The power P of block b in band k has a gamma distribution with the mean

    v(level of b) * (S_k + T_ck)

Here v and S are the noise's curve and spectrum, which all blocks share. T_c is the spectrum of a
scene of class c: a power law under a blur, with a direction and a contrast. No block's class is
known, so the classes are summed over, with weights that are fitted too. Log v and log S have
Gaussian priors that keep them smooth, and carry S on to where the scene hides it.

The numbers were set on the recordings of the wild trial that are for development, and on Set12.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from solvers.estimation.noise.blocks import Blocks, bands, stretched
from solvers.estimation.noise.growth import Growth
from solvers.noise.spectrum import KNOTS, WHITE, Spectrum, hats
from solvers.result import Array

# By what share a band's power may differ from that of the noise, and from that of its class.
_NOISE_SLACK, _SCENE_SLACK = 0.15, 0.5
# Contrasts are this far apart in the logarithm of the power, if that makes a number in this range.
_CONTRAST_STEP, _CONTRASTS = 1.0, (10, 22)
# They begin this far below the quietest blocks.
_FAINTEST = 4.0
# A scene with a direction has frequencies across it that are this many times as high, squared.
_STRETCH = 3.0
# The share of the blocks that may hold a fault, whose power is white.
_FAULTY = 0.01
# Bands and blocks are not independent, so their evidence counts for this share.
_TRUST = 0.5
# The standard deviations of the prior on log S: of the variance of a Gaussian that has smoothed the
# noise; and of bends along the radius, along each axis and anywhere, with their reaches.
_SMOOTHING, _BENDS, _REACHES = 0.8, (0.3, 0.15, 0.1), (0.12, 0.18, 0.24)
# Under a blur the scene hides the coarse half of the spectrum, and bends are cut to this share.
# With all of them, half of the field trial's pages of text passed for coarse noise.
_BLURRED_BENDS = 1 / 3
_LEVELS, _MOST_STEPS = 7, 12
# Powers stay within this factor of the median, so that their products fit into float32.
_RANGE = 1e12


class Fit(NamedTuple):
    """The noise that explains the blocks best.

    Attributes:
        evidence: The logarithm of the marginal likelihood, up to a constant.
        blocks: How many independent blocks that rests on.
    """

    evidence: float
    blocks: float
    spectrum: Spectrum
    growth: Growth


class _Point(NamedTuple):
    """The log posterior at some parameters, its derivatives, and the weights of the classes."""

    value: float
    gradient: Array
    information: Array
    weights: Array


class Mixture:
    """The model of one set of `blocks`, under a `psf` if one is known."""

    def __init__(self, blocks: Blocks, psf: Array | None) -> None:
        self._blocks, self._counts = blocks, blocks.counts
        self._bending = 1.0 if psf is None else _BLURRED_BENDS
        power = blocks.by_band(blocks.coefficients[:, 0] ** 2)
        totals = power @ self._counts / self._counts.sum()
        self._unit = float(np.median(totals))
        totals = totals.clip(self._unit / _RANGE, self._unit * _RANGE)
        first = math.log(np.quantile(totals, 0.05) / self._unit) - _FAINTEST
        last = math.log(totals.max() / self._unit)
        count = int(np.clip((last - first) / _CONTRAST_STEP, *_CONTRASTS))
        contrasts = np.exp(np.linspace(first, last, count))
        kinds = _kinds(blocks, psf)
        kinds /= (kinds @ self._counts / self._counts.sum())[:, None]
        self._scenes = (kinds[:, None] * contrasts[:, None]).reshape(-1, kinds.shape[1])
        self._faults = contrasts.size
        self._power = np.clip(power / self._unit, 1 / _RANGE, _RANGE)
        self._logs, self._trust = np.log(self._power), _TRUST / blocks.overlap

        places, knots = stretched(blocks.levels, blocks.samples), np.linspace(0, 1, _LEVELS)
        self._levels = np.interp(knots, np.sort(places), np.sort(blocks.levels))
        interpolation, curves = hats(places, knots), _curves()
        self._curves = curves - interpolation.mean(axis=0) @ curves
        self._at_blocks = interpolation @ self._curves
        # The search starts from as much noise as there may be. Blocks contradict too much of it,
        # but would put too little down to the scene.
        self._first_curve = self._steepest_growth()
        power = self._power * np.exp(-self._at_blocks @ self._first_curve)[:, None]
        # The power that three blocks in ten stay below, as the mean that noise alone would have.
        halves = self._counts / 2
        self.quiet = np.quantile(power, 0.3, axis=0) * halves / special.gammaincinv(halves, 0.3)

    def fit(self, is_white: bool) -> Fit:
        sides = [KNOTS if n > 1 else 1 for n in self._blocks.window]
        knots = [np.linspace(0, 0.5, n) if n > 1 else None for n in sides]
        # The scale has a prior so wide that it has no say.
        bent = [] if is_white else [_shapes(sides[0], sides[1], self._bending)]
        shapes = np.concatenate([np.full((1, *sides), 30.0), *bent])
        rows, columns = (
            hats(bands(n).frequencies, np.linspace(0, 0.5, m))
            for n, m in zip(self._blocks.window, sides, strict=True)
        )
        fine = rows @ shapes @ columns.T
        x = np.append(self._start(fine), self._first_curve)
        x, point = self._climb(x, fine)
        covariance = np.linalg.inv(point.information)[-_LEVELS:, -_LEVELS:]
        table = self._unit * np.exp(np.tensordot(x[:-_LEVELS], shapes, 1))
        spectrum = WHITE if is_white else Spectrum.of_tables(table[None])
        covariance = self._curves @ covariance @ self._curves.T
        growth = Growth(self._levels, self._curves @ x[-_LEVELS:], covariance)
        return Fit(
            point.value - np.linalg.slogdet(point.information)[1] / 2,
            len(self._power) * self._trust,
            spectrum,
            growth.times(table[0, 0] / spectrum.at(knots)[0, 0]),
        )

    def _steepest_growth(self) -> Array:
        """The curve through the lower edge of the blocks' power in their finest bands."""
        finest = np.argsort(np.median(self._logs, axis=0) - np.log(self._counts))[:3]
        logs = np.log(np.average(self._power[:, finest], 1, self._counts[finest]))
        terms, weights = (
            np.column_stack([np.full(len(logs), 30), self._at_blocks]),
            np.ones_like(logs),
        )
        for _ in range(5):
            weighted = terms.T * weights
            x = np.linalg.solve(weighted @ terms + np.eye(_LEVELS + 1), weighted @ logs)
            errors = logs - terms @ x
            weights = np.where(errors > 0, 1, 3) / np.maximum(np.abs(errors), 0.3)
        return np.asarray(x[1:])

    def _start(self, shapes: Array) -> Array:
        """The noise that would account for all the power of the quiet blocks."""
        logs = np.log(self.quiet)
        terms, is_wide = self._blocks.response(shapes), self._counts >= min(self._counts.max(), 7)
        if len(shapes) == 1:
            return np.array([logs[is_wide].min() / terms[0, 0]])
        weighted = terms * np.minimum(self._counts, 12) * (self._counts > 2)
        return np.linalg.solve(weighted @ terms.T + np.eye(len(terms)), weighted @ logs)

    def _climb(self, x: Array, shapes: Array) -> tuple[Array, _Point]:
        """Fisher's scoring, and then BFGS, which learns what not knowing the classes costs."""
        point = self._at(x, shapes, np.full(len(self._scenes), 1 / len(self._scenes)))
        curvature = point.information
        for index in range(_MOST_STEPS):
            step = np.linalg.solve(curvature, point.gradient)
            if point.gradient @ step < 0.05 and index > 2:
                break
            changes = np.tensordot(step[:-_LEVELS], shapes, 1), self._at_blocks @ step[-_LEVELS:]
            step /= max(1, *(np.abs(change).max() / 1.5 for change in changes))
            for _ in range(3):
                if (new := self._at(x + step, shapes, point.weights)).value > point.value - 0.1:
                    break
                step /= 3
            else:
                break
            fall, bent = point.gradient - new.gradient, curvature @ step
            if index > 2 and fall @ step > 0:
                curvature = curvature - np.outer(bent, bent) / (step @ bent)
                curvature += np.outer(fall, fall) / (fall @ step)
            else:
                curvature = new.information
            x, point = x + step, new
        return x, point

    def _at(self, x: Array, shapes: Array, weights: Array) -> _Point:
        spectrum = np.exp(np.tensordot(x[:-_LEVELS], shapes, 1))
        noise, slopes = self._blocks.response(spectrum), self._blocks.response(spectrum * shapes)
        log_v = (self._at_blocks @ x[-_LEVELS:])[:, None]
        logs = np.subtract(self._logs, log_v, dtype=np.float32)
        power = np.exp(logs)

        # The gamma distribution of each class in each band, by its mean, its order and its rate.
        mean = np.add(noise, self._scenes, dtype=np.float32)
        slack = np.divide(_SCENE_SLACK * self._scenes, mean, dtype=np.float32)
        order = 1 / np.add(2 / self._counts + _NOISE_SLACK**2, slack**2, dtype=np.float32)
        log_rate = np.log(rate := order / mean)
        scores = logs @ order.T - power @ rate.T
        scores += np.sum(order * log_rate - special.gammaln(order), axis=1)
        best = scores.max(axis=1, keepdims=True)
        odds = np.exp(np.maximum(scores - best, -30))
        weights = self._reweighed(odds, weights)
        shares = odds * weights / (totals := odds @ weights)[:, None]

        # The order depends on the noise too, through the scene's share of the mean.
        turn = 2 * (order * slack) ** 2 / mean
        rest = turn * (log_rate + 1 - special.digamma(order)) - rate
        by_class = (shares.T @ power) * (rate - turn) / mean + (shares.T @ logs) * turn
        by_band = by_class.sum(axis=0) + shares.sum(axis=0) @ rest
        by_block = np.sum(power * (shares @ rate), axis=1) - shares @ order.sum(axis=1)
        gradient = np.append(slopes @ by_band, by_block @ self._at_blocks)
        fisher, levels = shares @ (rate / mean), self._at_blocks
        mixed = slopes @ (fisher * noise).T @ levels
        information = np.block(
            [
                [slopes * fisher.sum(axis=0) @ slopes.T, mixed],
                [mixed.T, levels.T * (fisher @ noise**2) @ levels],
            ]
        )
        value = self._trust * float(np.sum(np.log(totals) + best[:, 0], dtype=float)) - x @ x / 2
        return _Point(
            value, self._trust * gradient - x, self._trust * information + np.eye(x.size), weights
        )

    def _reweighed(self, odds: Array, weights: Array) -> Array:
        """Steps of expectation-maximisation. White classes keep their share, or be the noise."""
        weights = weights.astype(np.float32)
        for _ in range(6):
            weights = weights * ((1 / (odds @ weights)) @ odds) + np.float32(1e-3)
            weights[-self._faults :] = 0
            weights *= (1 - _FAULTY) / weights.sum()
            weights[-self._faults :] = _FAULTY / self._faults
        return weights


def _passed(blocks: Blocks, psf: Array) -> Array:
    """The power that the blur lets through, at the frequencies of the blocks."""
    down, right = (
        np.exp(2j * np.pi * np.outer(bands(side).frequencies, np.arange(n)))
        for side, n in zip(blocks.window, psf.shape[1:], strict=True)
    )
    powers = [np.abs(own @ psf @ right.T) ** 2 for own in (down, down.conj())]
    return np.asarray(np.sum(powers, (0, 1)))


def _kinds(blocks: Blocks, psf: Array | None) -> Array:
    """The power in each band for each kind of scene. The last is white."""
    rows, columns = (bands(n).frequencies for n in blocks.window)
    along_y, along_x = np.ix_(rows**2, columns**2)
    if psf is None:
        # A scene may be soft of itself, as under Gaussians with these standard deviations.
        soft = [np.exp(-((2 * np.pi * width) ** 2) * (along_y + along_x)) for width in (0.7, 1.4)]
        laws = [(2, 1), (3, 1), (2, soft[0]), (2, soft[1]), (0, soft[1])]
    else:
        passed = _passed(blocks, psf)
        # Points, texture, bodies; and texture under a PSF that is narrower than the given one.
        laws = [(0, passed), (2, passed), (3, passed), (2, passed**0.6)]
    kinds = [
        blur * (along_y * stretch + along_x / stretch + 0.01**2) ** (-slope / 2)
        for slope, blur in laws
        for stretch in ((1, _STRETCH, 1 / _STRETCH) if slope and min(blocks.window) > 1 else (1,))
    ]
    return blocks.response(np.array([*kinds, np.ones_like(kinds[0])])) + 1e-30


@functools.cache
def _shapes(rows: int, columns: int, bending: float) -> Array:
    """Tables whose sum, with weights of variance 1, is a draw of log S from its prior."""
    y, x = np.indices((rows, columns)).reshape(2, -1) / (2 * KNOTS - 2)

    def near(f: Array, reach: float) -> Array:
        """A spectrum is even, and so level at 0."""
        return np.asarray(sum(np.exp(-(((f[:, None] + s * f) / reach) ** 2) / 2) for s in (-1, 1)))

    both, either = ((2 * np.pi) ** 2 * (y**2 + sign * x**2) for sign in (1, -1))
    prior = _SMOOTHING**2 * (np.outer(both, both) + 0.1 * np.outer(either, either))
    radial, axial, free = (bending * np.array(_BENDS)) ** 2
    prior += radial * near(np.hypot(y, x), _REACHES[0])
    prior += axial * (near(y, _REACHES[1]) + near(x, _REACHES[1]))
    prior += free * near(y, _REACHES[2]) * near(x, _REACHES[2])
    centring = np.eye(y.size) - 1 / y.size
    variances, shapes = np.linalg.eigh(centring @ prior @ centring)
    kept = variances > 0.002 * y.size
    return np.asarray((shapes[:, kept] * np.sqrt(variances[kept])).T.reshape(-1, rows, columns))


@functools.cache
def _curves() -> Array:
    """Likewise for log v: a slope, gentle bends, and a little of anything."""
    places = np.linspace(-0.5, 0.5, _LEVELS)
    bends = np.exp(-(((places[:, None] - places) / 0.35) ** 2) / 2)
    return np.linalg.cholesky(16 * np.outer(places, places) + bends / 2 + np.eye(_LEVELS) / 50)
