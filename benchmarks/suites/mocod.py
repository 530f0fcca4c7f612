"""MOCOD: restoration, and the speed of the coders and of learning."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import bm3d
import numpy as np
import spams
from matplotlib import cbook
from scipy import ndimage
from skimage import data as pictures
from skimage.restoration import inpaint_biharmonic
from sklearn.decomposition import MiniBatchDictionaryLearning

from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, peak_memory, psnr, ratio, timed
from solvers import fill, mm_mg, mocod, scenes
from solvers.methods.mocod.coding import Coder, Rule
from solvers.parallel import serial_blas
from solvers.priors.coefficients import CoefficientPrior
from solvers.result import Array

_EFFORTS = ("fast", "normal", "best")


def _patches(images: list[Array], count: int) -> Array:
    """8x8 patches of images in [0, 1], as columns without their means."""
    rng, parts = np.random.default_rng(0), []
    for image in images:
        windows = np.lib.stride_tricks.sliding_window_view(image / 255, (8, 8))
        y, x = rng.integers(0, windows.shape[:2], (count // len(images), 2)).T
        parts.append(windows[y, x].reshape(-1, 64))
    rows = np.concatenate(parts)
    return (rows - rows.mean(axis=1, keepdims=True)).T


TRAINING = _patches([pictures.camera(), pictures.brick(), pictures.astronaut()[..., 1]], 12_000)
UNSEEN = _patches([pictures.coins(), pictures.chelsea()[..., 1], pictures.coffee()[..., 1]], 12_000)


def _code(signals: Array, atoms: Array, **params: Any) -> Array:
    return mocod(signals=signals, dictionary=atoms, learn=False, **params).outputs["codes"]


def _unseen_fit(atoms: Array) -> float:
    return psnr(atoms @ _code(UNSEEN, atoms, max_nonzeros=12), UNSEEN, 1)


def _score(method: Callable[[Array], Array], inputs: list[Array], truths: list[Array]) -> list[str]:
    seconds, results = timed(lambda: [method(image) for image in inputs], 1)
    return [f"{np.mean(list(map(psnr, results, truths))):.2f} dB", duration(seconds)]


def denoising(data: Datasets) -> Table:
    table = Table(
        "Denoising Set12",
        "The mean PSNR and the total time. Only BM3D is told sigma. The group filter was tuned on "
        "crops of five of these twelve pictures, with other noise.",
        ["Sigma", *(f"`effort` {effort}" for effort in _EFFORTS), "`bm3d`"],
    )
    images, rng = data.set12(), np.random.default_rng(0)
    mocod(images[0][:32, :32])
    for sigma in (10, 25, 50):
        noisy = [image + rng.normal(0, sigma, image.shape) for image in images]
        methods: list[Any] = [*map(_with_effort, _EFFORTS), partial(bm3d.bm3d, sigma_psd=sigma)]
        table.add(sigma, *(" in ".join(_score(method, noisy, images)) for method in methods))
    return table


def _with_effort(effort: Any, **arguments: Any) -> Callable[[Array], Array]:
    return lambda image: mocod(image, effort=effort, **arguments).result


def colour(data: Datasets) -> Table:
    table = Table(
        "Denoising colour",
        "Six 500x500 crops of the Kodak photographs under noise of sigma 25: the mean PSNR and the "
        "total time. Only CBM3D is told sigma. A fifteenth of four of them was used in tuning.",
        ["Method", "PSNR", "Time"],
    )
    images = [
        data.picture(f"kodak/{path.name}") for path in sorted(data.path("kodak").glob("*.png"))
    ]
    noisy = [np.random.default_rng(0).normal(image, 25) for image in images]
    methods: dict[str, Callable[[Array], Array]] = {
        "`mm-mg`, colours apart": lambda y: mm_mg(y, channel_axis=-1, colour="apart").result,
        "`mm-mg`": lambda y: mm_mg(y, channel_axis=-1).result,
        **{f"`mocod`, `effort` {e}": _with_effort(e, channel_axis=-1) for e in _EFFORTS},
        "CBM3D": lambda y: bm3d.bm3d_rgb(y, 25),
    }
    for name, method in methods.items():
        table.add(name, *_score(method, noisy, images))
    return table


def deblurring(data: Datasets) -> Table:
    table = Table(
        "Deblurring Set12",
        "Mean PSNR without a border of 30 pixels, and the total time. Image i has Levin kernel i "
        "mod 8. IDD-BM3D's published figure for the first row is 31.43 dB. The last column is the "
        "least that either effort gains over `mm-mg` on any picture.",
        ["Blur", "Sigma", "`mm-mg`", "`effort` normal", "`effort` best", "Least gain"],
    )
    levin, gaussian, inner = (
        data.levin_kernels(),
        [scenes.gaussian(19, 2.24)],
        np.s_[30:-30, 30:-30],
    )
    solvers = mm_mg, mocod, partial(mocod, effort="best")
    for name, psfs, sigma in (
        ("Levin", levin, 2.55),
        ("Levin", levin, 7.65),
        ("Gaussian", gaussian, 4.4),
    ):
        scores, seconds = [], np.zeros(len(solvers))
        for seed, (scene, psf) in enumerate(zip(data.set12(), itertools.cycle(psfs))):
            blurred, truth = scenes.photograph(scene, psf, sigma, seed)
            runs = [timed(partial(solver, blurred, psf=psf), 1) for solver in solvers]
            scores.append([psnr(run.result[inner], truth[inner]) for _, run in runs])
            seconds += [spent for spent, _ in runs]
        cells = (
            f"{s:.2f} dB in {duration(t)}" for s, t in zip(np.mean(scores, 0), seconds, strict=True)
        )
        least = min(min(own[1:]) - own[0] for own in scores)
        table.add(name, sigma, *cells, f"{least:+.2f} dB")
    return table


def inpainting(data: Datasets) -> Table:
    table = Table(
        "Inpainting",
        "Set12's seven 256x256 images with half their pixels missing at random.",
        ["Method", "PSNR", "Time"],
    )
    images, gaps = data.set12()[:7], np.random.default_rng(0).random((256, 256)) < 0.5
    methods: dict[str, Callable[[Array], Array]] = {
        "Ours": lambda x: mocod(x * ~gaps, missing=gaps).result,
        "scikit-image's biharmonic": lambda x: inpaint_biharmonic(x * ~gaps, gaps),
    }
    for name, method in methods.items():
        table.add(name, *_score(method, images, images))
    return table


def gaps(data: Datasets) -> Table:
    table = Table(
        "Gaps in surfaces and in pictures",
        "The root-mean-square error in the gaps of 128x128 crops: of `fill` with no parameters, "
        "and after the slash, of scikit-image's biharmonic fill. The terrain is Matplotlib's "
        "sample of the Jacksboro fault, in metres. The fill was tuned on these crops.",
        ["Scene", "Half missing at random", "Holes of radius 3", "Radius 6", "Radius 14"],
    )
    rng, (y, x), images = np.random.default_rng(0), np.mgrid[:128, :128], data.set12()
    hills = ndimage.gaussian_filter(rng.normal(size=y.shape), 5)
    terrain: Any = cbook.get_sample_data("jacksboro_fault_dem.npz")
    scenes = {
        "Smooth hills": [100 * hills / hills.std()],
        "Terrain": [
            terrain["elevation"][a : a + 128, b : b + 128] for a, b in [(0, 0), (150, 200)]
        ],
        "Photographs": [images[index][64:192, 64:192] for index in (0, 1, 2, 4)],
        "Texture": [images[8][300:428, :128], images[8][30:158, 380:508]],
    }
    holes = (np.hypot(y % n - n // 2, x % n - n // 2) <= r for r, n in [(3, 16), (6, 32), (14, 64)])
    masks = [rng.random(y.shape) < 0.5, *holes]

    def errors(scene: Array, mask: Array) -> Array:
        holed = np.where(mask, 0.0, scene)
        fills = fill(holed, missing=mask).result, inpaint_biharmonic(holed, mask)
        return np.sqrt([np.mean((filled - scene)[mask] ** 2) for filled in fills])

    for name, crops in scenes.items():
        means = (np.mean([errors(crop, mask) for crop in crops], axis=0) for mask in masks)
        table.add(name, *(f"{ours:.3g} / {theirs:.3g}" for ours, theirs in means))
    return table


def coders(_: Datasets) -> Table:
    table = Table(
        "Sparse coding against SPAMS",
        "12,000 8x8 patches over 256 learned atoms, in float32 on two threads.",
        ["Coder", "SPAMS", "Its residual", "Ours", "Our residual", "Our time over theirs"],
    )
    atoms = np.asfortranarray(mocod(signals=TRAINING, max_iter=5).outputs["dictionary"])
    signals, laplace = np.asfortranarray(UNSEEN, "float32"), CoefficientPrior("laplace", 0.1, 1, 1)
    cases = {
        "OMP, 12 atoms": (partial(spams.omp, L=12, eps=0.0), Rule(laplace, 0, 0.0, 12)),
        "l1, weight 0.1": (partial(spams.lasso, lambda1=0.05), Rule(laplace, 1, 0.0, 64)),
    }
    for name, (peer, rule) in cases.items():
        theirs, expected = timed(partial(peer, signals, atoms, numThreads=2))
        with serial_blas():
            ours, codes = timed(partial(Coder(atoms.T, rule, "float32").code, signals.T))
        misfits = [f"{np.linalg.norm(signals - atoms @ a):.3f}" for a in (expected, codes.T)]
        table.add(
            name, duration(theirs), misfits[0], duration(ours), misfits[1], ratio(ours / theirs)
        )
    return table


def learning(_: Datasets) -> Table:
    peer = MiniBatchDictionaryLearning(256, alpha=0.1, max_iter=1, random_state=0)
    theirs, _fitted = timed(partial(peer.fit, TRAINING.T), 1)
    quality = _unseen_fit(peer.components_.T)
    for rounds in range(1, 40):
        ours, run = timed(partial(mocod, signals=TRAINING, max_iter=rounds), 1)
        if (reached := _unseen_fit(run.outputs["dictionary"])) >= quality:
            break
    table = Table(
        "Learning against scikit-learn",
        "256 atoms from 12,000 patches. `MiniBatchDictionaryLearning` makes one pass; ours runs "
        "until its 12-atom fit to unseen images is as good.",
        ["Its time", "Its fit", "Our time", "Our fit", "Our time over theirs"],
    )
    table.add(
        duration(theirs),
        f"{quality:.2f} dB",
        duration(ours),
        f"{reached:.2f} dB",
        ratio(ours / theirs),
    )
    return table


def _large_image() -> Callable[[], object]:
    image = np.tile(pictures.camera(), (8, 8)).astype("float32")
    image += 25 * np.random.default_rng(0).standard_normal(image.shape, "float32")
    mocod(image[:32, :32])
    return partial(mocod, image)


def memory(_: Datasets) -> Table:
    added, seconds = peak_memory(_large_image)
    table = Table("MOCOD's memory", "Denoising 4096x4096, input included.", ["Peak", "Time"])
    table.add(f"{added / 1e6 + 4 * 4096**2 / 1e6:.0f} MB", duration(seconds))
    return table


TABLES = [denoising, colour, deblurring, inpainting, coders, gaps, learning, memory]
