"""Whether a cube's materials emit light or absorb it, and how bright its blank parts are."""

from collections.abc import Iterator

import numpy as np

from solvers.methods.gmrf_admm.cube import Cube, absorbance
from solvers.methods.gmrf_admm.planning.endmembers import abundances
from solvers.result import Array, Notice

# The pixels that are looked at, and the share of them that is taken for blank.
_SAMPLE, _BLANK = 4096, 0.005
# Absorption must leave this share of what emission does: with known spectra, and without. A real
# slide left 0.35 to 0.5 under its stains' usual spectra. Of 200 generated cubes of dyes, none left
# under 0.7 without them.
_DECISIVE = 0.5, 0.7
# Without spectra, so many stains are tried.
_MOST_STAINS = 3
_MOST_FITTED = 1 << 15  # Samples, for speed only.

ABSORBED = Notice(
    "light_absorbed",
    "The data are explained best by materials that absorb light, as stains do. So the spectra and "
    "the maps are those of the absorbance, -ln(data / white). Set `light` to `emitted` to unmix "
    "the data as they are.",
)


def sample_of(cube: Cube, bands: Array) -> Array:
    """Whole pixels, from the darkest to the brightest."""
    pixels = cube.sample(bands, _SAMPLE)
    pixels = pixels[:, ~np.isnan(pixels).any(axis=0) & pixels.any(axis=0)]
    return pixels[:, np.argsort(pixels.sum(axis=0), kind="stable")]


def blank(pixels: Array) -> Array:
    """The mean of the last few pixels, as a column."""
    return pixels[:, -1 - int(_BLANK * pixels.shape[1]) :].mean(axis=1, keepdims=True)


def is_absorbed(pixels: Array, basis: Array | None) -> bool:
    """Whether white exp(-WH) fits far better than WH does, with a dark level or without one."""
    if pixels.shape[1] < 1 / _BLANK or (white := blank(pixels)).min() <= 0:
        return False
    pixels, white = pixels / white.max(), white / white.max()
    # The darkest pixels lie at the tip of a known cone, and the mean in the middle of any plane.
    dark = pixels.mean(axis=1, keepdims=True) if basis is None else blank(pixels[:, ::-1])
    pixels = pixels[:, :: max(pixels.size // _MOST_FITTED, 1)]
    fits = (_mixtures(own, basis) for own in (absorbance(pixels, white), pixels, pixels - dark))
    for stained, plain, raised in zip(*fits, strict=True):
        models = white * np.exp(-stained.clip(-1)), plain, raised + dark
        absorbed, *emitted = (np.mean((model - pixels) ** 2) for model in models)
        if absorbed + 1e-12 < _DECISIVE[basis is None] * min(emitted):
            return True
    return False


def _mixtures(pixels: Array, basis: Array | None) -> Iterator[Array]:
    """The closest fit by the `basis`; or without one, by each small number of spectra."""
    if basis is not None:
        yield basis @ abundances(basis / np.abs(basis).max(), pixels) / np.abs(basis).max()
        return
    directions = np.linalg.eigh(pixels @ pixels.T)[1]
    for count in range(1, min(len(pixels), _MOST_STAINS + 1)):
        yield directions[:, -count:] @ (directions[:, -count:].T @ pixels)
