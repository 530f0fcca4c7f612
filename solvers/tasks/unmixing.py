"""The task `unmix`."""

from collections.abc import Mapping, Sequence
from dataclasses import field
from typing import Any

import numpy as np

from solvers.declaration import Method, Task, declared, staged
from solvers.imaging import arguments as shared
from solvers.layout import ChannelAxis
from solvers.methods import gmrf_admm
from solvers.methods.gmrf_admm.arguments import Basis, Constraint, Cube
from solvers.methods.gmrf_admm.cube import cube_roles, find_bands
from solvers.result import Array
from solvers.tasks.delegation import Assignment, Delegation, TaskArguments

_SETTINGS = {"fast": {"tol": 2e-3}, "normal": {}, "best": {"tol": 1e-5, "stencil_size": 5}}


@declared
class UnmixArguments(TaskArguments):
    """Split a multichannel or hyperspectral cube into one map for each known spectrum.

    The band axis is the one that fits the spectra. A pixel that is NaN in every band stays so.

    Returns:
        A `Result`. Its `result` has the cube's layout, with components where the bands were.

    Example:
        >>> from solvers import scenes, unmix
        >>> maps = [scenes.leaves(64, seed) / 255 for seed in range(3)]
        >>> cube = scenes.mixture(scenes.dye_spectra(), maps, decibels=25)
        >>> unmix(cube, scenes.dye_spectra()).result.shape
        (3, 64, 64)

    Reference:
        `gmrf_admm` cites its paper.
    """

    data: Cube = field(kw_only=False)
    basis: Basis = field(kw_only=False)
    missing: shared.Missing = None
    constraint: Constraint = "nonnegative"


class _Unmix(Delegation):
    def candidates(self) -> Sequence[Assignment]:
        reason = "the spectra are known, and it keeps the maps smooth where the noise would not"
        return [Assignment(gmrf_admm.METHOD, _SETTINGS[self.effort], reason)]

    @staticmethod
    def finish(result: Array, given: Mapping[str, Any]) -> Array:
        data = given["data"]
        bands = find_bands(data.shape, np.shape(given["basis"]), given.get("channel_axis"))[0]
        if data.dtype.kind == "f":
            np.copyto(result, np.nan, where=~np.isfinite(data).any(axis=bands, keepdims=True))
        return result

    def _find_channels(self) -> ChannelAxis:
        return None


unmix = staged("unmix", UnmixArguments, _Unmix)

TASK = Method.for_task(
    unmix,
    gmrf_admm.METHOD.outputs,
    Task(
        "unmix",
        "Unmix",
        "Split a cube into maps of known spectra.",
        ("data", "basis"),
        gmrf_admm.METHOD.example,
        rank=4,
    ),
    cube_roles,
)
