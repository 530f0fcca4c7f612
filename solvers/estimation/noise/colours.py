"""What the three colours of a picture show of its noise together.

Demosaicking and a camera's own smoothing leave noise that is far from Gaussian, and whose spectrum
looks like a scene's. But such noise is of all colours, whereas a scene's texture has few. So the
plainest blocks give the spectrum, and their colours say how much of it is noise.

The numbers were set on the CC and PolyU pictures, against clean crops of Kodak's.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from solvers.estimation.noise.blocks import Blocks
from solvers.estimation.noise.growth import Growth
from solvers.estimation.noise.measured import Measured, with_added
from solvers.noise.spectrum import KNOTS, RADII, WHITE, Spectrum, hats, variance_of
from solvers.noise.whitening import OPPONENT
from solvers.result import Array

# The share of the blocks that count as plain, and the factor by which others are noisier.
_PLAIN, _NOISIER = 0.12, 2.5
# Coarse noise in the brightness is at most this many times as strong as at 0.1 to 0.2 cycles.
_STEEPEST = 2.0
# All is noise if the faintest mixture of colours has this share of the brightness's coarse power.
_COLOURFUL = 0.03
# Noise that is independent in the colours is as strong in their differences, within this factor. A
# picture is grey if they have less than the second figure of it.
_ALIKE, _GREY = 2.5, 0.01
# Together they may show this many times the noise that green shows alone, as the CC pictures do.
# More is a colourful scene that has no plain part.
_HIDDEN = 1.5
# Compression clears a camera's noise from plain blocks, but keeps it beside detail. In the CC
# pictures that adds this many times its own errors.
_BESIDE_DETAIL = 1.5


class Colours(NamedTuple):
    """The plainest blocks of a picture.

    Attributes:
        tables: Their power in the brightness and the two colour differences.
        levels: Those of each colour in each of them.
        noise_share: How much of that power is noise.
    """

    tables: Array
    levels: Array
    noise_share: float

    @classmethod
    def of(cls, blocks: Blocks) -> Self:
        coefficients = np.einsum("ck,bkyx->bcyx", OPPONENT, blocks.coefficients, optimize=True)
        orders = np.hypot(*np.indices(blocks.window))
        squares = coefficients**2 * (orders > 0)
        scores = squares / np.sqrt(np.median(squares[::4], axis=0) + 1e-6 * squares.mean())
        power, is_even = np.empty(squares.shape[1:]), np.indices(orders.shape).sum(axis=0) % 2 == 0
        # Blocks that chose themselves would be too quiet, so each half of the cosines chooses the
        # blocks for the other.
        for half in (is_even, ~is_even):
            power[:, ~half] = squares[_plainest(scores * half)].mean(axis=0)[:, ~half]
        power[:, 0, 0] = (power[:, 0, 1] + power[:, 1, 0]) / 2
        weights = hats(np.arange(len(orders)) / (2 * len(orders)), np.linspace(0, 0.5, KNOTS)).T
        weights /= weights.sum(axis=1, keepdims=True)
        tables = np.exp(weights @ np.log(power + 1e-6 * power.max()) @ weights.T)

        coarse = coefficients[plain := _plainest(scores)][:, :, (orders > 0) & (orders < 2.5)]
        covariance = np.einsum("bck,bdk->cd", coarse, coarse)
        faintest = np.linalg.eigvalsh(covariance)[0] / max(covariance[0, 0], 1e-300)
        levels = blocks.samples[plain].mean(axis=(2, 3)).T
        return cls(tables, levels, float(np.clip(faintest / _COLOURFUL, 1e-3, 1)) ** 2)

    def camera_noise(self) -> Array:
        """The tables of the noise, if it is that of a camera's finished picture."""
        tables, middle = self.tables.copy(), (RADII > 0.09) & (RADII < 0.2)
        tables[0] = np.minimum(tables[0], _STEEPEST * tables[0, middle].mean())
        return _NOISIER * self.noise_share * tables


def with_colours(found: list[Measured], blocks: Blocks, compression: Array) -> list[Measured]:
    """The noise of red, green and blue, given what each shows alone and their `compression`."""
    plain = Colours.of(blocks)
    if not compression.any():
        return _together(found, plain, 0)
    compression = compression * (1 + _BESIDE_DETAIL * plain.noise_share)
    return with_added(_together(found, plain, variance_of(compression)), compression, is_rough=True)


def in_opponent(colours: Sequence[Measured], index: int) -> Measured:
    """The noise of the brightness or of a difference, from that of red, green and blue."""
    variances = [own.growth.mean(own.seen) * (own.unit / colours[1].unit) ** 2 for own in colours]
    table = colours[1].spectrum.tables(3)[index, None]
    sigma = math.sqrt(OPPONENT[index] ** 2 @ variances * variance_of(table))
    shape = Spectrum.of_tables(table) if np.ptp(table) > 1e-6 * table.max() else WHITE
    return replace(
        colours[1], growth=Growth.even(sigma), spectrum=shape.with_offsets(colours[1].spectrum)
    )


def _together(found: list[Measured], colours: Colours, compression: float) -> list[Measured]:
    alone = [own.growth.mean(levels) for own, levels in zip(found, colours.levels, strict=True)]
    if min(alone) < 1e-8 * max(alone):
        return found
    shape, faint = found[1].spectrum.tables(1), colours.tables[1:].min(axis=0, keepdims=True)
    share = math.exp(np.log(faint / shape).mean()) / min(alone)
    if share * _ALIKE > 1 and variance_of(faint) < _ALIKE * max(alone):
        return found
    camera = colours.camera_noise()
    is_hidden = variance_of(camera) > max(alone)
    camera *= min(_HIDDEN * (alone[1] + compression) / variance_of(camera), 1)
    # What is only in the brightness and fades towards fine scales is texture, unless all is grey.
    is_texture = share * _ALIKE < 1 and not found[1].spectrum.is_white
    if (is_texture and variance_of(faint) > _GREY * min(alone)) or is_hidden:
        silent = [replace(own, growth=Growth.even(0), doubt=None) for own in found]
        return with_added(silent, camera)
    if share * _ALIKE > 1:
        return found
    share = max(share, _GREY)
    spectrum = Spectrum.of_tables(np.multiply.outer([3 - 2 * share, share, share], shape[0]))
    return [replace(own, spectrum=spectrum) for own in found]


def _plainest(scores: Array) -> Array:
    totals = scores.sum(axis=(1, 2, 3))
    return np.asarray(totals <= np.quantile(totals, _PLAIN))
