"""Finds a free-form blur kernel from the edges in a picture.

From a coarse copy of the picture y to the full one, two steps alternate. Given the kernel k, the
cartoon x minimises

    |k * x - y|^2 + weight * (the number of pixels at which x has a gradient),

which is the l2-l0 objective of the MM-MG paper, here by half-quadratic splitting (Xu, Zheng and
Jia, CVPR 2013). Given the cartoon, the non-negative kernel is fitted by least squares. The texture
that the cartoon leaves out acts as coloured noise in that fit, which is weighted to whiten it. The
kernel's array is cut to its content after each fit and gets a new margin, so it finds its own size.

The constants are for a picture scaled to the standard deviation `SPREAD`. They come from a
gradient search on 44 pictures: Levin's 16 photographs, and Set12 and Kodak under his kernels.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from solvers.compute.crops import pick_crop
from solvers.estimation.psf import pyramid
from solvers.estimation.psf.canvas import Canvas
from solvers.operators.spectra import complex_otf
from solvers.result import Array

MOST_REACH = 55
"""How far a kernel may reach from its centre, in pixels."""

# The ratio of one level's size to the next's, the most levels, and the smallest picture.
_ZOOM, _MOST_LEVELS, _SMALLEST = math.sqrt(2), 9, 56
# The picture is read in a window of this side, or of this many kernels if that is larger.
_WINDOW, _WINDOW_IN_KERNELS = 320, 5
# The rounds at each level, which are doubled in a window with fewer samples than this: at a coarse
# level, and at the last. With fewer, a shake of 61 pixels was found or missed by chance. The full
# picture gets as many again, with the fit whitened exactly.
_ROUNDS, _CHEAP = 5, (210**2, 150**2)
# The weight falls from the first to the second, which lets weaker edges in. The third is the last.
_FIRST_WEIGHT, _LATE_WEIGHT, _LAST_WEIGHT, _DELAY = 0.021, 0.0013, 0.0004, 1.27
# The splitting's penalty doubles until it passes this.
_STIFFEST = 56.0
# The sigma of the edges in a sharp photograph, which is not to be taken for blur.
_OWN_BLUR = 0.4
# The power of texture's gradient, and that of the cartoon's error: at coarse levels and at last.
_TEXTURE, _COARSE_ERROR, _FINE_ERROR, _LEAST_NOISE = 2e-3, 3e-4, 3e-5, 0.004
# The fitted kernel may sum to this much, since the cartoon's edges are a little too weak.
_MOST_MASS, _FIT_STEPS = 1.13, 25
# A part of the kernel is kept down to the first share of the peak, if what it holds above the
# second share is at least the third share of the whole.
_FAINT, _CLEAR, _ISLAND = 0.015, 0.033, 0.02


def find_shake(
    picture: Array, seen: Array, sigma: float, stop: Callable[[], bool], start: Array | None = None
) -> Array:
    """The kernel, centred on its centroid. Samples that are not `seen` must have been filled in.

    From a `start`, only the full picture is searched.
    """
    levels = int(np.clip(math.log(min(picture.shape) / _SMALLEST, _ZOOM), 0, _MOST_LEVELS - 1))
    centre = pick_crop(picture, seen, _WINDOW**2, "most_directions")
    most = min(min(picture.shape) // 6, MOST_REACH)
    kernel = ndimage.gaussian_filter(np.pad([[1.0]], 3), 0.5) if start is None else start
    for level in range(0 if start is None else levels, levels + 1):
        scale = _ZOOM ** (level - levels)
        kernel = _resampled(kernel, _ZOOM) if level and start is None else kernel
        side = max(_WINDOW, _WINDOW_IN_KERNELS * max(kernel.shape))
        window, known = (pyramid.window(a, centre, side, scale) for a in (picture, seen))
        canvas = Canvas(window, known > 0.5, sigma * scale, max(kernel.shape))
        reach, is_last = max(math.ceil(most * scale), 3), level == levels
        rounds = _ROUNDS * (1 + (window.size < _CHEAP[is_last]))
        for step in range(count := rounds + _ROUNDS * is_last):
            if stop():
                return np.ones((1, 1))
            done = ((level + (step + 1) / count) / (levels + 1)) ** _DELAY
            weight = _FIRST_WEIGHT * (_LATE_WEIGHT / _FIRST_WEIGHT) ** done
            is_polish = step >= rounds
            kernel = _centred(kernel, round(3.8 + 0.11 * max(kernel.shape)), reach)
            if step == rounds:
                # A kernel that is off centre by half a pixel would move the result by as much.
                kernel = _resampled(kernel, 1)
            cartoon = _cartoon(canvas, kernel, _LAST_WEIGHT if is_polish else weight)
            error = _FINE_ERROR if is_last else _COARSE_ERROR
            kernel = _centred(_pruned(_fit(canvas, kernel, cartoon, error, is_polish)), 0, reach)
    return kernel.astype(float)


def _cartoon(canvas: Canvas, kernel: Array, weight: float) -> Array:
    """The spectrum of the piecewise flat scene, with edges as soft as a photograph's."""
    softness, weight = np.exp(-canvas.roughness * _OWN_BLUR**2 / 2), weight + canvas.variance
    penalties = [2**step * weight for step in range(1, math.ceil(math.log2(_STIFFEST / weight)))]
    blur = complex_otf(kernel, canvas.shape) * softness
    spectrum = canvas.restore(blur, penalties, lambda squares, penalty: squares > weight / penalty)
    return np.asarray(spectrum * softness)


