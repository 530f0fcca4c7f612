"""No blur: the forward model of denoising and inpainting."""

import numpy as np

from solvers.compute.vectors import copy
from solvers.operators.shift_invariant import ShiftInvariant
from solvers.result import Array, Shape


class Identity(ShiftInvariant):
    """The operator that measures the scene as it is."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(np.ones((1, 1, 1)), shape, shape)

    def forward(self, scene: Array, out: Array) -> Array:
        return out if out is scene else copy(scene, out)

    def adjoint(self, data: Array, out: Array) -> Array:
        return self.forward(data, out)

    def column_energy(self, weights: Array | None, out: Array) -> Array:
        out[...] = 1 if weights is None else weights
        return out

    def cropped(self, shape: Shape) -> "Identity":
        return Identity(shape)

    def image_buffer(self, scene: Array) -> Array:
        return scene
