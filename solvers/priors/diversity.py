"""The measures of diversity: d(x) = sum_i S(s_i), where s_i is the size of an entry or group."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from solvers.errors import InputError
from solvers.result import Array, Notice

# A safeguard: powers far below this overflow for small sizes.
LEAST_POWER = -4
_MOST_STEPS = 100
# A safeguard: negative terms leave at least this share of the slope of the positive ones.
_LEAST_SLOPE = 1e-3
_CONSTANT = Notice(
    "not_applied",
    "The term with the exponent 0 and a negative weight was taken for a constant, as in the paper. "
    "As a logarithm it would keep every entry away from zero.",
)


@dataclass(frozen=True)
class Diversity:
    """S(s) = sum of omega sgn(p) s^p over the `terms` (omega, p), with omega log s where p is 0."""

    terms: tuple[tuple[float, float], ...]
    notices: tuple[Notice, ...] = ()

    @classmethod
    def of(cls, p: float | None, terms: Sequence[Sequence[float]] | None) -> "Diversity":
        if terms is None:
            return cls(((1.0, p or 0.0),))
        if p is not None:
            raise InputError("conflict", "Give parameter 'p' or 'terms', not both.")
        summed = {power: sum(own for own, p in terms if p == power) for _, power in terms}
        valid = all(LEAST_POWER <= p <= 1 and (omega >= 0 or p in (0, 1)) for omega, p in terms)
        if not (valid and any(omega > 0 for omega in summed.values())):
            raise InputError(
                "invalid_parameter",
                f"Each of 'terms' must be [omega, p] with {LEAST_POWER} <= p <= 1, and with "
                "omega >= 0 unless p is 0 or 1. Some omega must be positive.",
            )
        kept = tuple((omega, power) for power, omega in summed.items() if omega)
        if summed[min(power for _, power in kept)] > 0:
            return cls(kept)
        return cls(tuple(term for term in kept if term[1]), (_CONSTANT,))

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
        slopes = self._slopes(sizes)
        return 2 / np.maximum(slopes.sum(axis=0), _LEAST_SLOPE * slopes.max(axis=0))

    def where_falling(self, sizes: Array) -> Iterator[Notice]:
        """Theorem 1 needs S' > 0, which a negative weight undoes from some size on."""
        if (falling := (live := sizes[sizes > 0])[self._slopes(live).sum(axis=0) <= 0]).size:
            message = (
                f"The negative weight in `terms` makes the penalty fall at {falling.size} of the "
                "result's sources. Those were left nearly free, so the result may be no minimum."
            )
            yield Notice("penalty_falls", message)

    def _slopes(self, sizes: Array) -> Array:
        return np.array([omega * (abs(p) or 1) * sizes ** (p - 2) for omega, p in self.terms])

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
