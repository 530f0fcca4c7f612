"""Settles the spectra and the noise of each band, from a sample of the cube's pixels."""

from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import linalg

from solvers.arrays import binary_unit
from solvers.errors import InputError
from solvers.methods.gmrf_admm.cube import Cube
from solvers.methods.gmrf_admm.planning.endmembers import find_spectra
from solvers.methods.gmrf_admm.planning.selection import pick_spectra
from solvers.methods.gmrf_admm.planning.subspace import (
    MOST_COMPONENTS,
    Subspace,
    unexplained_noise,
)
from solvers.result import Array, Notice

SAMPLE = 1 << 14
"""The pixels that are looked at. A material that covers a thousandth of the scene has 16."""

_NOISE_SAMPLE = 1 << 12
# Gaps are filled in if fewer than this share of the pixels have all their bands.
_FEWEST_WHOLE = 0.25
_FILLING_PASSES = 12
# Shares of a variance: of the typical band's own, and of the strongest direction's.
_REDUNDANT, _NO_NOISE = 1e-5, 1e-11
# The darkest pixels of real scenes vary between bands by several times this share.
_FLAT = 0.05
_BLENDS = Notice(
    "spectra_uncertain",
    "Some material is alone in none of the spectra, and in none of the bands. The data then allow "
    "a range of answers, and the spectra that were found may be blends. Give them as `basis` if "
    "you know them.",
)


class Spectra(NamedTuple):
    """Both arrays have a row for each band of the cube, with NaN for those that are left out."""

    basis: Array
    band_noise: Array | None
    chosen: dict[str, Any]
    notices: tuple[Notice, ...] = ()


def complete_spectra(
    cube: Cube,
    library: Array | None,
    components: int | Literal["auto"] | None,
    band_noise: Array | None,
    interrupt: Callable[[], bool],
) -> Spectra:
    """Find the spectra if there is no `library`, or pick `components` of those that it has."""
    if library is not None and components is None:
        return Spectra(library, band_noise, {})
    bands = cube.usable(library, band_noise)
    pixels, unit = _whole_pixels(cube, bands, SAMPLE)
    if not pixels.size:
        raise InputError("bad_values", "Input 'data' is all zeros, so it has no spectra to find.")
    notices, is_asked = list[Notice](), isinstance(components, int)
    kept = _independent_bands(pixels)
    if len(kept) < len(bands) and not (isinstance(components, int) and components > len(kept)):
        notices += [_redundant(len(bands) - len(kept))] * (library is None)
        bands, pixels = bands[kept], pixels[kept]
    subspace = Subspace.of(pixels, None if band_noise is None else band_noise[bands])
    interrupt()
    count = components if isinstance(components, int) else subspace.count
    notices += [_uncertain(count)] * (not is_asked and not subspace.is_plain)
    if library is not None:
        count, may_add = min(count, library.shape[1]), subspace.is_plain and not is_asked
        picks = pick_spectra(subspace, library[bands], count, may_add, interrupt)
        chosen = {"spectra": picks} | ({} if is_asked else {"components": len(picks)})
        return Spectra(library[:, picks], band_noise, chosen, tuple(notices))
    if count > subspace.significant and subspace.is_plain:
        notices.append(_too_many(count, subspace.significant))
    notices += _offset(pixels, subspace.noise, unit)
    basis = np.full((cube.bands, count), np.nan)
    found, is_doubtful = find_spectra(subspace, count, interrupt)
    found, notices = found * unit, notices + [_BLENDS] * is_doubtful
    # Noise alone takes a few values below zero. Data that are truly signed keep their sign.
    basis[bands] = found.clip(0) if found.min() > -0.1 * found.max() else found
    return Spectra(basis, band_noise, {} if is_asked else {"components": count}, tuple(notices))


def estimate_band_noise(cube: Cube, basis: Array) -> Array | None:
    """What the basis leaves of each band, over that of all; or None if that is all alike."""
    bands = cube.usable(basis)
    found = unexplained_noise(_whole_pixels(cube, bands, _NOISE_SAMPLE)[0], basis[bands])
    if found is None:
        return None
    noise = np.ones(cube.bands)
    noise[bands] = np.array([float(f"{value:.3g}") for value in found])
    return noise


def _whole_pixels(cube: Cube, bands: Array, most: int) -> tuple[Array, float]:
    """A sample of spectra as columns, without gaps or blank pixels; and the unit that it is in."""
    pixels = cube.sample(bands, most)
    pixels = pixels[:, np.nan_to_num(pixels).any(axis=0)]
    gaps = np.isnan(pixels)
    unit = binary_unit(float(np.abs(pixels[~gaps]).max(initial=0)))
    pixels /= unit
    if np.count_nonzero(whole := ~gaps.any(axis=0)) >= _FEWEST_WHOLE * whole.size:
        return pixels[:, whole], unit
    pixels[gaps] = 0
    means = pixels.sum(axis=1, keepdims=True) / np.maximum(np.sum(~gaps, axis=1, keepdims=True), 1)
    np.copyto(pixels, means, where=gaps)
    most_rank = min(MOST_COMPONENTS, max(len(pixels) // 2, 1))
    for step in range(_FILLING_PASSES):
        span = np.linalg.eigh(pixels @ pixels.T)[1][:, -min(1 + step, most_rank) :]
        np.copyto(pixels, span @ (span.T @ pixels), where=gaps)
    return pixels, unit


def _independent_bands(pixels: Array) -> Array:
    """Those with noise of their own: not constant, and no copy or interpolation of others."""
    everything, centred = np.arange(len(pixels)), pixels - pixels.mean(axis=1, keepdims=True)
    if pixels.shape[1] < 2 * len(pixels):
        return everything
    triangle, order = linalg.qr(centred @ centred.T, mode="r", pivoting=True)
    own = np.abs(triangle.diagonal())
    typical = own[len(own) * 2 // 3]
    # Without noise, most bands follow from the others.
    if typical <= _NO_NOISE * own[0]:
        return everything
    return np.sort(order[own > _REDUNDANT * typical])


def _offset(pixels: Array, noise: Array, unit: float) -> Iterator[Notice]:
    """A warning if the darkest pixels have one level in all bands, well above their noise."""
    darkest = np.argsort(pixels.sum(axis=0))[: max(pixels.shape[1] // 100, 1)]
    dark = pixels[:, darkest].mean(axis=1)
    level = float(np.median(dark))
    if (
        level > 3 * np.median(noise)
        and dark.std() < _FLAT * level
        and pixels.mean() > (1 + _FLAT) * level
    ):
        message = (
            f"The darkest pixels have about {level * unit:.3g} in every band. If that is the "
            "camera's offset, it distorts the spectra that were found: give it as `background`."
        )
        yield Notice("camera_offset", message)


def _redundant(count: int) -> Notice:
    message = (
        f"{count} band(s) were left out, since they are constant or follow exactly from others."
    )
    return Notice("bands_left_out", message)


def _uncertain(count: int) -> Notice:
    message = (
        f"The number of components, {count}, is an estimate: the cube varies in more ways than a "
        "few fixed spectra and noise explain, as real materials do. If a map joins two materials, "
        "or two maps show one, give `components`."
    )
    return Notice("components_uncertain", message)


def _too_many(count: int, significant: int) -> Notice:
    message = (
        f"Only {significant} component(s) stand out from the noise, so some of the {count} spectra "
        "are arbitrary. Lower `components`, or leave it out."
    )
    return Notice("too_many_components", message)
