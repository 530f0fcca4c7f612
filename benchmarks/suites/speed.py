"""Jobs with no parameters from file to file, against the tools that they replace."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from skimage import restoration

from app.stack.local import local_service
from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, peak_memory, psnr, ratio, timed
from recon import Client
from solvers import deblur, denoise, scenes
from solvers.result import Array

_SIGMA = 25
# A blur that is found is centred on its centroid, as this one is.
_HAND = scenes.camera_shake(19, seed=3)


class Race(NamedTuple):
    """One job, and a peer that takes the data from 0 to 1."""

    name: str
    solver: str
    data: Array
    truth: Array
    peer: Callable[[Array], Array]
    psf: Array | None = None


def mosaic(data: Datasets, rows: int, columns: int) -> Array:
    """The Kodak crops side by side, each of which has 500x500 pixels."""
    crops = [data.picture(f"kodak/{path.name}") for path in sorted(data.path("kodak").iterdir())]
    picks = np.arange(rows * columns).reshape(rows, columns) % len(crops)
    return np.vstack([np.hstack([crops[pick] for pick in row]) for row in picks])


def _in_bytes(picture: Array) -> Array:
    return np.rint(picture).clip(0, 255).astype("uint8")


def _noisy(truth: Array) -> Array:
    return _in_bytes(np.random.default_rng(0).normal(truth, _SIGMA))


def _shaken(truth: Array) -> Array:
    padded = np.pad(truth, [(n // 2, n // 2) for n in _HAND.shape] + [(0, 0)], "reflect")
    colours = (scenes.photograph(padded[..., c], _HAND, 2.55, c)[0] for c in range(3))
    return _in_bytes(np.stack(list(colours), -1))


def _non_local_means(picture: Array) -> Array:
    sigma = _SIGMA / 255
    return restoration.denoise_nl_means(picture, h=0.6 * sigma, sigma=sigma, channel_axis=-1)


def _lucy(psf: Array, dtype: str, picture: Array) -> Array:
    if picture.ndim == 3:
        return np.stack([_lucy(psf, dtype, own) for own in np.moveaxis(picture, -1, 0)], -1)
    return restoration.richardson_lucy(picture.astype(dtype), psf.astype(dtype))


def races(data: Datasets) -> Iterator[Race]:
    colour, shake, lens = mosaic(data, 2, 2), data.levin_kernels()[0], scenes.gaussian(19, 2.24)
    yield Race("`denoise`, a colour megapixel", "denoise", _noisy(colour), colour, _non_local_means)
    lucy = partial(_lucy, _HAND, "float64")
    yield Race("`deblur` of it under shake, no PSF", "deblur", _shaken(colour), colour, lucy)
    for name, psf, dtype in (
        ("shake", shake, "float64"),
        ("a Gaussian", lens, "float64"),
        ("shake, the peer in float32", shake, "float32"),
    ):
        blurred, truth = scenes.photograph(np.pad(data.set12()[9], 9, "reflect"), psf, 2.55)
        lucy = partial(_lucy, psf, dtype)
        yield Race(f"`mm-mg`, 512x512, {name}", "mm-mg", blurred.astype("f4"), truth, lucy, psf)


def pictures(data: Datasets) -> Table:
    table = Table(
        "From file to file",
        "Each side reads a TIFF and writes one, and ours goes through the service. The peers are "
        "scikit-image's. Its fast non-local means is told the noise, and has the `h` that its "
        "documentation recommends. Its Richardson-Lucy is told the PSF, and has its default of 50 "
        "iterations. The PSNR in dB leaves out a border of 30 pixels, where that peer rings. The "
        "pictures are from Kodak and Set12, which were used in tuning.",
        ["Job", "Our time", "The peer's", "Ours over theirs", "Our PSNR", "The peer's"],
    )
    with tempfile.TemporaryDirectory() as folder, local_service() as url, Client(url) as client:
        sent, psf, result = (Path(folder, f"{name}.tif") for name in ("data", "psf", "result"))

        def ours(race: Race) -> None:
            given: dict[str, Any] = {} if race.psf is None else {"psf": psf}
            client.submit(race.solver, sent, **given).wait().save(result)

        def theirs(race: Race) -> None:
            tifffile.imwrite(result, 255 * race.peer(tifffile.imread(sent) / 255).astype("f4"))

        for race in races(data):
            tifffile.imwrite(sent, race.data)
            if race.psf is not None:
                tifffile.imwrite(psf, race.psf)
            times, scores, inner = [], [], np.s_[30:-30, 30:-30]
            for side in (ours, theirs):
                times.append(timed(partial(side, race), 3)[0])
                scores.append(f"{psnr(tifffile.imread(result)[inner], race.truth[inner]):.2f}")
            table.add(race.name, *map(duration, times), ratio(times[0] / times[1]), *scores)
    return table


def large(data: Datasets) -> Table:
    table = Table(
        "A photograph of 12 megapixels",
        "A mosaic of the Kodak crops in colour, with no parameters, each run in a new process. It "
        "is compared with twelve times the time for one megapixel. Memory is the most that the "
        "run adds to the process.",
        ["Task", "One megapixel", "Twelve", "Over twelve of one", "Memory"],
    )
    for task in ("denoise", "deblur"):
        (_, one), (memory, twelve) = (peak_memory(_job, data, task, *n) for n in ((2, 2), (6, 8)))
        cells = duration(one), duration(twelve), ratio(twelve / one / 12), f"{memory / 1e9:.2f} GB"
        table.add(f"`{task}`", *cells)
    return table


def _job(data: Datasets, task: str, rows: int, columns: int) -> Callable[[], object]:
    truth = mosaic(data, rows, columns)
    if task == "denoise":
        run, picture = partial(denoise), _noisy(truth)
    else:
        run, picture = partial(deblur), _shaken(truth)
    # Loading the kernels is no part of the time.
    run(picture[:128, :128])
    return partial(run, picture)


TABLES = [pictures, large]
