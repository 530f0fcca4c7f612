"""Draws a case from its seed: a scene, a blur, noise, and up to two flaws."""

import io
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage, signal

from benchmarks.field import scenes
from benchmarks.field.scenes import FINE, Blur, Rng
from benchmarks.peers.deconvolution import richardson_lucy
from solvers.result import Array, Shape

SCENES: dict[str, Callable[[Shape, Rng], Array]] = {
    "photograph": scenes.photograph,
    "text": scenes.text,
    "bright field": scenes.bright_field,
    "cells": scenes.cells,
    "stars": scenes.stars,
    "sparse stack": scenes.spots,
    "dense stack": scenes.dense_stack,
}
_OF_THE_PSF = ("wide PSF", "narrow PSF", "raw bead", "finer PSF")
_OF_DETECTORS = ("saturation", "cosmic rays", "hot pixels", "uneven background")
_OF_PICTURES = ("saturation", "hot pixels", "gamma", "JPEG")
FLAWS = tuple(dict.fromkeys(_OF_THE_PSF + _OF_DETECTORS + _OF_PICTURES))
_GAMMA = 2.2


@dataclass(frozen=True)
class Case:
    """What a user would send, and what they hope for.

    Attributes:
        arguments: `data`, `psf`, and `psf_spacing` where the PSF's file would state it.
        peer_psf: The PSF on the data's grid and without a camera's offset, but no more exact.
        sky: The level of the dark, which the peer is told. It is 0 for a scene that fills the
            frame.
        noise: The standard deviation there.
    """

    scene: str
    flaws: tuple[str, ...]
    arguments: dict[str, Any]
    truth: Array
    peer_psf: Array
    sky: Array | float
    noise: float

    def score(self, image: Array) -> float:
        """Minus the mean squared error in decibels.

        On a dark sky the error is that of asinh(light above the sky / 20 sigma), so that faint
        objects count. Points are first smoothed by 0.8 pixels, since no grid holds their places.
        """
        pair = np.asarray(image, float), self.truth
        if self.scene in ("stars", "sparse stack"):
            pair = ndimage.gaussian_filter(pair[0], 0.8), ndimage.gaussian_filter(pair[1], 0.8)
        if np.any(self.sky):
            first, second = (np.arcsinh((x - self.sky) / (20 * self.noise)) for x in pair)
            pair = first, second
        return float(-10 * np.log10(np.mean((pair[0] - pair[1]) ** 2)))

    def gain(self, image: Array) -> float:
        """The score of `image` over that of the data."""
        return self.score(image) - self.score(self.arguments["data"])

    def richardson_lucy(self) -> Array:
        """30 iterations over the true sky, with a pedestal that keeps the noise positive."""
        pedestal = 3 * self.noise * bool(np.any(self.sky))
        light = self.arguments["data"].astype(float) - self.sky + pedestal
        iterates = richardson_lucy(light, self.peer_psf, pedestal)
        return next(itertools.islice(iterates, 29, None)) + self.sky


def draw(seed: int) -> Case:
    rng, name = np.random.default_rng(seed), list(SCENES)[seed % len(SCENES)]
    is_picture, is_stack = name in ("photograph", "text"), name.endswith("stack")
    flaws = _flaws(rng, is_picture, name)
    shape, reach = ((20, 48, 48), 7) if is_stack else ((128, 128), 10)
    blur = scenes.camera(rng) if is_picture else scenes.lens(len(shape), rng)
    scene = SCENES[name](tuple(FINE * (n + 2 * reach) for n in shape), rng)
    power = _GAMMA if "gamma" in flaws else 1
    fine_psf = _sample(blur, len(shape), reach, binned=False)
    light = _bin(signal.fftconvolve(scene**power, fine_psf, "same").clip(0), reach) ** (1 / power)
    truth = _bin(scene**power, reach) ** (1 / power)

    if is_picture:
        sky: Any = 0.0
        noise, scale = float(np.exp(rng.uniform(np.log(1), np.log(8)))), 255.0
        data, truth = rng.normal(scale * light, noise), scale * truth
    else:
        data, truth, sky, noise = _detect(light, truth, name, "uneven background" in flaws, rng)
    data = _spoil(data, flaws, noise, is_picture, rng)
    if is_picture:
        data = np.rint(data).clip(0, 255).astype("uint8")
        data = _recompress(data, rng) if "JPEG" in flaws else data
    psf, peer_psf = _given_psf(blur, len(shape), reach, flaws, rng)
    return Case(name, flaws, {"data": data, **psf}, truth, peer_psf, sky, noise)


def _flaws(rng: Rng, is_picture: bool, scene: str) -> tuple[str, ...]:
    known = [*_OF_THE_PSF, *(_OF_PICTURES if is_picture else _OF_DETECTORS)]
    if is_picture or scene == "bright field":
        known.remove("raw bead" if is_picture else "uneven background")
    flaws = [str(flaw) for flaw in rng.choice(known, rng.integers(3), replace=False)]
    return tuple(flaws[:1] if {"wide PSF", "narrow PSF"} <= set(flaws) else flaws)


