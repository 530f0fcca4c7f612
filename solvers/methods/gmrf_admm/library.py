"""Brings known spectra to the bands of a cube."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from solvers.arrays import numeric
from solvers.errors import InputError
from solvers.methods.gmrf_admm.cube import Cube
from solvers.psf.models import FWHM_PER_SIGMA
from solvers.result import Array, Notice

# A band's response is summed over these multiples of its standard deviation.
_OFFSETS = np.linspace(-3, 3, 61)
# Between nanometres, micrometres and metres. Angstroms and wavenumbers are not guessed, since they
# cover the same numbers.
_FACTORS = (1.0, 1e3, 1e-3, 1e9, 1e6)
# Another unit is tried if fewer than this share of the bands lie within the library's range.
_FEWEST_COVERED = 0.1
# The USGS library marks a missing value with -1.23e34.
_EXTREME = 1e30


def read_library(
    basis: ArrayLike,
    cube: Cube,
    wavelengths: Sequence[float] | None = None,
    basis_wavelengths: Sequence[float] | None = None,
    band_widths: Sequence[float] | None = None,
) -> tuple[Array, list[Notice]]:
    """The spectra as bands by components, with NaN in the bands that they do not cover."""
    spectra, notices = numeric("basis", basis).astype(float), list[Notice]()
    rows = cube.bands if basis_wavelengths is None else len(basis_wavelengths)
    if len(spectra) != rows and spectra.ndim == 2 and spectra.shape[1] == rows:
        message = f"Input 'basis' of shape {spectra.shape} was read as components by bands."
        spectra, notices = spectra.T, [Notice("basis_transposed", message)]
    if spectra.ndim > 2 or len(spectra) != rows:
        message = f"Input 'basis' has shape {spectra.shape}, but must be a matrix with {rows} rows."
        raise InputError("bad_shape", f"{message} It needs one for each of its wavelengths.")
    spectra = spectra.reshape(rows, -1)
    if wavelengths is not None and basis_wavelengths is not None:
        centres = per_band("wavelengths", wavelengths, cube)
        widths = 0 * centres if band_widths is None else per_band("band_widths", band_widths, cube)
        spectra = _matched(spectra, np.array(basis_wavelengths), centres, widths, cube, notices)
    elif not np.isfinite(spectra[cube.live]).all():
        message = "Input 'basis' holds NaN or infinity. Remove those bands from both inputs."
        raise InputError("bad_values", message)
    elif basis_wavelengths is not None and basis_wavelengths[0] > basis_wavelengths[-1]:
        message = (
            "The spectra run from long to short wavelengths, and the cube states none, so they "
            "were matched row by row. If its bands run the other way, give `wavelengths`."
        )
        notices.append(Notice("matched_by_row", message))
    if not spectra[cube.usable(spectra)].any():
        raise InputError("bad_values", "Input 'basis' is all zeros, so it explains nothing.")
    return spectra, notices


def narrowed(
    library: Array | None,
    columns: Sequence[int] | None,
    components: int | Literal["auto"] | None,
    cube: Cube,
) -> tuple[Array | None, int | Literal["auto"] | None]:
    """The library's `columns`; and how many spectra are yet to be found or picked, if any."""
    if columns is not None:
        if library is None or max(columns) >= library.shape[1] or len(set(columns)) < len(columns):
            has = "there is no 'basis'" if library is None else f"it has {library.shape[1]}"
            message = f"Parameter 'spectra' must name different spectra of 'basis', but {has}."
            raise InputError("invalid_parameter", message)
        library = library[:, list(columns)]
    if library is not None and components in (None, library.shape[1]):
        return library, None
    limits = {"bands with data": len(cube.usable(library))}
    limits |= (
        {"pixels": math.prod(cube.grid)}
        if library is None
        else {"spectra in 'basis'": library.shape[1]}
    )
    for what, most in limits.items():
        if isinstance(components, int) and components > most:
            message = f"Parameter 'components' is {components}, but there are only {most} {what}."
            raise InputError("invalid_parameter", message)
    if library is None and min(limits.values()) < 2:
        message = "Spectra can be found only in a cube of several bands and pixels. Give 'basis'."
        raise InputError("bad_shape", message)
    return library, components or "auto"


def resample(spectra: Array, positions: Array, centres: Array, widths: Array) -> Array:
    """What bands with a Gaussian response see of `spectra`, whose rows lie at `positions`.

    A library's own sampling has smoothed it already, so only the rest of each width is applied.
    Bands beyond its range, or on a gap in it, get NaN.
    """
    if positions.shape == centres.shape and np.allclose(positions, centres, rtol=1e-5, atol=0):
        return spectra
    knots, owners = np.unique(positions, return_inverse=True)
    values = np.zeros((len(knots), spectra.shape[1]))
    np.add.at(values, owners, spectra / np.bincount(owners)[owners, None])
    steps = np.interp(centres, knots, np.gradient(knots)) if len(knots) > 1 else 0 * centres
    sigmas = np.sqrt(np.maximum(widths**2 - steps**2, 0)) / FWHM_PER_SIGMA
    places, response = centres[:, None] + sigmas[:, None] * _OFFSETS, np.exp(-(_OFFSETS**2) / 2)
    seen = np.transpose([np.interp(places, knots, own) @ response for own in values.T])
    is_covered = (knots[0] - steps / 2 <= centres) & (centres <= knots[-1] + steps / 2)
    return np.where(is_covered[:, None], seen / response.sum(), np.nan)


def _matched(
    spectra: Array, stated: Array, centres: Array, widths: Array, cube: Cube, notices: list[Notice]
) -> Array:
    positions = _in_unit_of(centres, stated)
    ranges = (
        f"The spectra cover {stated.min():g} to {stated.max():g}, and the cube "
        f"{centres.min():g} to {centres.max():g}."
    )
    matched = resample(
        np.where(np.abs(spectra) < _EXTREME, spectra, np.nan), positions, centres, widths
    )
    lost = len(cube.live) - len(cube.usable(matched))
    if lost == len(cube.live):
        raise InputError(
            "bad_values",
            f"{ranges} They share no band in which all spectra have a value. Check that both are "
            "in one unit.",
        )
    if not np.array_equal(positions, stated):
        message = (
            f"The wavelengths of 'basis' were taken to be in another unit than the cube's. {ranges}"
        )
        notices.append(Notice("wavelength_unit", message))
    if lost:
        message = f"{lost} band(s) were left out, since a spectrum has no value there. {ranges}"
        notices.append(Notice("bands_left_out", message))
    return matched


def _in_unit_of(centres: Array, positions: Array) -> Array:
    """`positions` as they are if they cover the cube, or else in the unit that covers it best."""
    options = [positions * factor for factor in _FACTORS]
    covered = [np.mean((o.min() <= centres) & (centres <= o.max())) for o in options]
    return positions if covered[0] >= _FEWEST_COVERED else options[int(np.argmax(covered))]


def per_band(name: str, values: Sequence[float], cube: Cube) -> Array:
    if len(values) != cube.bands:
        message = (
            f"Parameter {name!r} has {len(values)} values, but the cube has {cube.bands} bands."
        )
        raise InputError("invalid_parameter", message)
    return np.array(values, float)
