"""Denoises a volume by the Gaussian statistics of groups of similar patches.

A pilot estimate gives each group its covariance C, and the group's noisy patches z become

    mean + C (C + level^2 I)^-1 (z - mean)

as in NL-Bayes (Lebrun, Buades and Morel, 2013). `denoise` repeats that while it takes the noise out
only a share at a time, as LIChI does (Herbreteau and Kervrann, 2024), so that each round matches
patches in a cleaner image. The numbers here were set on crops of five of Set12's pictures and four
of Kodak's, and are safe within a tenth of a decibel for steps of a third either way.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from solvers.compute.jit import kernel
from solvers.priors.patch_groups import match
from solvers.priors.patches import Patches
from solvers.result import Array, Shape

Interrupt = Callable[[float], bool]

# The share of the noise that a first round of very many would keep.
_FIRST_KEPT = 0.85
# The noise counts as this many times its variance: in the strongest channel, and in the others.
_CAUTION = (1.2, 1.7, 2.2)
USUAL_GROUP = 36
_BLOCK = 64  # Groups that are filtered at a time, for speed only.


@dataclass(frozen=True)
class Grouping:
    """Groups of `size` patches that are sought within `window`; both are along Z, Y and X."""

    patch: Shape
    window: Shape
    size: int

    @classmethod
    def for_volume(cls, shape: Shape, is_lapse: bool, size: int = USUAL_GROUP) -> "Grouping":
        """In a time-lapse, Z is time. A patch then lies in one frame, so nothing is smeared."""
        side = round(size**0.5)
        patch, window = (1, side, side), (1, 32, 32)
        if is_lapse and shape[0] > 1:
            window = (5, 20, 20)
        elif shape[0] > 1:
            patch, window, size = (3, 4, 4), (7, 12, 12), 48
        if sum(n > 1 for n in shape) == 1:
            patch, window = (16,) * 3, (256,) * 3
        return cls(tuple(map(min, patch, shape)), window, size)


def denoise(
    noisy: Array, pilot: Array, grouping: Grouping, rounds: int, interrupt: Interrupt
) -> Array:
    """Channels by Z, Y and X, under noise of variance 1. There are up to three channels."""
    axes = strongest_first(pilot)
    noisy, estimate = np.tensordot(axes, noisy, 1), np.tensordot(axes, pilot, 1)
    current, left = noisy.copy(), np.ones_like(noisy)
    for index in range(rounds):
        kept = _FIRST_KEPT * (1 - (index + 1) / rounds)
        if index:
            # Where much has been taken out already, little noise is left.
            side = (1, *(2 * n + 1 if n > 1 else 1 for n in grouping.patch))
            left = ndimage.uniform_filter(np.square(noisy - current), side, mode="nearest")

        def report(done: float, index: int = index) -> bool:
            return interrupt((index + done) / rounds)

        estimate, share = _round(
            current, estimate, left if index else None, kept, grouping, index, report
        )
        current -= estimate
        current *= share
        current += estimate
        if report(1.0):
            break
    return np.asarray(np.tensordot(axes.T, estimate, 1))


def strongest_first(volume: Array) -> Array:
    """The rotation of the channels that makes their edges independent, and orders them by power.

    For a usual photograph that gives about its brightness and two colour differences.
    """
    edges = np.diff(volume, axis=1 + int(np.argmax(volume.shape[1:]))).reshape(len(volume), -1)
    edges = edges[:, :: edges.size >> 20 | 1].astype(float)
    return np.asarray(np.linalg.eigh(edges @ edges.T)[1].T[::-1], volume.dtype)


def _round(
    current: Array,
    pilot: Array,
    removed: Array | None,
    kept: float,
    grouping: Grouping,
    index: int,
    interrupt: Interrupt,
) -> tuple[Array, Array | float]:
    """The next estimate, and the share of what it leaves that is to stay for the next round."""
    caution = np.array(_CAUTION[: len(current)], current.dtype)
    if removed is None:
        return filter_groups(
            current, pilot, pilot, lambda m: caution, grouping, index, interrupt
        ), kept
    centre = int(np.ravel_multi_index([n // 2 for n in grouping.patch], current.shape[1:]))
    shares = np.zeros_like(current)

    def variances(members: Array) -> Array:
        left = np.maximum(
            1 - np.sqrt(removed.flat[members + centre].mean(axis=-1).clip(0)), kept + 0.01
        )
        shares.flat[members[..., 0] + centre] = kept / left
        return left**2 * caution

    estimate = filter_groups(current, pilot, current, variances, grouping, index, interrupt)
    side = (1, *(n + 1 - n % 2 for n in grouping.patch))
    counts = ndimage.uniform_filter((shares > 0).astype(shares.dtype), side, mode="constant")
    ndimage.uniform_filter(shares, side, shares, "constant")
    return estimate, np.divide(shares, np.maximum(counts, 1e-4), out=shares)


def filter_groups(
    noisy: Array,
    pilot: Array,
    guide: Array,
    variances: Callable[[Array], Array],
    grouping: Grouping,
    shift: int,
    interrupt: Interrupt,
) -> Array:
    """One round. Patches are matched in the first channel of `guide`, and filtered in each.

    `variances` takes the flat starts of patches, as groups by channels by members, and gives the
    noise's variance for groups by channels. Rounds with another `shift` start from other patches.
    """
    data, model, seen = (Patches(v, (1, *grouping.patch)) for v in (noisy, pilot, guide))
    channels = np.arange(len(noisy))[:, None] * noisy[0].size

    def estimate(starts: Array) -> tuple[Array, Array, Array]:
        members = match(seen, starts, grouping.size, grouping.window)[:, None] + channels
        size, groups = members.shape[-1], members.reshape(-1, members.shape[-1])
        ridges = (
            size
            * np.broadcast_to(variances(members), members.shape[:2]).astype(noisy.dtype).ravel()
        )
        atoms, patches = model.cut(groups), data.cut(groups)
        average = np.full((1, size), 1 / size, atoms.dtype)
        atoms -= average @ atoms
        shrinkage = np.ascontiguousarray(atoms.swapaxes(1, 2)) @ atoms
        lanes = np.empty((*shrinkage.shape[1:], len(groups)), atoms.dtype)
        _share_of_noise(shrinkage, ridges, lanes, np.empty_like(ridges))
        patches -= (patches - average @ patches) @ shrinkage
        # A group that lets less of the noise through counts for more.
        passed = 1 - np.einsum("gii->g", shrinkage) / len(lanes)
        return groups, patches, np.repeat(1 / (passed.clip(0) + 1 / size), size)

    stride = max(grouping.patch)
    return data.rebuild(estimate, stride, _BLOCK, interrupt, 2 * shift)


@kernel
def _share_of_noise(matrices: Array, ridges: Array, lanes: Array, factor: Array) -> None:
    """Replace each symmetric S by ridge (S + ridge I)^-1, by sweeping out each pivot in turn.

    The matrices are too small for their rows to fill a vector, so `lanes` holds them side by side.
    """
    count, n = len(matrices), len(lanes)
    for g in range(count):
        largest = 0.0
        for i in range(n):
            largest = max(largest, matrices[g, i, i])
            for j in range(i + 1):
                lanes[i, j, g] = matrices[g, i, j]
        # A smaller ridge would be lost in the rounding of float32.
        ridges[g] += 2e-5 * largest + 1e-20
        for i in range(n):
            lanes[i, i, g] += ridges[g]
    for k in range(n):
        pivot = lanes[k, k]
        for g in range(count):
            pivot[g] = 1 / pivot[g]
        for i in range(n):
            if i != k:
                own = lanes[i, k] if i > k else lanes[k, i]
                for g in range(count):
                    factor[g] = own[g] * pivot[g]
                for j in range(i + 1):
                    if j != k:
                        other, entry = lanes[j, k] if j > k else lanes[k, j], lanes[i, j]
                        for g in range(count):
                            entry[g] -= factor[g] * other[g]
        for i in range(n):
            own = lanes[i, k] if i > k else lanes[k, i]
            if i != k:
                for g in range(count):
                    own[g] *= pivot[g]
        for g in range(count):
            pivot[g] = -pivot[g]
    for g in range(count):
        for i in range(n):
            for j in range(i + 1):
                matrices[g, i, j] = matrices[g, j, i] = -ridges[g] * lanes[i, j, g]
