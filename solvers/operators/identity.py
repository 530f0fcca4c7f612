"""No blur: the forward model of denoising and inpainting."""

from solvers.operators.interface import Shape
from solvers.result import Array
from solvers.vectors import copy


class Identity:
    """The operator that measures the scene as it is."""

    def __init__(self, shape: Shape) -> None:
        self.scene_shape = self.data_shape = shape
        self.frame = tuple(slice(0, n) for n in shape)
        self.gain = 1.0

    def forward(self, scene: Array, out: Array) -> Array:
        if out is not scene:
            copy(scene, out)
        return out

    def adjoint(self, data: Array, out: Array) -> Array:
        return self.forward(data, out)

    def column_energy(self, weights: Array | None, out: Array) -> Array:
        out[...] = 1 if weights is None else weights
        return out
