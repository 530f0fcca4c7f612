"""The penalty, weight * sum_c psi(|V_c x|): how it is specified, and what it must offer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol

from solvers.noise.spectrum import WHITE, Spectrum
from solvers.priors.potentials import Potential, omega_at_zero
from solvers.result import Array, Shape

Transform = Literal["gradient", "isotropic", "hessian", "frame"]


@dataclass(frozen=True)
class EdgePrior:
    """The choice of penalty.

    Attributes:
        steps: The finest spacing over that of each axis, Z, Y and X.
        noise: Each filter of the `frame` has a weight in proportion to its share of this noise.
    """

    potential: Potential
    transform: Transform
    weight: float
    delta: float
    steps: Sequence[float]
    periodic: bool
    noise: Spectrum = WHITE

    def steps_for(self, shape: Shape) -> list[float]:
        """`steps`, with 0 for each axis that is too short to have differences."""
        return [step if n > 1 else 0.0 for step, n in zip(self.steps, shape, strict=True)]

    def floor(self, terms: float) -> float:
        """The penalty of a flat scene, where the sum has so many terms."""
        return self.weight * self.delta * terms if self.potential == "hyperbolic" else 0.0

    def convex_twin(self) -> "EdgePrior":
        """A hyperbolic prior with the same curvature at 0, whose minimiser is a good start."""
        delta = self.delta / 4
        weight = self.weight * omega_at_zero(self.potential, self.delta) * delta
        return replace(self, potential="hyperbolic", weight=weight, delta=delta)


class Penalty(Protocol):
    """An `EdgePrior` on scenes of one shape.

    Attributes:
        floor: The penalty of a flat scene, which `add_gradient` leaves out of its sum.
        is_majorant: Whether `curvature` is exact, so that a step from it cannot raise the cost.
    """

    floor: float
    is_majorant: bool

    def add_gradient(self, scene: Array, gradient: Array) -> float:
        """Add half the gradient at `scene` to `gradient`, and return the penalty above `floor`."""

    def curvature(self, scene: Array, u: Array, v: Array) -> Array:
        """Half the majorant's 2x2 Hessian along `u` and `v`, at the scene last evaluated."""
