"""Makes noise white and its colours independent, so that a denoiser for white noise can serve."""

from collections.abc import Sequence

import numpy as np

from solvers.noise.spectrum import Spectrum, filtered
from solvers.result import Array

OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
"""From red, green and blue to brightness and two differences. White noise stays as it is."""


def to_opponent(volume: Array) -> Array:
    return np.tensordot(OPPONENT.astype(volume.dtype), volume, 1) if len(volume) == 3 else volume


def from_opponent(volume: Array) -> Array:
    return np.tensordot(OPPONENT.T.astype(volume.dtype), volume, 1) if len(volume) == 3 else volume


def coloured(channels: Array, spectra: Sequence[Spectrum], power: float = 1.0) -> Array:
    """Volumes through the filter that gives white noise these spectra. A power of -1 undoes it."""
    is_joint = len(spectra) == 3 and all(spectrum.colours for spectrum in spectra)
    if not is_joint and all(spectrum.is_white for spectrum in spectra):
        return channels
    volumes = to_opponent(channels) if is_joint else channels.copy()
    for index, (volume, spectrum) in enumerate(zip(volumes, spectra, strict=True)):
        gains = spectrum.on_cosines(volume.shape, index if is_joint else None) ** (power / 2)
        volume[...] = filtered(volume, gains)
    return from_opponent(volumes) if is_joint else volumes
