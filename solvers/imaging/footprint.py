"""The sizes that an image solver's memory follows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.arrays import size_in_bytes
from solvers.imaging.forward import ForwardArguments, ForwardModel
from solvers.imaging.layout import Layout
from solvers.operators.interface import volume_shape
from solvers.operators.tiles import tile_shape

_TILES_AT_ONCE = 8


@dataclass(frozen=True)
class Footprint:
    """In bytes, at the working precision.

    Attributes:
        frame: One channel of the data.
        scene: One channel of the unknown, with its margins.
        fixed: The result, the operator, the mask and the weights.
    """

    frame: int
    scene: int
    fixed: int

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Footprint":
        """For arguments that have passed the solver's checks."""
        data, dtype = np.asarray(arguments["data"]), arguments.get("dtype", "float32")
        layout, width = Layout.of(data, arguments.get("channel_axis")), np.dtype(dtype).itemsize
        given = ForwardArguments(
            **{k: v for k, v in arguments.items() if k in ForwardArguments._fields}
        )
        forward = ForwardModel(given, layout, dtype)
        frame = width * math.prod(layout.spatial_shape)
        scene = width * math.prod(forward.result_layout.spatial_shape)
        fixed = scene * layout.channels + data.size
        if forward.psf is not None:
            axes = [
                a
                for a in range(forward.psf.ndim)
                if forward.psf.ndim < data.ndim or a not in layout.channel_axes
            ]
            reach = [
                (forward.psf.shape[axis] - 1) * (given.boundary != "periodic") for axis in axes
            ]
            canvas = volume_shape(np.add(layout.spatial_shape, reach).tolist())
            whole = width * math.prod(canvas)
            tile = width * math.prod(tile_shape(canvas, [0] * (3 - len(reach)) + reach))
            scene = whole if given.boundary == "unknown" else scene
            # The transfer function, and the samples, spectrum and inverse of each tile under way.
            fixed += int(tile + 3.2 * min(whole, _TILES_AT_ONCE * tile)) + 16 * forward.psf.size
            fixed += whole * (given.boundary in ("reflect", "periodic"))
        elif forward.explicit:
            fixed += 2 * size_in_bytes(given.operator)
        masked = any(arguments.get(name) is not None for name in ("missing", "sigma_map"))
        if masked or (data.dtype.kind == "f" and not np.isfinite(data.sum(dtype=float))):
            fixed += 3 * frame
        return cls(frame, scene, fixed)
