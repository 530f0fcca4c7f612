"""Real instruments, with no parameters."""

import itertools

import numpy as np
from astropy import wcs
from astropy.io import fits
from astropy.table import Table as Catalogue
from scipy import ndimage

from benchmarks.datasets import Datasets
from benchmarks.measure import Table, psnr
from benchmarks.peers.deconvolution import richardson_lucy
from solvers import max_entropy, mm_mg
from solvers.compute.filling import fill_missing
from solvers.psf.models import Points
from solvers.result import Array

_FIXED: dict[str, object] = {
    "sigma": 3,
    "weight": 0.3,
    "delta": 3,
    "potential": "log",
    "transform": "frame",
    "max_iter": 100,
}
# The flight PSF has 0.30325 arcseconds to a sample, and the mosaic 1.2.
_PSF_SPACING = 0.30325 / 1.2
# The noise of the mosaic, in MJy/sr.
_NOISE = 0.41


def shaken(data: Datasets) -> Table:
    table = Table(
        "Real camera shake",
        "Levin's 16 photographs with their measured kernels: the mean PSNR in dB against the sharp "
        "picture, inside a 20-pixel crop and after the best shift to a quarter of a pixel. The "
        "fixed setting is `sigma` 3, `weight` 0.3, `delta` 3, `log` on `frame`, and 100 "
        "iterations.",
        ["Input", "Fixed setting", "No parameters", "Its worst gain", "Runs at `max_iter`"],
    )
    scores, unfinished = [], 0
    for scene, (number, kernel) in itertools.product((1, 2), enumerate(data.levin_kernels(), 1)):
        blurred = data.picture(f"levin/im{scene}_kernel{number}_img.png").astype("uint8")
        sharp, psf = data.picture(f"levin/im{scene}.png"), kernel[::-1, ::-1]
        fixed, run = mm_mg(blurred, psf=psf, **_FIXED), mm_mg(blurred, psf=psf)  # type: ignore[arg-type]
        scores.append([aligned_psnr(image, sharp) for image in (blurred, fixed.result, run.result)])
        unfinished += run.stop_reason == "max_iter"
    worst = min(ours - before for before, _, ours in scores)
    table.add(*(f"{score:.2f}" for score in (*np.mean(scores, axis=0), worst)), unfinished)
    return table


def aligned_psnr(image: Array, sharp: Array) -> float:
    """The PSNR without 20 pixels at each edge, after the best shift to a quarter of a pixel."""
    inner, best = np.s_[20:-20, 20:-20], np.zeros(2)

    def quality(shift: Array) -> float:
        return psnr(ndimage.shift(image.astype(float), shift, order=3)[inner], sharp[inner])

    for step, reach in ((2, 3), (1, 1), (0.25, 2)):
        offsets = itertools.product(np.arange(-reach, reach + 1) * step, repeat=2)
        best = max((best + offset for offset in offsets), key=quality)
    return quality(best)


def spitzer(data: Datasets) -> Table:
    table = Table(
        "A real star field",
        "Spitzer's 4.5 um mosaic, with the flight PSF as shipped and its `psf_spacing`. Faint "
        "peaks are those of 8 to 20 MJy/sr. A hole is a pixel whose 3x3 mean lies over 3 sigma "
        "below the local sky, which is the 10th percentile. Flux errors are of apertures of 5 "
        "pixels, less the sky round them, against the catalogue once their median ratio is taken "
        "out. Richardson-Lucy runs 30 iterations over the sky, with the PSF that we used. The rows "
        "with `points` had no PSF, and measured it from the stars.",
        [
            "Image",
            "Rise of faint peaks",
            "Holes",
            "Median flux error",
            "Aperture flux over the input's",
            "Total flux",
        ],
    )
    image, header = fits.getdata(data.path("spitzer/spitzer_example_image.fits"), header=True)
    psf = fits.getdata(data.path("spitzer/irac_ch2_flight.fits"))
    stars = Catalogue.read(data.path("spitzer/spitzer_example_catalog.xml"))
    places = wcs.WCS(header, fix=False).world_to_pixel_values(stars["l"], stars["b"])[::-1]
    sent, image = (
        image,
        fill_missing(np.nan_to_num(image)[None], np.isfinite(image)[None])[0].astype(float),
    )
    sky = ndimage.zoom(ndimage.percentile_filter(image[::4, ::4], 10, 13), 4, order=1)[
        : len(image), : image.shape[1]
    ]
    runs = {
        solve.__name__: solve(sent, psf=psf, psf_spacing=_PSF_SPACING)
        for solve in (max_entropy, mm_mg)
    }
    for solve in (max_entropy, mm_mg):
        runs[f"{solve.__name__}, `points`"] = solve(sent, psf_model=Points(type="points"))
    base = float(np.quantile(image, 0.05))
    lucy = (
        next(
            itertools.islice(richardson_lucy(image - base, runs["mm_mg"].outputs["psf"]), 29, None)
        )
        + base
    )
    faint = (ndimage.maximum_filter(image, 7) == image) & (image > 8) & (image < 20)
    sigma, before = _NOISE, _apertures(image, places)
    for name, result in {
        "Input": image,
        "Richardson-Lucy": lucy,
        **{k: run.result for k, run in runs.items()},
    }.items():
        rise = np.median((ndimage.maximum_filter(result, 3) - sky)[faint] / (image - sky)[faint])
        holes = np.count_nonzero(ndimage.uniform_filter(result, 3) < sky - 3 * sigma)
        ratios = _apertures(result, places) / np.asarray(stars["f4_5"])
        error = np.median(np.abs(ratios / np.median(ratios) - 1))
        kept = np.median(_apertures(result, places) / before)
        total = (result - base).sum() / (image - base).sum()
        table.add(
            name.replace("_", "-"),
            f"{rise:.2f}x",
            holes,
            f"{error:.1%}",
            f"{kept:.3f}",
            f"{total:.3f}",
        )
    return table


def _apertures(image: Array, places: tuple[Array, ...]) -> Array:
    fluxes, padded, (y, x) = [], np.pad(image, 12, "reflect"), np.ogrid[-12:13, -12:13]
    for row, column in zip(*places, strict=True):
        top, left = round(row), round(column)
        stamp, radius = (
            padded[top : top + 25, left : left + 25],
            np.hypot(y + top - row, x + left - column),
        )
        fluxes.append(np.sum(stamp[radius <= 5] - np.median(stamp[(radius > 8) & (radius < 12)])))
    return np.array(fluxes)


TABLES = [shaken, spitzer]
