"""Measures how far each frame of a series is displaced along Y and X, and moves frames."""

import numpy as np
from scipy import fft, ndimage

from solvers.operators import spectra
from solvers.result import Array

# The first rounds find whole pixels, and the later ones fractions.
_WHOLE_ROUNDS, _FINE_ROUNDS = 3, 3
# Light that is smoother than this Gaussian may be illumination, which stays where it is.
_ILLUMINATION = 6.0
# A steady drift counts from this many standard errors. Less than the second figure, in pixels,
# costs less to leave than to undo.
_SIGNIFICANT, _NEGLIGIBLE = 3.0, 0.1


def find_drift(frames: Array) -> Array:
    """For pictures whose noise has variance 1: the displacement of each from their mean place.

    Each is matched with the mean of the others, through Wiener's filter. What chance could have
    given is left out, so that a still scene is not moved.
    """
    count, *shape = frames.shape
    frames = frames - ndimage.gaussian_filter(frames, _ILLUMINATION, axes=(1, 2))
    window = spectra.taper(tuple(shape)) ** 0.5
    own = fft.rfft2(frames * window / np.linalg.norm(window))
    angles, shifts, half = _angles(shape), np.zeros((count, 2)), np.array(shape) // 2
    for step in range(_WHOLE_ROUNDS + _FINE_ROUNDS):
        aligned = own * np.exp(1j * np.tensordot(shifts, angles, 1))
        total = aligned.sum(axis=0)
        power = ndimage.gaussian_filter(np.abs(total / count) ** 2, 2, mode=("wrap", "mirror"))
        signal = np.maximum(power - 1.3 / count, 0)
        curvature = np.einsum("aij,bij,ij->ab", angles, angles, signal)
        inverse = np.linalg.inv(curvature + 1e-6 * (1 + np.trace(curvature)) * np.eye(2))
        cross = aligned * (total - aligned).conj() * signal / ((count - 1) * power + 1e-300)
        if step < _WHOLE_ROUNDS:
            peaks = fft.irfft2(cross, shape).reshape(count, -1).argmax(axis=1)
            shifts += (np.transpose(np.unravel_index(peaks, shape)) + half) % shape - half
        else:
            shifts -= (np.tensordot(cross.imag, angles, ((1, 2), (1, 2))) @ inverse).clip(-0.5, 0.5)
    shifts = _modest(shifts - shifts.mean(axis=0), np.diag(inverse) / 2)
    # Frames that would be moved this far have nothing in common to go by.
    is_usable = np.abs(shifts).max() > _NEGLIGIBLE and (np.abs(shifts) < half / 2).all()
    return shifts if is_usable else np.zeros_like(shifts)


def moved(volume: Array, shift: Array) -> Array:
    """`volume` with this displacement undone, wrapping round. White noise stays white."""
    shape = volume.shape[-2:]
    ramp = np.exp(1j * np.tensordot(shift, _angles(shape), 1))
    return np.asarray(fft.irfft2(fft.rfft2(volume) * ramp, shape), volume.dtype)


def _modest(shifts: Array, variances: Array) -> Array:
    """A steady drift if it is significant, and of the rest the share that is not chance."""
    line = np.arange(len(shifts)) - (len(shifts) - 1) / 2
    line /= np.linalg.norm(line)
    slopes = line @ shifts
    rest = shifts - np.outer(line, slopes)
    rest *= np.maximum(1 - 2 * variances / (np.mean(rest**2, axis=0) + 1e-300), 0)
    return np.asarray(np.outer(line, slopes * (slopes**2 > _SIGNIFICANT**2 * variances)) + rest)


def _angles(shape: tuple[int, ...] | list[int]) -> Array:
    frequencies = np.meshgrid(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]), indexing="ij")
    return 2 * np.pi * np.array(frequencies)
