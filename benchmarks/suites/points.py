"""Points on extended light: how true the catalogue is, and what it costs."""

import itertools
import warnings
from functools import partial
from typing import Any

import numpy as np
from astropy.stats import mad_std
from photutils.background import LocalBackground
from photutils.detection import DAOStarFinder
from photutils.psf import ImagePSF, PSFPhotometry, SourceGrouper
from scipy import ndimage, spatial

from benchmarks import sky, spitzer
from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, on_all_cores, ratio, timed
from solvers import deblur
from solvers.result import Array

# No number was tuned on these. Development used the seeds 0 to 5.
_SEEDS = range(100, 106)


def generated(_: Datasets) -> Table:
    table = Table(
        "Generated star fields",
        f"`deblur` with no parameters on {len(_SEEDS)} fields of each kind, of 160x160 pixels with "
        "photon noise. Each has 60 stars of 2,000 to 100,000 photons, which may overlap. A source "
        "is false if it has no star of its own within 1.5 pixels. The moat is the lowest value of "
        "the result within 6 pixels of a star, less the true extended light, in sigmas of the "
        "noise. Honest errors cover 68 and 95 % of the true fluxes.",
        [
            *("Sky", "PSF", "Found, at least", "False, at most", "Deepest moat"),
            *("Median flux error", "Within one and two errors"),
        ],
    )
    for kind, has_psf in itertools.product(sky.SKIES, (True, False)):
        scores = on_all_cores(_scored, [(kind, seed, has_psf) for seed in _SEEDS])
        found, false, errors, pulls, moats = zip(*scores, strict=True)
        covered = (np.mean(np.abs(np.concatenate(pulls)) < count) for count in (1, 2))
        table.add(
            *(kind.capitalize(), "Given" if has_psf else "Found", min(found), max(false)),
            f"{min(moats):.1f}",
            f"{np.median(np.abs(np.concatenate(errors))):.1%}",
            ", ".join(f"{share:.0%}" for share in covered),
        )
    return table


def _scored(case: tuple[str, int, bool]) -> sky.Score:
    field = sky.field(*case[:2])
    return sky.score(deblur(field.data, field.psf if case[2] else None), field)


def growth(_: Datasets) -> Table:
    table = Table(
        "The cost of many points",
        "`deblur` with the PSF, on generated fields that are equally crowded.",
        ["Frame", "Stars", "Found", "Time", "Time for each star"],
    )
    for side, count in ((320, 240), (640, 960), (1280, 3840)):
        field = sky.field("bare", 100, side, count)
        seconds, run = timed(partial(deblur, field.data, field.psf), 2)
        times = map(duration, (seconds, seconds / count))
        table.add(f"{side}x{side}", count, sky.score(run, field).found, *times)
    return table


def photometry(data: Datasets) -> Table:
    table = Table(
        "Photometry of a real star field",
        "Spitzer's 4.5 um mosaic, against the survey's catalogue once the median ratio of the "
        "fluxes is taken out. A star that has no source within 1.5 pixels counts as wholly wrong. "
        "The apertures have a radius of 5 pixels. photutils finds stars above 5 sigma, and fits "
        "them in groups with the flight PSF over a local sky. "
        "Our time includes the restored image.",
        ["Fluxes from", "Sources", "Stars matched", "Median flux error", "Time", "Over photutils'"],
    )
    field = spitzer.Field.read(data)
    flight: dict[str, Any] = {"psf": field.psf, "psf_spacing": spitzer.PSF_SPACING}
    runs = {
        "photutils": timed(lambda: _photutils(field.filled, field.psf), 2),
        "`sources`, flight PSF": timed(lambda: deblur(field.image, **flight).outputs["sources"], 2),
        "`sources`, no PSF": timed(lambda: deblur(field.image).outputs["sources"], 2),
    }
    error = field.flux_error(field.apertures(field.filled))
    table.add("Apertures on the input", "", len(field.fluxes), f"{error:.1%}", "", "")
    for name, (seconds, sources) in runs.items():
        distances, nearest = spatial.KDTree(sources[:, :2]).query(field.places)
        error = field.flux_error(sources[nearest, 2] * (is_matched := distances < 1.5))
        times = duration(seconds), ratio(seconds / runs["photutils"][0])
        table.add(name, len(sources), is_matched.sum(), f"{error:.1%}", *times)
    return table


def _photutils(image: Array, psf: Array) -> Array:
    """Y, X and the flux of each star."""
    light = (
        image
        - ndimage.median_filter(image[::4, ::4], 9)
        .repeat(4, 0)
        .repeat(4, 1)[: len(image), : image.shape[1]]
    )
    finer = round(1 / spitzer.PSF_SPACING)
    fit = PSFPhotometry(
        ImagePSF(psf * finer**2 / psf.sum(), oversampling=finer),
        fit_shape=5,
        finder=DAOStarFinder(5 * mad_std(light), fwhm=2.0),
        grouper=SourceGrouper(4),
        local_bkg_estimator=LocalBackground(6, 12),
        aperture_radius=3,
    )
    with warnings.catch_warnings(action="ignore"):
        stars = fit(light)
    return np.column_stack([stars[name] for name in ("y_fit", "x_fit", "flux_fit")])


TABLES = [generated, growth, photometry]
