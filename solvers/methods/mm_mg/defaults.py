"""Chooses the noise level and the penalty's scales from the data, in working units."""

import math
from dataclasses import dataclass

import numpy as np

from solvers.imaging.observation import Channel
from solvers.methods.mm_mg.penalty import Transform
from solvers.methods.mm_mg.potentials import Potential, omega_at_zero
from solvers.noise import noise_level

# No noise is taken to be below this share of the data's largest value.
_LEAST_NOISE = 1e-5

# Relative to `isotropic`: how strongly each transform must be weighted to smooth as much.
_STRENGTH: dict[Transform, float] = {
    "gradient": 0.8,
    "isotropic": 1.0,
    "hessian": 0.5,
    "frame": 0.1,
}


@dataclass(frozen=True)
class Scales:
    """The noise's standard deviation, and that of the data."""

    sigma: float
    spread: float

    @classmethod
    def of(cls, channel: Channel) -> "Scales":
        return cls(noise_level(channel), float(np.std(channel.seen)))

    def delta(self, potential: Potential) -> float:
        """The size of difference at which the potential stops being quadratic."""
        return max(self.spread, _LEAST_NOISE) * (0.04 if potential == "hyperbolic" else 0.3)

    def weight(self, potential: Potential, transform: Transform, delta: float) -> float:
        """The weight under which differences of typical size are pulled as under a Laplace prior.

        That prior's scale is taken to be a fixed share of the noise-free data's spread.
        """
        sigma = max(self.sigma, _LEAST_NOISE)
        typical = max(0.45 * math.sqrt(max(self.spread**2 - sigma**2, 0)) + 0.4 * sigma, sigma)
        slope = _STRENGTH[transform] * 2 * sigma**2 / typical
        if potential == "hyperbolic":
            return slope
        return 2 * slope / (delta * omega_at_zero(potential, delta))
