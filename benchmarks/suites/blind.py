"""Deblurring with no PSF."""

import itertools
import time
from collections import Counter
from typing import Any

import numpy as np
from scipy import ndimage

from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, psnr, ratio
from benchmarks.suites.instruments import aligned_psnr
from solvers import Progress, Result, mm_mg, scenes
from solvers.parallel import each
from solvers.psf.models import Auto, Disk, Gaussian, Points
from solvers.psf.resampling import widths
from solvers.result import Array

_AUTO = Auto(type="auto")


def shaken(data: Datasets) -> Table:
    table = Table(
        "Real camera shake with no PSF",
        "Levin's 16 photographs, scored as above. They are among the 44 pictures on which the "
        "constants of the search were set, so this is no unseen test.",
        ["Input", "Measured kernel", "`auto`", "Behind by", "Its worst gain"],
    )

    def score(case: tuple[int, tuple[int, Array]]) -> list[float]:
        scene, (number, kernel) = case
        blurred = data.picture(f"levin/im{scene}_kernel{number}_img.png").astype("uint8")
        known, blind = mm_mg(blurred, psf=kernel[::-1, ::-1]), mm_mg(blurred, psf_model=_AUTO)
        sharp = data.picture(f"levin/im{scene}.png")
        return [aligned_psnr(image, sharp) for image in (blurred, known.result, blind.result)]

    cases = list(itertools.product((1, 2), enumerate(data.levin_kernels(), 1)))
    before, known, blind = np.transpose(each(score, cases))
    figures = (before.mean(), known.mean(), blind.mean(), np.mean(known - blind))
    table.add(*(f"{figure:.2f}" for figure in (*figures, np.min(blind - before))))
    return table


def lens_blur(data: Datasets) -> Table:
    table = Table(
        "Gaussian blur, defocus and none",
        "The mean PSNR in dB on Set12. Where there is no blur, the known PSF is that of denoising.",
        ["Blur", "Noise", "Input", "Known PSF", "`auto`", "Worst loss", "Found"],
    )
    blurs: list[tuple[str, Gaussian | Disk | None, float]] = [
        ("Gaussian, sigma 1.2", Gaussian(type="gaussian", sigma=1.2), 2),
        ("Gaussian, sigma 2", Gaussian(type="gaussian", sigma=2), 2),
        ("Disk, radius 2.5", Disk(type="disk", radius=2.5), 2),
        ("Disk, radius 5", Disk(type="disk", radius=5), 2),
        ("None", None, 2),
        ("None", None, 20),
    ]
    for name, model, sigma in blurs:
        cases = [(picture, model, sigma) for picture in data.set12()]
        scores, kinds = zip(*each(lambda case: _compare(*case), cases), strict=True)
        before, known, blind = np.transpose(scores)
        figures = (before.mean(), known.mean(), blind.mean(), np.max(known - blind))
        tally = Counter[str](kinds).most_common()
        found = ", ".join(f"{count} `{kind}`" for kind, count in tally)
        table.add(name, sigma, *(f"{figure:.2f}" for figure in figures), found)
    return table


def _compare(picture: Array, model: Gaussian | Disk | None, sigma: float) -> tuple[Any, str]:
    psf = model.render(picture.shape, None) if model else np.ones((1, 1))
    blurred, truth = scenes.photograph(picture, psf / psf.sum(), sigma)
    known, blind = mm_mg(blurred, psf_model=model), mm_mg(blurred, psf_model=_AUTO)
    scores = [psnr(image, truth) for image in (blurred, known.result, blind.result)]
    return scores, blind.chosen["psf_model"]["type"]


def point_sources(_: Datasets) -> Table:
    table = Table(
        "The width of a PSF from points",
        "Five simulated frames each, with photon noise and peaks from 50 to 15,000 counts, of "
        "which the brightest saturate. A fifth of the sources are 1.4 to 3 times too wide.",
        ["Frame", "Sigma", "Sources", "Mean error", "Worst error"],
    )
    for shape, sigmas, count in (
        ((256, 256), (0.8, 0.8), 100),
        ((256, 256), (2, 3), 40),
        ((200, 200), (1.5, 1.5), 400),
        ((32, 96, 96), (2.5, 1.3, 1.3), 25),
    ):
        errors = []
        for seed in range(5):
            frame = scenes.point_sources(shape, sigmas, count, seed)
            psf = mm_mg(frame, psf_model=Points(type="points"), max_iter=1).outputs["psf"]
            true = Gaussian(type="gaussian", sigma=sigmas).render(shape, None)
            found, expected = (
                widths(np.array(a, float, ndmin=3))[-len(shape) :] for a in (psf, true)
            )
            errors.append(np.abs(found / expected - 1).max())
        size, sigma = ("x".join(map(str, values)) for values in (shape, sigmas))
        table.add(size, sigma, count, f"{np.mean(errors):.1%}", f"{np.max(errors):.1%}")
    return table


def search_time(data: Datasets) -> Table:
    table = Table(
        "The time of finding the blur",
        "`auto` on a mosaic of the Kodak pictures in grey, under generated shake with noise 2. The "
        "likeness is the normalised correlation of the kernel with the true one, after a blur of "
        "one pixel.",
        ["Picture", "Shake", "Search", "Run with the PSF", "Search over that", "Likeness"],
    )
    pictures = [
        data.picture(f"kodak/{p.name}").mean(2) for p in sorted(data.path("kodak").iterdir())
    ]
    mosaic = np.block([[pictures[(row + 2 * k) % 6] for k in range(9)] for row in range(7)])
    mm_mg(mosaic[:64, :64], psf_model=_AUTO)
    for (height, width), size in (((512, 512), 25), ((3000, 4000), 45), ((3000, 4000), 101)):
        psf = scenes.camera_shake(size, seed=3)
        blurred, _ = scenes.photograph(mosaic[: height + size - 1, : width + size - 1], psf, 2)
        search, found = _timed_search(blurred)
        began = time.perf_counter()
        mm_mg(blurred, psf=psf)
        known = time.perf_counter() - began
        times = duration(search), duration(known), ratio(search / known)
        likeness = _likeness(found.outputs["psf"], psf)
        table.add(f"{width}x{height}", f"{size} pixels", *times, f"{likeness:.2f}")
    return table


def _timed_search(blurred: Array) -> tuple[float, Result]:
    began, times = time.perf_counter(), []

    def until_planned(progress: Progress) -> bool:
        if progress.stage == "finding the blur":
            times.append(time.perf_counter())
        return progress.stage == "solving"

    run = mm_mg(blurred, psf_model=_AUTO, callback=until_planned)
    return times[-1] - began, run


def _likeness(first: Array, second: Array) -> float:
    spectra = [
        np.fft.rfft2(ndimage.gaussian_filter(np.pad(psf, 4), 1), (256, 256))
        for psf in (first, second)
    ]
    cross, one, other = (
        np.fft.irfft2(spectra[i] * spectra[j].conj()).max() for i, j in ((0, 1), (0, 0), (1, 1))
    )
    return float(cross / np.sqrt(one * other))


TABLES = [shaken, lens_blur, point_sources, search_time]
