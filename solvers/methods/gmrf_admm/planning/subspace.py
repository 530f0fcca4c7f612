"""The noise of each band, and the directions in which a cube's spectra vary by more than noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from solvers.result import Array

MOST_COMPONENTS = 16
"""No more are found unless they are asked for."""

# The mixtures of a few fixed spectra leave only noise. Real materials vary, and fill dozens of
# directions: 35 in each of two real cubes. Up to this many are therefore taken at their word.
_PLAIN_COUNT = 10
# Beyond that, the materials end at the last fall in variance by this factor. It was set on those
# two cubes, whose variation falls by at most 3.5 from one direction to the next.
_GAP = 4.0
# Among such variation, a material has at least this share of the cube's power: a hundredth of its
# norm.
_LEAST_MATERIAL = 1e-4
# The largest variance of noise is this many Tracy-Widom units above its usual place once in 500.
_UNLIKELY = 3.0
# Mineral spectra keep most of their differences in this fraction of the cosines along the bands.
# Faint directions are rare, so more than two are a sign of noise that is itself smooth.
_SMOOTHING, _MOST_FAINT = 8, 2
# With fewer bands left outside the signal, their noise cannot be told apart.
_FEWEST_FREE_BANDS = 6
# Bands are weighted if that lowers the variance of a typical abundance by this factor.
_WORTH_WEIGHTING = 1.1
# A pixel with more than this share of some direction's variance is an outlier.
_MOST_LEVERAGE = 0.3
# Safeguards. Noise counts as at least this share of the signal's power, and of the median band's.
_LEAST_NOISE, _LEAST_SHARE = 1e-12, 1e-3
_PASSES, _FACTOR_PASSES = 6, 60
# The variance of the faintest band, as a share of what the brightest has more. The steps are finer
# than the test can resolve.
_PEDESTALS = np.geomspace(0.01, 10, 40)


@dataclass(frozen=True)
class Subspace:
    """The principal directions of spectra whose bands have been divided by their noise.

    Attributes:
        noise: Each band's standard deviation.
        directions: As columns, from the strongest.
        variances: The mean square along each, in which noise has 1.
        significant: How many of them stand out from noise.
        pixels: The spectra, as columns, divided by the noise and without outliers.
    """

    noise: Array
    directions: Array
    variances: Array
    significant: int
    pixels: Array

    @classmethod
    def of(cls, spectra: Array, relative_noise: Array | None) -> "Subspace":
        """`spectra` has pixels as columns."""
        if relative_noise is not None:
            noise = relative_noise
        elif len(spectra) >= 2 * _FEWEST_FREE_BANDS:
            noise = _regression_noise(spectra)
        else:
            noise = min(
                _noise_models(spectra), key=lambda own: cls._under(spectra, own).significant
            )
        found = cls._under(spectra, noise)
        inside = found.directions[:, : found.count].T @ found.pixels
        shares = inside**2 / np.maximum(np.sum(inside**2, axis=1, keepdims=True), 1e-300)
        is_usual = shares.max(axis=0) < _MOST_LEVERAGE
        if len(is_usual) > 100 * MOST_COMPONENTS and not is_usual.all():
            found = cls._under(spectra := spectra[:, is_usual], noise)
        if relative_noise is None and found.significant <= MOST_COMPONENTS:
            # Regression overrates a band that the others cannot predict, and this does not.
            span = found.directions[:, : found.significant] * found.noise[:, None]
            if (refined := unexplained_noise(spectra, span)) is not None:
                found = cls._under(spectra, refined)
        return found._with_faint_directions()

    @classmethod
    def _under(cls, spectra: Array, noise: Array) -> "Subspace":
        pixels = spectra / noise[:, None]
        variances, directions = np.linalg.eigh(pixels @ pixels.T / pixels.shape[1])
        floor = max(_LEAST_NOISE * variances.mean(), 1e-300)
        variances, directions = np.maximum(variances[::-1], floor), directions[:, ::-1]
        weakest = directions[:, len(directions) // 2 :][:, : 4 * MOST_COMPONENTS].T @ pixels
        significant = _significant(variances, _effective_count(weakest))
        level = float(variances[min(significant, len(variances) - 1) :].mean())
        pixels /= math.sqrt(level)
        return cls(noise * math.sqrt(level), directions, variances / level, significant, pixels)

    def _with_faint_directions(self) -> "Subspace":
        """Test again among smooth spectra alone, where far less noise competes with a material."""
        bands, known = len(self.noise), self.significant
        if not self.is_plain or bands < _SMOOTHING * 2 * _FEWEST_FREE_BANDS:
            return self
        cosines = fft.idct(np.eye(bands, bands // _SMOOTHING), norm="ortho", axis=0)
        joined = np.hstack([self.directions[:, :known], cosines / self.noise[:, None]])
        smooth = np.linalg.qr(joined)[0][:, known:]
        inside = smooth.T @ self.pixels
        variances, turns = np.linalg.eigh(inside @ inside.T / inside.shape[1])
        faint = variances > _noise_edge(len(variances), _effective_count(inside))
        if not 0 < faint.sum() <= min(_PLAIN_COUNT - known, _MOST_FAINT):
            return self
        directions, all_variances = self.directions.copy(), self.variances.copy()
        added = slice(known, known + int(faint.sum()))
        directions[:, added] = (smooth @ turns[:, faint])[:, ::-1]
        all_variances[added] = variances[faint][::-1]
        return replace(self, directions=directions, variances=all_variances, significant=added.stop)

    @property
    def is_plain(self) -> bool:
        """Whether a few directions stand above a level floor of noise."""
        return self.significant <= min(_PLAIN_COUNT, len(self.variances) - 2)

    @property
    def knows_noise(self) -> bool:
        """Whether there are pixels enough to have measured it."""
        return self.pixels.shape[1] > 2 * MOST_COMPONENTS

    @property
    def count(self) -> int:
        """The number of materials."""
        if self.is_plain:
            return self.significant
        variances = self.variances[: min(self.significant, MOST_COMPONENTS) + 1]
        may_end = variances[:-1] > _LEAST_MATERIAL * variances.sum()
        may_end[-1] |= self.significant <= MOST_COMPONENTS
        gaps = np.flatnonzero(may_end & (variances[:-1] > _GAP * variances[1:]))
        return max(int(gaps.max(initial=0)) + 1, min(2, self.significant))

    def scatter(self, count: int) -> float:
        """How far pixels stray from `count` directions, as a standard deviation. Noise has 1."""
        return math.sqrt(max(self.variances[min(count, len(self.variances) - 1)], 1.0))


def unexplained_noise(spectra: Array, basis: Array) -> Array | None:
    """Each band's noise over that of all, from what `basis` leaves; or None if it is all alike.

    A band with the leverage h keeps 1 - h of its noise in the residual of weighted least squares.
    """
    (bands, size), count = spectra.shape, basis.shape[1]
    if bands - count < max(_FEWEST_FREE_BANDS, count) or size < 2 * bands:
        return None
    moments, variances = spectra @ spectra.T / size, np.ones(bands)
    for _ in range(_PASSES):
        noise = np.sqrt(variances)
        span = np.linalg.qr(basis / noise[:, None])[0]
        whitened = moments / np.outer(noise, noise)
        cross = whitened @ span
        left = whitened.diagonal() - np.sum((2 * cross - span @ (span.T @ cross)) * span, axis=1)
        variances = variances * left / np.maximum(1 - np.sum(span**2, axis=1), 0.1)
        if np.median(variances) <= _LEAST_NOISE * moments.diagonal().mean():
            return None
        variances = np.maximum(variances, _LEAST_SHARE * np.median(variances))
    # The estimates of equal variances scatter too, and would seem to gain about 2 / size.
    gain = variances.mean() * np.mean(1 / variances)
    return np.sqrt(variances / variances.mean()) if gain > _WORTH_WEIGHTING + 10 / size else None


def _regression_noise(spectra: Array) -> Array:
    """What the other bands cannot predict of each, as in HySime; or ones if that is all alike."""
    bands, size = spectra.shape
    if size < 2 * bands:
        return np.ones(bands)
    moments = spectra @ spectra.T
    moments += _LEAST_NOISE * moments.diagonal().mean() * np.eye(bands)
    variances = 1 / np.linalg.inv(moments).diagonal()
    variances = np.maximum(variances, _LEAST_SHARE * np.median(variances))
    low, high = np.quantile(variances, [0.05, 0.7])
    # Leverage raises a few bands' figures, so the top of their range is left out of this.
    spread = 1 + 6 * math.sqrt(2 / (size - bands))
    is_even = high < _WORTH_WEIGHTING * spread * low and variances.max() < _GAP * high
    return np.ones(bands) if is_even else np.sqrt(variances)


def _noise_models(spectra: Array) -> Iterator[Array]:
    """What the noise of a few bands may be, from the simplest model on.

    So few bands do not predict each other. Their noise may be equal; or photon noise over a
    constant part; or anything, if the bands are enough for a factor analysis to be tested.
    """
    (bands, size), means = spectra.shape, spectra.mean(axis=1)
    yield np.ones(bands)
    if size < 10 * bands:
        return
    if means.min() > 0 and np.ptp(means):
        for least in (means.min(), *np.ptp(means) * _PEDESTALS):
            yield np.sqrt(means - means.min() + least)
    moments = spectra @ spectra.T / size
    for count in (k for k in range(1, bands) if (bands - k) ** 2 > bands + k + 2):
        variances = np.full(bands, moments.diagonal().mean())
        for _ in range(_FACTOR_PASSES):
            whitened = moments / np.sqrt(np.outer(variances, variances))
            values, vectors = (part[..., :-count] for part in np.linalg.eigh(whitened))
            shares = vectors**2 + _LEAST_NOISE
            variances = variances * (shares @ np.maximum(values, _LEAST_NOISE)) / shares.sum(axis=1)
            variances = np.maximum(variances, _LEAST_SHARE * np.median(variances))
        yield np.sqrt(variances)


def _effective_count(noise: Array) -> float:
    """How many pixels of equal noise tell as much as these, whose noise may follow the signal."""
    energies = np.mean(noise**2, axis=0)
    excess = np.mean(energies**2) / max(np.mean(energies) ** 2, 1e-300) / (1 + 2 / len(noise))
    return noise.shape[1] / max(float(excess), 1.0)


def _significant(variances: Array, size: float) -> int:
    """The first count after which the largest variance is one that white noise would give.

    This is the test of Kritchman and Nadler (2008), with the Tracy-Widom law.
    """
    for count in range(1, len(variances) - 1):
        if variances[count] <= _noise_edge(len(variances) - count, size) * variances[count:].mean():
            return count
    return max(len(variances) - 1, 1)


def _noise_edge(dimensions: int, size: float) -> float:
    """What the largest variance of `size` samples of unit white noise hardly ever exceeds."""
    root = 1 + math.sqrt(dimensions / size)
    unit = root * (size**-0.5 + dimensions**-0.5) ** (1 / 3) / math.sqrt(size)
    return float(root**2 + _UNLIKELY * unit)
