"""Describes a measured curve of variance by the simplest member of the family that fits it."""

import math
from typing import Literal, NamedTuple

import numpy as np

from solvers.noise.model import Noise, is_proportional
from solvers.result import Array

NoiseFamily = Literal["auto", "gaussian", "poisson"]

# The scene moves the logarithm of each variance by about this much, beyond its standard error.
_SCENE_ERROR = 0.15
# Levels that only blocks across an edge reach had up to this many times their stated variance.
_DOUBT = 9.0
# The fall in chi-squared that a line has to bring, and then a free curve. Chance exceeds them about
# once in 50 and in 1,000 times. It costs more to overlook photon noise than to presume it.
_FOR_A_LINE, _FOR_A_CURVE = 5.5, 20.0


class Growth(NamedTuple):
    """The logarithm of the variance at each of `levels`, and the covariance of its errors."""

    levels: Array
    logs: Array
    covariance: Array

    @classmethod
    def even(cls, sigma: float) -> "Growth":
        return cls(np.zeros(1), np.log([sigma**2 + 1e-300]), np.zeros((1, 1)))

    def times(self, factor: float) -> "Growth":
        return self._replace(logs=self.logs + math.log(factor))

    def plus(self, variance: float) -> "Growth":
        return self._replace(logs=np.logaddexp(self.logs, math.log(variance)))

    def mean(self, levels: Array) -> float:
        """The mean variance of samples at these levels."""
        return float(np.mean(np.exp(np.interp(levels, self.levels, self.logs))))

    def simplest(self, typical: Array, family: NoiseFamily, may_bend: bool) -> Noise:
        """Even noise, a line from the lowest level, or a curve. `typical` are the data's levels."""
        misfits = self._lines(1)[0]
        has_slope = misfits[0] - misfits.min() > _FOR_A_LINE * (family != "poisson")
        # Where blocks are few, their classes are in doubt too, so the others set the slope.
        doubted, slopes, scales = self._lines(_DOUBT)
        best = int(np.argmin(doubted)) * has_slope
        mean, dark = self.mean(typical), math.exp(scales[best])
        is_bent = misfits.min() > _FOR_A_CURVE and np.diff(self.levels).all()
        if family == "auto" and may_bend and is_bent:
            return self._curve(mean)
        if family == "gaussian" or not best:
            return Noise(math.sqrt(mean if best else dark))
        return Noise(math.sqrt(dark), dark * slopes[best], self.levels[0])

    def _lines(self, doubt: float) -> tuple[Array, Array, Array]:
        """For lines of rising slope: chi-squared, that slope over the variance at the lowest level,
        and the logarithm of that variance. The covariance counts `doubt` times."""
        precision = np.linalg.inv(
            doubt * self.covariance + _SCENE_ERROR**2 * np.eye(self.logs.size)
        )
        light, total = self.levels - self.levels[0], precision.sum(axis=0)
        slopes = np.append(0, np.geomspace(0.1, 1e6, 561)) / (light[-1] or 1)
        errors = self.logs - np.log1p(np.outer(slopes, light))
        scales = errors @ total / total.sum()
        errors -= scales[:, None]
        return np.sum(errors @ precision * errors, axis=1), slopes, scales

    def _curve(self, mean: float) -> Noise:
        levels, factors = self.levels, np.sqrt(np.exp(self.logs) / mean)
        if is_proportional(levels, factors):
            # Blocks that straddle an edge overstate speckle, and it holds far below any block.
            trust = 1 / np.diag(self.covariance)
            slope = np.quantile(factors / levels, 0.4, weights=trust, method="inverted_cdf")
            levels = levels[[0, -1]] / [20, 1]
            factors = slope * levels
        rounded = [float(f"{factor:.4g}") for factor in factors]
        return Noise(math.sqrt(mean), curve=tuple(zip(levels.tolist(), rounded, strict=True)))
