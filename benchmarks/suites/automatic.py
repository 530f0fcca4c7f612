"""Images sent with no parameters, against peers that are tuned on the truth."""

import io
import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import optimize
from skimage import restoration

from benchmarks.datasets import Datasets
from benchmarks.measure import Table, psnr
from benchmarks.peers.deconvolution import best_iterate, best_wiener, richardson_lucy
from solvers import mm_mg, mocod, scenes
from solvers.result import Array


def deblurring(data: Datasets) -> Table:
    table = Table(
        "Deblurring with no parameters",
        "Mean PSNR in dB over Set12, whose scenes go on beyond the frame. Image i has Levin kernel "
        "i mod 8. The peer is the better of scikit-image's Wiener filter and Richardson-Lucy, each "
        "padded and tuned on the truth for each image. IDD-BM3D's published 31.43 dB, at sigma "
        "2.55, is with a 30-pixel crop.",
        ["Blur", "Sigma", "Peer", "mm-mg", "Lead", "mm-mg, 30-pixel crop"],
    )
    levin, gaussian = data.levin_kernels(), [scenes.gaussian(19, 2.24)]
    for name, psfs, sigma in (
        ("Levin", levin, 2.55),
        ("Levin", levin, 7.65),
        ("Gaussian, width 2.24", gaussian, 4.4),
    ):
        scores = []
        for seed, (scene, psf) in enumerate(zip(data.set12(), itertools.cycle(psfs))):
            blurred, truth = scenes.photograph(scene, psf, sigma, seed)
            quality, result = partial(psnr, truth=truth), mm_mg(blurred, psf=psf).result
            lucy, _ = best_iterate(richardson_lucy(blurred, psf), quality, 300)
            inner = np.s_[30:-30, 30:-30]
            peer = max(best_wiener(blurred, psf, quality), lucy)
            scores.append((peer, quality(result), psnr(result[inner], truth[inner])))
        peer, ours, cropped = np.mean(scores, axis=0)
        table.add(name, sigma, *(f"{v:.2f}" for v in (peer, ours, ours - peer, cropped)))
    return table


def weights(data: Datasets) -> Table:
    table = Table(
        "The automatic weight against the best one",
        "PSNR lost, in dB, against the best weight on a grid of steps of 1.4 with all else as "
        "chosen. 200x200 scenes, with noise of 0.5, 2, 7 and 20 % of 255.",
        ["Scene", "Blur", "Mean loss", "Worst loss", "At noise"],
    )
    photographs = data.set12()
    kinds = {
        "Photographs": [photographs[i][28:228, 28:228] for i in (2, 5)],
        "Text": [_text(200)],
        "Stars": [(stars := scenes.stars(200, 1, decades=1.5)) * 255 / stars.max()],
        "Cells": [scenes.cells(200)],
    }
    blurs = {
        "None": None,
        "Levin 3": data.levin_kernels()[2],
        "Gaussian 1.5": scenes.gaussian(11, 1.5),
    }
    every = []
    for (kind, images), (blur, psf) in itertools.product(kinds.items(), blurs.items()):
        cases = list(itertools.product(images, (0.5, 2, 7, 20)))
        losses = [_loss(image, psf, 2.55 * percent) for image, percent in cases]
        worst = int(np.argmax(losses))
        table.add(
            kind, blur, f"{np.mean(losses):.2f}", f"{losses[worst]:.2f}", f"{cases[worst][1]} %"
        )
        every += losses
    table.add("All", "", f"{np.mean(every):.2f}", f"{max(every):.2f}", "")
    return table


def _loss(scene: Array, psf: Array | None, sigma: float) -> float:
    noisy, truth = scenes.photograph(scene, np.ones((1, 1)) if psf is None else psf, sigma)
    run = mm_mg(noisy, psf=psf)
    best = automatic = psnr(run.result, truth)
    for factor in (1.4, 1 / 1.4):
        for power in range(1, 12):
            changed = {**run.chosen, "weight": run.chosen["weight"] * factor**power}
            quality = psnr(mm_mg(noisy, psf=psf, **changed).result, truth)
            if quality <= best:
                break
            best = quality
    return best - automatic


def _text(size: int) -> Array:
    page, rng = Image.new("L", (size, size), 230), np.random.default_rng(0)
    for top in range(0, size, 20):
        line = "".join(rng.choice(list("abcdefghiklmnoprstuvw    "), size // 5))
        ImageDraw.Draw(page).text((2, top), line, 20, ImageFont.load_default(16))
    return np.asarray(page, float)


def microscopes(data: Datasets) -> Table:
    table = Table(
        "Real fluorescence frames",
        "PSNR in dB against the mean of 50 frames, from the FMD set. Total variation is "
        "scikit-image's, with its weight tuned on that mean.",
        ["Frame", "Noise found", "Raw", "Tuned TV", "mm-mg", "mocod, `effort` best"],
    )
    for name in ("Confocal_BPAE_G", "TwoPhoton_MICE", "WideField_BPAE_G"):
        raw, truth = (data.picture(f"fmd/{name}_{kind}.png") for kind in ("raw", "gt"))

        def loss(log_weight: float, raw: Array = raw, truth: Array = truth) -> float:
            return -psnr(restoration.denoise_tv_chambolle(raw, 10**log_weight), truth)

        tuned = -optimize.minimize_scalar(loss, bounds=(0, 2), options={"xatol": 0.02}).fun
        first, second = mm_mg(raw), mocod(raw, effort="best")
        noise = first.chosen
        found = (
            f"Poisson, gain {noise['gain']:.2g}"
            if noise["noise"] == "poisson"
            else f"Sigma {noise['sigma']:.3g}, correlation {noise['correlation']:.2g}"
        )
        scores = psnr(raw, truth), tuned, psnr(first.result, truth), psnr(second.result, truth)
        table.add(name, found, *(f"{score:.2f}" for score in scores))
    return table


def damage(data: Datasets) -> Table:
    table = Table(
        "Deblurring damaged data",
        "Mean PSNR in dB over Set12's seven 256x256 images, under a Gaussian blur of width 1.5 and "
        "noise of sigma 2, with no parameters. Samples that were replaced do not count.",
        ["Damage", "The data", "mm-mg"],
    )
    psf, rng = scenes.gaussian(11, 1.5), np.random.default_rng(0)
    pairs = [scenes.photograph(scene, psf, 2) for scene in data.set12()[:7]]
    kinds: dict[str, Callable[[Array], Array]] = {
        "None": np.copy,
        "JPEG, quality 75": _as_jpeg,
        "0.1 % hot pixels": lambda image: np.where(rng.random(image.shape) < 1e-3, 4000, image),
        "20 % saturated": lambda image: np.minimum(image, np.quantile(image, 0.8)),
        "A black border": lambda image: np.pad(image[10:-10, 10:-10], 10),
    }
    for name, spoil in kinds.items():
        scores = []
        for blurred, truth in pairs:
            damaged = spoil(blurred)
            kept = (damaged == blurred) | (spoil is _as_jpeg)
            images = damaged, mm_mg(damaged, psf=psf).result
            scores.append([psnr(image[kept], truth[kept]) for image in images])
        table.add(name, *(f"{score:.2f}" for score in np.mean(scores, axis=0)))
    return table


def _as_jpeg(image: Array) -> Array:
    file = io.BytesIO()
    Image.fromarray(np.rint(image).clip(0, 255).astype("uint8")).save(file, "JPEG", quality=75)
    return np.asarray(Image.open(file), float)


TABLES = [deblurring, weights, damage, microscopes]
