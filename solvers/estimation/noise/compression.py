"""The noise that JPEG has left in an image, which is recognised from its samples alone."""

import itertools

import numpy as np
from scipy import fft

from solvers.noise.spectrum import RADII
from solvers.result import Array

# JPEG fixes the 8x8 blocks. The crop, the fewest blocks and the thresholds were set by trial.
_CROP, _GRID_CROP, _FEWEST = 256, 192, 40
_ORDER = np.indices((8, 8)).sum(axis=0)
# In grey levels. Rounding the samples moves a coefficient by 0.29, so this much is still a zero.
_ZERO = 0.7
# On its own grid, a JPEG has at most this share of the non-zero coefficients that it has off it.
_SPARSER = 0.7
# The power of the errors over the square of the step, and the frequency at which it ends: in the
# brightness, and in the colour differences. They were fitted to the PolyU pictures.
_BRIGHTNESS, _DIFFERENCES = (0.33, 0.45), (4.0, 0.1)


def compression_noise(step: float, colours: int) -> Array:
    """The tables of its spectrum. An error in the brightness is in all three colours at once."""
    brightness = colours * _BRIGHTNESS[0] / (1 + (RADII / _BRIGHTNESS[1]) ** 4)
    differences = _DIFFERENCES[0] * (np.exp(-((RADII / _DIFFERENCES[1]) ** 2)) + 0.01)
    return step**2 * np.array([brightness, differences, differences][:colours])


def quantisation_step(plane: Array) -> float:
    """The step to which middle frequencies were rounded, or 0 if there is no sign of any."""
    top, left = (max(n - _CROP, 0) // 16 * 8 for n in plane.shape)
    crop = plane[top : top + _CROP, left : left + _CROP].astype(float)
    crop[~np.isfinite(crop)] = 0
    levels = np.unique(crop)
    if min(crop.shape) < 32 or not 2 < levels.size <= 256:
        return 0.0
    grey = np.diff(levels).min()
    # Cropping moves the grid, and saving again adds a second one. The coarser one matters.
    steps = [_step(crop[top:, left:] / grey) for top, left in {(0, 0), *_grids(crop)}]
    return float(grey * max(steps))


def _grids(image: Array) -> list[tuple[int, int]]:
    """The likeliest corners of a grid of blocks: those at which fine detail is sparsest."""
    corners = []
    for lines in (image[:_GRID_CROP, :_GRID_CROP].T, image[:_GRID_CROP, :_GRID_CROP]):
        count = lines.shape[1] // 8 - 1
        runs = np.stack([lines[:, k : k + 8 * count].reshape(-1, 8) for k in range(8)])
        corners.append(
            np.argsort(np.sqrt(np.abs(fft.dct(runs)[..., 4:])).mean(axis=(1, 2)))[:2].tolist()
        )
    return list(itertools.product(*corners))


def _step(image: Array) -> float:
    """The step in grey levels, if the blocks start at the corner."""
    on, off = _coefficients(image), _coefficients(image[4:, 4:])
    if min(len(on), len(off)) < _FEWEST:
        return 0.0
    here, there = (np.mean(blocks[:, _ORDER >= 6] > _ZERO) for blocks in (on, off))
    if here >= _SPARSER * there:
        return 0.0
    middle = on[:, (_ORDER >= 2) & (_ORDER <= 4)]
    kept = middle[middle > 2 * _ZERO]
    return float(np.quantile(kept, 0.25)) if kept.size else 0.0


def _coefficients(image: Array) -> Array:
    """The sizes of the DCT coefficients of each 8x8 block that is not constant."""
    rows, columns = (n // 8 for n in image.shape)
    blocks = image[: 8 * rows, : 8 * columns].reshape(rows, 8, columns, 8).swapaxes(1, 2)
    return np.abs(fft.dctn(blocks[np.ptp(blocks, axis=(2, 3)) > 0], axes=(1, 2), norm="ortho"))
