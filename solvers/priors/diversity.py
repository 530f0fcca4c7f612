"""The measures of diversity: d(x) = sum_i S(s_i), where s_i is the size of an entry or group."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solvers.errors import InputError
from solvers.result import Array

# A safeguard: powers far below this overflow for small sizes.
LEAST_POWER = -4
_MOST_STEPS = 100


@dataclass(frozen=True)
class Diversity:
    """S(s) = sum of omega sgn(p) s^p over the `terms` (omega, p), with omega log s where p is 0."""

    terms: tuple[tuple[float, float], ...]

    @classmethod
    def of(cls, p: float | None, terms: Sequence[Sequence[float]] | None) -> "Diversity":
        if terms is None:
            return cls(((1.0, p or 0.0),))
        if p is not None:
            raise InputError("conflict", "Give parameter 'p' or 'terms', not both.")
        valid = all(omega >= 0 and LEAST_POWER <= power <= 1 for omega, power in terms)
        if not (valid and any(omega for omega, _ in terms)):
            raise InputError(
                "invalid_parameter",
                f"Each of 'terms' must be [omega, p] with omega >= 0 and {LEAST_POWER} <= p <= 1, "
                "and some omega must be positive.",
            )
        return cls(tuple((omega, power) for omega, power in terms if omega))

    @property
    def convex(self) -> bool:
        return all(p == 1 for _, p in self.terms)

    def value(self, sizes: Array) -> float:
        """Zeros are left out: for p <= 0 each would add minus infinity."""
        s = sizes[sizes > 0]
        return sum(
            omega * float(np.sign(p) * np.sum(s**p) if p else np.sum(np.log(s)))
            for omega, p in self.terms
        )

    def scaling(self, sizes: Array) -> Array:
        """W^2 = 2 s / S'(s), for positive sizes. Its inverse is the curvature of d's majorant."""
        slopes = [omega * (abs(p) or 1) * sizes ** (p - 2) for omega, p in self.terms]
        return 2 / np.sum(slopes, axis=0)

    def weight_for(self, threshold: float) -> float:
        """The weight at which a lone unit column drops out once its fit is below `threshold`."""
        sizes = threshold * np.linspace(1e-6, 1, 200)
        return float(np.max((threshold - sizes) * self.scaling(sizes) / sizes))

    def threshold_for(self, weight: float) -> float:
        """The inverse of `weight_for`."""
        threshold = 1.0
        for _ in range(_MOST_STEPS):
            # The weight goes as the threshold to the power 2 - p, so each step gains on the answer.
            factor = (weight / self.weight_for(threshold)) ** (
                1 / (2 - min(p for _, p in self.terms))
            )
            threshold *= factor
            if abs(factor - 1) < 1e-6:
                break
        return threshold
