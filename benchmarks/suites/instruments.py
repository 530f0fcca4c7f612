"""Real instruments, with no parameters."""

import itertools
from typing import Any

import numpy as np
from scipy import ndimage

from benchmarks.datasets import Datasets
from benchmarks.measure import Table, psnr
from benchmarks.peers.deconvolution import richardson_lucy
from benchmarks.spitzer import NOISE, PSF_SPACING, Field
from solvers import deblur, max_entropy, mm_mg
from solvers.result import Array

_FIXED: dict[str, object] = {
    "sigma": 3,
    "weight": 0.3,
    "delta": 3,
    "potential": "log",
    "transform": "frame",
    "max_iter": 100,
}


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
        "out. Richardson-Lucy runs 30 iterations over the sky, with the PSF that we used. The "
        "methods run without `sources`, and `deblur` with them.",
        [
            "Image",
            "Rise of faint peaks",
            "Holes",
            "Median flux error",
            "Aperture flux over the input's",
            "Total flux",
        ],
    )
    field = Field.read(data)
    image = field.filled
    flight: dict[str, Any] = {"psf": field.psf, "psf_spacing": PSF_SPACING}
    sky = ndimage.zoom(ndimage.percentile_filter(image[::4, ::4], 10, 13), 4, order=1)
    sky, base = sky[: len(image), : image.shape[1]], float(np.quantile(image, 0.05))
    runs = {
        "max-entropy": max_entropy(field.image, **flight),
        "mm-mg": mm_mg(field.image, **flight),
        "`deblur`": deblur(field.image, **flight),
        "`deblur`, no PSF": deblur(field.image),
    }
    iterates = richardson_lucy(image - base, runs["mm-mg"].outputs["psf"])
    results = {"Input": image, "Richardson-Lucy": next(itertools.islice(iterates, 29, None)) + base}
    results |= {
        name: np.where(np.isnan(run.result), image, run.result) for name, run in runs.items()
    }
    faint = (ndimage.maximum_filter(image, 7) == image) & (image > 8) & (image < 20)
    for name, result in results.items():
        rise = np.median((ndimage.maximum_filter(result, 3) - sky)[faint] / (image - sky)[faint])
        table.add(
            name,
            f"{rise:.2f}x",
            np.count_nonzero(ndimage.uniform_filter(result, 3) < sky - 3 * NOISE),
            f"{field.flux_error(field.apertures(result)):.1%}",
            f"{np.median(field.apertures(result) / field.apertures(image)):.3f}",
            f"{(result - base).sum() / (image - base).sum():.3f}",
        )
    return table


TABLES = [shaken, spitzer]
