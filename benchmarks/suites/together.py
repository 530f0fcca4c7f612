"""What bands and time points gain from each other."""

from functools import partial

import numpy as np
from scipy import ndimage
from scipy.io import loadmat

from benchmarks import series
from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, psnr, ratio, timed
from solvers import deblur, denoise, fill, scenes
from solvers.result import Array

# No number was tuned on this seed. Development used 0.
_SEED = 7


def movies(_: Datasets) -> Table:
    table = Table(
        "Dim movies",
        "Generated movies of 24 frames of 96x96 pixels, with 2 to 27 photons in a pixel. Drift and "
        "flow are 0.3 pixels a frame, shaking is 1.5 pixels at random, and particles wander by 2 "
        "pixels a frame over a still scene. The blur is a Gaussian with a sigma of 1.5, and its "
        "PSF is given. Each figure is the gain in dB over the same task with `together` false, "
        "and in brackets the time over that task's.",
        ["Scene", "Motion", "`denoise`", "`deblur`"],
    )
    psf = scenes.gaussian(13, 1.5)
    for kind in ("filaments", "cells"):
        lights = {m: series.movie(kind, m, seed=_SEED) for m in series.MOTIONS}
        lights["particles"] = lights["still"] / 2 + series.particles((24, 96, 96), 25, 2, _SEED)
        for motion, light in lights.items():
            light, cells = 2 + 25 * light, []
            for task, blur in ((denoise, np.ones((1, 1))), (partial(deblur, psf=psf), psf)):
                data = series.counted(ndimage.convolve(light, blur[None]), _SEED).data
                run = partial(task, data, channel_axis=0, time_axis=0)
                (ours, joint), (theirs, single) = (
                    timed(partial(run, together=together), 1) for together in (True, False)
                )
                gain = psnr(joint.result, light + 100) - psnr(single.result, light + 100)
                cells.append(f"{gain:+.1f} ({ratio(round(ours / theirs, 1))})")
            table.add(kind.capitalize(), motion.capitalize(), *cells)
    return table


def cubes(data: Datasets) -> Table:
    table = Table(
        "Cubes and a diffusion series",
        "Root mean square errors with no parameters. Jasper Ridge gets added noise whose sigma "
        "is drawn between 50 and 300 for each band; one number was tuned on this scene. PCA is at "
        "the rank that is best against the truth. The gaps are dead columns and a block in three "
        "of twelve bands. The diffusion series is generated, and its error includes a Rician bias.",
        ["Data", "Peer", "Its error", "`together` false", "Ours", "Time over `together` false"],
    )
    cube = loadmat(data.path("jasper/jasperRidge2_R198.mat"))["Y"].reshape(198, 100, 100) * 1.0
    rng, scan = np.random.default_rng(_SEED), series.diffusion(seed=_SEED)
    noisy = cube + rng.uniform(50, 300, (198, 1, 1)) * rng.normal(size=cube.shape)
    few, gaps = cube[24:60:3], np.zeros((12, 100, 100), bool)
    gaps[3, :, 20:26] = gaps[6, :, 60:64] = gaps[9, 40:60, 30:50] = True
    between = (np.roll(few, 1, 0) + np.roll(few, -1, 0)) / 2
    for name, task, sent, truth, where, peer, theirs in (
        ("Noisy Jasper", denoise, noisy, cube, cube > -1, "PCA", series.best_pca(noisy, cube)),
        ("Jasper with gaps", fill, np.where(gaps, np.nan, few), few, gaps, "Next bands", between),
        ("Diffusion", denoise, *scan, scan.truth > 0, "Local PCA", series.local_pca(scan.data, 50)),
    ):
        (slow, single), (quick, joint) = (
            timed(partial(task, sent, channel_axis=0, together=own), 1) for own in (False, True)
        )
        errors = (_rms((own - truth)[where]) for own in (theirs, single.result, joint.result))
        table.add(name, peer, *errors, ratio(round(quick / slow, 2)))
    return table


def _rms(errors: Array) -> str:
    return f"{np.sqrt(np.mean(errors**2)):.1f}"


def growth(_: Datasets) -> Table:
    table = Table(
        "The cost of a long movie",
        "`denoise` on a still movie of 96x96 pixels.",
        ["Frames", "Time", "Time for each frame"],
    )
    for frames in (32, 128, 512):
        data = series.counted(2 + 25 * series.movie("cells", "still", frames)).data
        seconds, _run = timed(partial(denoise, data, channel_axis=0, time_axis=0), 1)
        table.add(frames, duration(seconds), duration(seconds / frames))
    return table


TABLES = [movies, cubes, growth]
