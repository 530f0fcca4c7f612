"""How far a tile of a split job has to see beyond itself."""

from collections.abc import Sequence

import numpy as np

from solvers.psf.resampling import extents, stacked
from solvers.result import Array
from solvers.stages.division import Reach

# A margin is so many samples plus so many times the PSF's extent: in an image, and in a stack.
# Under camera shake, the ripples from a tile's edge need that far to fall to a fifth of the noise.
# The benchmark `splitting.seams` measures what is left.
_MARGINS = {False: (16, 4.5), True: (6, 1.5)}


def reach_without_blur(is_stack: bool) -> Reach:
    return Reach((_MARGINS[is_stack][0],) * 3)


def reach_under(psfs: Sequence[Array]) -> Reach:
    """That which suits each of these PSFs."""
    padded = stacked(psfs)
    least, factor = _MARGINS[padded.shape[1] > 1]
    margin = least + factor * np.max(list(map(extents, padded)), axis=0)
    return Reach(tuple(np.ceil(margin).astype(int).tolist()), psf=np.abs(padded).max(axis=0))