def _fit(canvas: Canvas, kernel: Array, cartoon: Array, error: float, is_exact: bool) -> Array:
    """The kernel that best turns the `cartoon` into the picture.

    A rough kernel has false zeros, so the texture is taken to pass whole unless it `is_exact`.
    """

    def lags(spectrum: Array, reach: Array) -> Array:
        lines = (np.arange(-r, r + 1) % n for r, n in zip(reach, canvas.shape, strict=True))
        return np.asarray(fft.irfft2(spectrum, canvas.shape)[np.ix_(*lines)])

    natural, size = 1 / (canvas.roughness + 1e-3), canvas.picture.size
    passed = np.abs(complex_otf(kernel, canvas.shape)) ** 2 if is_exact else 1
    weights = 1 / (canvas.variance + _LEAST_NOISE**2 + _TEXTURE * natural * passed)
    weights[0, 0], reach = 0, np.array(kernel.shape) // 2
    auto = weights * (np.abs(cartoon) ** 2 / size + error * natural)
    cross = weights * cartoon.conj() * fft.rfft2(canvas.picture) / size
    return _nonnegative_fit(lags(auto, 2 * reach), lags(cross, reach), kernel)


def _nonnegative_fit(auto: Array, cross: Array, start: Array) -> Array:
    """Minimise k'Ak / 2 - k'`cross` by FISTA, where A convolves with `auto`."""
    shape = tuple(fft.next_fast_len(n, True) for n in auto.shape)
    gram = complex_otf(auto, shape).real
    kernel = ahead = start.astype(np.float32)
    for step in range(_FIT_STEPS):
        product = fft.irfft2(gram * fft.rfft2(ahead, shape), shape)[: len(start), : start.shape[1]]
        moved = ahead - (product - cross) / gram.max()
        sums = np.cumsum(np.sort(moved, None)[::-1]) - _MOST_MASS
        excess = float(np.max(sums / np.arange(1, sums.size + 1), initial=0))
        kernel, previous = np.maximum(moved - excess, 0), kernel
        ahead = kernel + step / (step + 3) * (kernel - previous)
    return kernel if kernel.any() else start


def _pruned(kernel: Array) -> Array:
    labels = ndimage.label(kernel > _FAINT * kernel.max(), np.ones((3, 3)))[0]
    masses = np.bincount(labels.ravel(), (kernel * (kernel > _CLEAR * kernel.max())).ravel())
    return np.asarray(kernel * (masses[labels] >= min(_ISLAND * masses.sum(), masses.max())))


def _centred(kernel: Array, margin: int, most: int) -> Array:
    """`kernel` with a sum of 1 and a `margin`, reaching at `most` so far from its centroid."""
    centre = np.rint(ndimage.center_of_mass(kernel)).astype(int)
    reach = np.minimum(np.abs(np.argwhere(kernel) - centre).max(axis=0) + margin, most)
    box = tuple(map(slice, centre + most - reach, centre + most + reach + 1))
    cut = np.pad(kernel, most)[box]
    return np.asarray(cut / cut.sum()) if cut.any() else np.ones((1, 1))


def _resampled(kernel: Array, zoom: float) -> Array:
    """`kernel` enlarged about its centroid, which becomes its origin."""
    reaches = np.ceil(np.array(kernel.shape) // 2 * zoom)
    lines = [
        np.arange(-reach, reach + 1) / zoom + centre
        for reach, centre in zip(reaches, ndimage.center_of_mass(kernel), strict=True)
    ]
    places = np.meshgrid(*lines, indexing="ij")
    return np.asarray(ndimage.map_coordinates(kernel, places, order=1, mode="grid-constant"))
