"""What the image solvers need of a forward model."""

from typing import Literal, Protocol

from solvers.result import Array

Shape = tuple[int, ...]
Boundary = Literal["unknown", "zero", "reflect", "periodic"]


class Operator(Protocol):
    """A linear map H from a scene to data, scaled so that its norm is near 1.

    Attributes:
        scene_shape: The shape of the unknown.
        data_shape: The shape of what is measured.
        frame: The part of the scene that the user gets back.
        gain: The user's operator is `gain` times this one.
    """

    scene_shape: Shape
    data_shape: Shape
    frame: tuple[slice, ...]
    gain: float

    def forward(self, scene: Array, out: Array) -> Array:
        """Write H `scene` to `out`, and return it."""

    def adjoint(self, data: Array, out: Array) -> Array:
        """Write H' `data` to `out`, and return it."""

    def column_energy(self, weights: Array | None, out: Array) -> Array:
        """Write an estimate of the diagonal of H' diag(`weights`) H to `out`, and return it."""


def volume_shape(shape: Shape) -> Shape:
    """`shape` with leading ones that bring it to three axes."""
    return (1,) * (3 - len(shape)) + tuple(shape)