def _detect(
    light: Array, truth: Array, scene: str, uneven: bool, rng: Rng
) -> tuple[Array, Array, Any, float]:
    """Photons, read noise and an offset; a third of the detectors have only Gaussian noise."""
    brightest = {"stars": (4.0, 5.0), "bright field": (2.5, 3.8)}.get(scene, (2.0, 3.7))
    scale = 10 ** rng.uniform(*brightest) / light.max()
    glow = np.full(light.shape, 0 if scene == "bright field" else 10 ** rng.uniform(0.3, 2))
    if uneven:
        y, x = np.indices(light.shape[-2:]) / light.shape[-1]
        glow *= 1 + rng.uniform(0.5, 2) * (x + np.sin(3 * y + rng.uniform(0, 6)) ** 2)
    gain, read, offset = rng.uniform(0.5, 4), rng.uniform(0, 4), rng.choice([0, 100, 1000])
    noise = float(np.sqrt(np.median(glow if glow.any() else scale * light) + read**2))
    if rng.random() < 1 / 3:
        photons = rng.normal(scale * light + glow, noise)
    else:
        photons = rng.normal(rng.poisson(scale * light + glow), read)
    sky = gain * glow + offset if glow.any() else 0.0
    return gain * photons + offset, gain * (scale * truth + glow) + offset, sky, gain * noise


def _spoil(data: Array, flaws: Sequence[str], noise: float, is_picture: bool, rng: Rng) -> Array:
    if "saturation" in flaws:
        data = np.minimum(data, np.quantile(data, 1 - 10 ** rng.uniform(-3, -1.7)))
    if "hot pixels" in flaws:
        level = 255 if is_picture else np.median(data) + noise * 10 ** rng.uniform(1.5, 3)
        data = np.where(rng.random(data.shape) < 0.002, np.maximum(level, data), data)
    for _ in range(rng.integers(3, 9) * ("cosmic rays" in flaws)):
        track = np.zeros(data.shape[-2:], bool)
        steps = np.outer(rng.normal(size=2), np.linspace(0, rng.uniform(2, 10), 60))
        track[
            tuple(
                np.clip(rng.uniform(0, len(track), (2, 1)) + steps, 0, len(track) - 1).astype(int)
            )
        ] = True
        track = ndimage.maximum_filter(track, int(rng.integers(1, 3)))
        plane = data[rng.integers(len(data))] if data.ndim == 3 else data
        plane += track * noise * 10 ** rng.uniform(1.3, 3) * rng.uniform(0.6, 1, track.shape)
    return data


def _recompress(picture: Array, rng: Rng) -> Array:
    """A JPEG whose blocks no longer start at the corner, and that may have been saved again."""

    def save(image: Array, quality: int) -> Array:
        Image.fromarray(image).save(file := io.BytesIO(), "JPEG", quality=quality)
        return np.asarray(Image.open(file))

    top, left = rng.integers(8, size=2)
    whole = save(np.pad(picture, [(top, 8), (left, 8)], "reflect"), int(rng.integers(60, 92)))
    cropped = whole[top:-8, left:-8]
    return save(cropped, int(rng.integers(85, 96))) if rng.random() < 0.5 else cropped


def _given_psf(
    blur: Blur, ndim: int, reach: int, flaws: Sequence[str], rng: Rng
) -> tuple[dict[str, Any], Array]:
    stretch = rng.uniform(1.1, 1.5, ndim if rng.random() < 0.5 else 1) * np.ones(ndim)
    stretch **= ("wide PSF" in flaws) - ("narrow PSF" in flaws)
    given: dict[str, Any] = {}
    psf = peer = _sample(blur, ndim, reach, stretch)
    if "finer PSF" in flaws:
        finer = np.array([rng.choice([1.5, 2]), 1, 1] if ndim == 3 else [rng.choice([2, 3, 4])] * 2)
        psf = _sample(blur, ndim, int(reach * finer.max()), stretch, 1 / finer)
        given["psf_spacing"] = (1 / finer).tolist()
    if "raw bead" in flaws:
        margins = [(m, 10 - m) for m in rng.integers(2, 9, ndim)]
        photons = np.pad(psf, margins) * 10 ** rng.uniform(3, 4) / psf.max()
        psf = np.rint(rng.normal(rng.poisson(photons + 3) + 100, 2))
    return {"psf": psf, **given}, peer


def _sample(
    blur: Blur, ndim: int, reach: int, stretch: Any = 1, step: Any = 1, binned: bool = True
) -> Array:
    """The PSF as the detector's pixels see it, at points `step` apart; or else on the fine grid."""
    stretch, step = np.broadcast_to(stretch, ndim), np.broadcast_to(step, ndim)
    within = (np.arange(FINE) - FINE // 2) / FINE
    lines = [
        np.add.outer(np.arange(-reach, reach + 1) * h, within).ravel() / s
        for s, h in zip(stretch, step, strict=True)
    ]
    psf = blur(np.ix_(*lines))
    psf = _bin(psf, 0) if binned else psf
    return psf / psf.sum()


def _bin(fine: Array, margin: int) -> Array:
    """The mean over each pixel, without `margin` pixels on each side."""
    blocks = fine.reshape([k for n in fine.shape for k in (n // FINE, FINE)])
    pixels = blocks.mean(axis=tuple(range(1, blocks.ndim, 2)))
    return np.asarray(pixels[tuple(slice(margin, n - margin) for n in pixels.shape)])
