"""Makes a truth of each recording, and draws an instrument for each job on it."""

import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

import numpy as np
from scipy import ndimage, signal

from solvers.result import Array

Job = Literal["denoise", "deblur with a PSF", "deblur with no PSF"]
JOBS: tuple[Job, ...] = get_args(Job)

# Every third recording in the order of their names, fixed before any was tried. Never look at
# these one by one, and never set a number by them: they show how a change does on unseen data.
KEPT_APART = frozenset(
    [
        *("chromatogram_1", "cryoem_1", "document_1", "ftir_1", "gel_1", "mass_spectrum_1"),
        *("neutron_sinogram_1", "phase_contrast_1", "radio_map_1", "sar_1", "seismogram_1"),
        *("single_molecule_1", "sonar_1", "tem_1", "ultrasound_1"),
    ]
)

# The most samples along an axis of the truth, by its number of axes.
_SIDES = {1: 2048, 2: 192}
# The noise over the root mean square of the detail that is finer than three samples.
_NOISE = {"denoise": (0.7, 2.0), "deblur": (0.06, 0.24)}
_WIDTHS, _PSF_ERROR, _REACH = (1.2, 2.2), 0.08, 9


@dataclass(frozen=True)
class Case:
    """What a user would send, and what it was made of.

    Attributes:
        light: The truth under the true blur.
        psf: What the user takes for the blur, if they have anything.
    """

    truth: Array
    light: Array
    noise: Array
    psf: Array | None
    instrument: str

    @property
    def data(self) -> Array:
        return np.asarray(self.light + self.noise)

    def gain(self, image: Array) -> float:
        """By how many decibels `image` is nearer the truth than the data are."""
        before, after = (np.mean((a - self.truth) ** 2) for a in (self.data, image))
        return float(10 * np.log10(before / after))


def jobs_for(path: Path) -> tuple[Job, ...]:
    """One signal says too little about its blur for that to be sought."""
    return JOBS if np.load(path, mmap_mode="r").ndim > 1 else JOBS[:2]


def draw(path: Path, job: Job, seed: int = 0) -> Case:
    """The instrument follows from the recording's name, the job and the seed."""
    rng = np.random.default_rng([zlib.crc32(path.stem.encode()), JOBS.index(job), seed])
    light = truth = _truth(np.load(path))
    psf, words = None, []
    if job != "denoise":
        width, has_wings = rng.uniform(*_WIDTHS), rng.random() < 1 / 3
        padded = np.pad(truth, _REACH, "symmetric")
        light = signal.fftconvolve(padded, _psf(truth.ndim, width, has_wings), "valid")
        words.append(f"{'Moffat' if has_wings else 'Gaussian'} {width:.1f}")
        if job == "deblur with a PSF":
            psf = _psf(truth.ndim, width * (1 + rng.uniform(-_PSF_ERROR, _PSF_ERROR)), has_wings)

    is_correlated, grows = rng.random(2) < 0.5
    grain = rng.uniform(0.5, 1.0) * is_correlated
    noise = ndimage.gaussian_filter(rng.standard_normal(truth.shape), grain)
    detail = np.std(truth - ndimage.gaussian_filter(truth, 3))
    noise *= detail * np.exp(rng.uniform(*np.log(_NOISE[job.split()[0]]))) / noise.std()
    if grows:
        noise *= np.sqrt((0.1 + light.clip(0) / light.mean()) / 1.1)
    words += ["correlated" if is_correlated else "white", "growing" if grows else "even"]
    return Case(truth, light, noise, psf, ", ".join(words))


def _truth(recording: Array) -> Array:
    """The middle in grey, binned by two so that less of its own noise and blur is left."""
    grey = np.nan_to_num(recording.astype(float))
    grey = grey.mean(axis=-1) if grey.ndim == 3 else grey
    sides = [min(n // 2, _SIDES[grey.ndim]) for n in grey.shape]
    middle = tuple(slice(n // 2 - m, n // 2 + m) for n, m in zip(grey.shape, sides, strict=True))
    pairs = grey[middle].reshape([k for side in sides for k in (side, 2)])
    binned = pairs.mean(axis=tuple(range(1, pairs.ndim, 2)))
    return np.asarray(binned - binned.min())


def _psf(ndim: int, width: float, has_wings: bool) -> Array:
    """A Gaussian with this sigma, or a Moffat profile that is as wide at half its height."""
    squares = np.sum((np.indices((2 * _REACH + 1,) * ndim) - _REACH) ** 2, axis=0) / width**2
    psf = (1 + squares / 5.3) ** -3 if has_wings else np.exp(-squares / 2)
    return np.asarray(psf / psf.sum())
