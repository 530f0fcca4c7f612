"""Lets related planes take out each other's noise, before each is restored on its own.

No parameter has a say in what they share, so a run and its repetition with `chosen` share the same.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from solvers.arrays import binary_unit
from solvers.channel import Channel
from solvers.compute.crops import middle
from solvers.estimation.noise.patterns import subtracted
from solvers.estimation.planes.components import leave_shared
from solvers.estimation.planes.drift import find_drift, moved
from solvers.estimation.planes.prediction import fill_across
from solvers.estimation.sources.drawing import imaged
from solvers.imaging.noise import Survey
from solvers.imaging.relations import Relations
from solvers.noise.stabilising import smooth_guess
from solvers.parallel import serial_blas
from solvers.result import Array
from solvers.selection.calibration import Calibration

# Drift is measured on a crop of these sides, which each need at least the second figure.
_FOR_DRIFT, _LEAST_SIDE = (384, 384), 24
# If less than this share of the expected noise could be taken out, the planes have the rest in
# common, as the frames of a compressed video do. Estimates of the noise are closer than that.
_INDEPENDENT = 0.6
# Two readings of one noise's variance differ by less than this factor.
_FAR_WEAKER = 3.0
# A sample lies under a point if it has this share of the point's peak.
_UNDER_A_POINT = 0.03


class Shared(NamedTuple):
    """One plane, once the others have had their say.

    Attributes:
        data: In the user's units.
        seen: Where it or any other plane has a sample.
        kept: The share of the noise's variance that is left in each sample.
        typical: The mean of that. The frames of a run have one.
        sigma: The root of the mean variance that the noise was found to have.
    """

    data: Array
    seen: Array
    kept: Array
    typical: float
    sigma: float

    def partly(self, share: Array | float, raw: Array) -> "Shared":
        """With only this share of the change to the `raw` samples, where those are not NaN."""
        data = np.where(np.isnan(raw), self.data, raw + share * (self.data - raw))
        kept = self.kept + (1 - self.kept) * (1 - share) ** 2
        return self._replace(
            data=data,
            kept=kept,
            typical=self.typical + (1 - self.typical) * (1 - float(np.max(share))) ** 2,
        )


def with_shared(raw: Channel, shared: Shared, calibration: Calibration) -> Channel:
    """`raw` with less noise. Its points stay as they were recorded, since their light is measured.

    So does all of it, as far as the user has said that the noise is far weaker than was found.
    """
    unit, table = raw.data_unit, calibration.points
    variance = np.mean(calibration.noise.scaled(1 / unit).variance(raw.seen[::7]))
    share: Array | float = min(_FAR_WEAKER * float(variance) / (shared.sigma / unit) ** 2, 1)
    if table is not None and len(table):
        psf = raw.psf if calibration.psf is None else calibration.psf
        light = imaged(table[:, :3], np.ones(len(table)), psf, raw.data.shape)
        share = share * (1 - np.clip(light / (_UNDER_A_POINT * psf.max()), 0, 1))
    shared = shared.partly(share, np.where(raw.mask, raw.data * np.float64(unit), np.nan))
    data = (shared.data / unit * shared.seen).astype(raw.data.dtype)
    weights = (shared.typical / shared.kept * shared.seen).astype(data.dtype)
    return replace(raw, data=data, weights=weights, noise_left=shared.typical)


class Sharing:
    """Holds a family's planes from when the first is asked for until the last has been passed."""

    def __init__(self, relations: Relations, survey: Survey, volumes: list[Array]) -> None:
        self._relations, self._survey, self._volumes = relations, survey, volumes
        self._held: dict[int, tuple[list[int], Shared]] = {}
        self.check_cancel: Callable[[], bool] = lambda: False

    def memory(self) -> float:
        """The most bytes that it takes. Channels of later axes are held side by side."""
        layout, count = self._relations.layout, self._relations.longest
        held = math.prod(layout.channel_shape[(self._relations.axis or 0) + 1 :])
        return (count > 1) * count * math.prod(layout.spatial_shape) * (50 + 12 * held)

    def of(self, index: int) -> Shared | None:
        if index not in self._held:
            if len(family := self._relations.family(index)) == 1:
                return None
            self._held = {i: own for i, own in self._held.items() if own[0][0] < index < own[0][-1]}
            with serial_blas():
                self._held |= {
                    i: (family, own) for i, own in zip(family, self._share(family), strict=True)
                }
        return self._held[index][1]

    def _share(self, family: list[int]) -> list[Shared]:
        planes, seen = self._relations.read(family)
        unit = binary_unit(float(np.abs(planes).max()))
        planes = (planes / unit).astype(np.float32)
        fill_across(planes, seen, self.check_cancel)
        data = [
            np.where(mask, self._volumes[index], plane * np.float64(unit))
            for index, mask, plane in zip(family, seen, planes, strict=True)
        ]
        variances = np.empty_like(planes)
        for index, plane, variance in zip(family, planes, variances, strict=True):
            noise = self._survey.measure(index, None, None, np.empty(0, np.intp)).noise()
            if noise.spectrum.has_patterns:
                plane[...] = subtracted(plane, np.ones(plane.shape, bool), noise.spectrum, unit)
            variance[...] = noise.scaled(1 / unit).variance(smooth_guess(plane))
            np.maximum(variance, max(0.05 * variance.mean(), 1e-14), out=variance)
            plane -= plane.mean()
        shifts = self._drift(planes, variances)
        moving, sizes = _aligned(planes, shifts), _aligned(variances, shifts, whole=True)
        mean = moving.mean(axis=0)
        common = np.tensordot(moving, mean, 3).astype(float) + 1e-30
        removed, kept = leave_shared(moving, sizes, common, noise.spectrum, self.check_cancel)
        removed, kept = (
            _restored(removed, shifts, planes),
            _restored(kept, shifts, planes, whole=True),
        )
        taken = np.mean(removed**2 / variances) / max(np.mean(1 - kept) ** 2, 1e-9)
        kept += (1 - kept) * max(1 - taken / _INDEPENDENT, 0)
        np.maximum(kept, 1 / len(family) / 4, out=kept)
        anywhere, is_series = np.asarray(seen.any(axis=0)), self._relations.is_series
        typical = kept.mean(axis=(1, 2, 3), dtype=float)
        typical[:] = typical.mean() if is_series else typical
        sigmas = unit * variances.mean(axis=(1, 2, 3), dtype=float) ** 0.5
        return [
            Shared(
                data[n] - removed[n] * np.float64(unit),
                anywhere,
                kept[n],
                typical.item(n),
                sigmas.item(n),
            )
            for n in range(len(family))
        ]

    def _drift(self, planes: Array, variances: Array) -> Array:
        if not self._relations.is_series or min(planes.shape[2:]) < _LEAST_SIDE:
            return np.zeros((len(planes), 2))
        box = (slice(None), *middle(planes.shape[1:], (planes.shape[1], *_FOR_DRIFT)))
        return find_drift(planes[box].sum(axis=1) / np.sqrt(variances[box].sum(axis=1).mean()))


def _aligned(planes: Array, shifts: Array, whole: bool = False) -> Array:
    """The planes without their drift, on a mirrored canvas; by `whole` pixels for a smooth map."""
    if not shifts.any():
        return planes
    margin = int(np.abs(shifts).max()) + 4
    after = [fft.next_fast_len(n + 2 * margin, True) - n - margin for n in planes.shape[2:]]
    canvas = np.pad(planes, [(0, 0), (0, 0), *((margin, n) for n in after)], "reflect")
    return _move(canvas, shifts, whole)


def _restored(canvas: Array, shifts: Array, like: Array, whole: bool = False) -> Array:
    """The inverse of `_aligned`."""
    if not shifts.any():
        return canvas
    margin = int(np.abs(shifts).max()) + 4
    rows, columns = (slice(margin, margin + n) for n in like.shape[2:])
    return _move(canvas, -shifts, whole)[..., rows, columns]


def _move(canvas: Array, shifts: Array, whole: bool) -> Array:
    for volume, shift in zip(canvas, shifts, strict=True):
        volume[...] = (
            np.roll(volume, -np.rint(shift).astype(int), (1, 2)) if whole else moved(volume, shift)
        )
    return canvas
