"""The task `unmix`."""

from collections.abc import Mapping
from dataclasses import field
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from solvers.arrays import numeric
from solvers.compute.layout import ChannelAxis
from solvers.declaration import Method, Task, declared, staged
from solvers.methods import gmrf_admm
from solvers.methods.gmrf_admm.arguments import Basis, Cube, SpectraArguments
from solvers.methods.gmrf_admm.cube import band_axis, cube_roles
from solvers.result import Array
from solvers.tasks.delegation import Assignment, Delegation, TaskArguments

# A basis with more spectra than this is taken for a library, since they could not all be told
# apart.
_MOST_SPECTRA = 24
_SETTINGS = {"fast": {"tol": 2e-3}, "normal": {}, "best": {"tol": 1e-5, "stencil_size": 5}}


@declared
class UnmixArguments(SpectraArguments, TaskArguments):
    """Split a multichannel or hyperspectral cube into one map for each material.

    Without `basis`, the spectra are found in the cube. Of a library with more than 24, only those
    that are present are used. The band axis is the one that fits the spectra. A pixel that is NaN
    in every band stays so.

    Returns:
        A `Result`. Its `result` has the cube's layout, with components where the bands were, and
        its output `basis` has their spectra.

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
    basis: Basis = field(default=None, kw_only=False)
    sigma: Annotated[float | None, Field(ge=0)] = None
    """The standard deviation of the noise, if it is known and the same in all bands."""


class _Unmix(Delegation):
    gives = "components"

    def assignment(self) -> Assignment:
        basis, settings = self._given["basis"], dict[str, Any](_SETTINGS[self.effort])
        if basis is not None and self._given["components"] is None and self._is_library(basis):
            settings["components"] = "auto"
        source = (
            "it finds the spectra in the cube"
            if basis is None
            else "it picks the spectra that are present"
            if settings.get("components") or self._given["components"]
            else "the spectra are known"
        )
        reason = f"{source}, and it keeps the maps smooth where the noise would not"
        return Assignment(gmrf_admm.METHOD, settings, reason)

    def _is_library(self, basis: Any) -> bool:
        size, stated = numeric("basis", basis).size, self._given["basis_wavelengths"]
        rows = len(stated) if stated else self.data.shape[band_axis(self._given)]
        return size > _MOST_SPECTRA * rows

    @staticmethod
    def finish(result: Array, given: Mapping[str, Any]) -> Array:
        data, bands = given["data"], band_axis(given)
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
        "Split a cube into a map for each material.",
        ("data", "basis", "components"),
        gmrf_admm.METHOD.example,
        rank=4,
    ),
    cube_roles,
)
