"""The priors on coefficients."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from solvers.result import Array

Mixture = Literal["mol", "jol", "laplace", "power"]

# The Jeffreys mixture's rates span this factor, which was set by trial.
_JOL_RANGE = 40.0
# The MOCOD paper's kappa for image patches, and a safeguard on the fitted one.
_USUAL_KAPPA = 3.0
_MOST_KAPPA = 20.0


@dataclass(frozen=True)
class CoefficientPrior:
    """A concave penalty on |a| that is 0 at 0, and has the slope tau / beta there."""

    kind: Mixture
    tau: float
    beta: float
    p: float

    def value(self, sizes: Array) -> Array:
        t = sizes.astype(float) / self.beta
        match self.kind:
            case "mol":
                return self.tau * np.log1p(t)
            case "jol":
                low, u = _jol_terms(t)
                return self.tau * (low * t - np.log(-np.expm1(-u) / u))
            case "power":
                return self.tau * ((1 + t) ** self.p - 1) / self.p
        return self.tau * t

    def slope(self, sizes: Array) -> Array:
        """The weights of the next l1 problem, equation (13)."""
        t = sizes.astype(float) / self.beta
        match self.kind:
            case "mol":
                return self.tau / self.beta / (1 + t)
            case "jol":
                low, u = _jol_terms(t)
                share = 1 / u + np.exp(-u) / np.expm1(-u)
                return self.tau / self.beta * (low + (_JOL_RANGE - 1) * low * share)
            case "power":
                return self.tau / self.beta * (1 + t) ** (self.p - 1)
        return np.full(t.shape, self.tau / self.beta)


def _jol_terms(t: Array) -> tuple[float, Array]:
    """The least rate, for a mean rate of 1; and `t` times the range of rates."""
    low = 2 / (1 + _JOL_RANGE)
    return low, np.maximum((_JOL_RANGE - 1) * low * t, 1e-6)


def fit_moments(coefficients: Array, kappa: float | None = None) -> tuple[float, float]:
    """Kappa, unless given, and beta by equation (7). Tails too light for it get the usual kappa."""
    sizes = np.abs(coefficients, dtype=float) if coefficients.size else np.ones(1)
    m1, m2 = float(sizes.mean()), float(np.mean(sizes**2))
    if kappa is None:
        heavy = m2 > 2 * m1**2
        kappa = min(2 * (m2 - m1**2) / (m2 - 2 * m1**2), _MOST_KAPPA) if heavy else _USUAL_KAPPA
    return kappa, (kappa - 1) * m1
