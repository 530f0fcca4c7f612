"""Widefield stacks, under the PSFs that people have."""

import collections
import itertools
from functools import partial
from typing import Any

import nd2
import numpy as np
from scipy import ndimage

from benchmarks import stacks
from benchmarks.datasets import Datasets
from benchmarks.measure import Table, ratio, timed
from benchmarks.peers.deconvolution import richardson_lucy
from solvers import deblur, make_psf
from solvers.result import Array

# No number was tuned on this seed. Development used 0.
_SEED = 5
_DAPI: Any = {"type": "widefield", "numerical_aperture": 1.45, "refractive_index": 1.512}
_ND2: Any = {"type": "widefield", "numerical_aperture": 0.75, "refractive_index": 1.0}


def _lucy(data: Array, psf: Array, background: float = 0) -> Array:
    iterates = itertools.islice(richardson_lucy(data.astype("f4"), psf, background), 50)
    return collections.deque(iterates, 1)[0] + background


def generated(_: Datasets) -> Table:
    table = Table(
        "Generated widefield stacks",
        "Gains in dB of `deblur` on 32x96x96 voxels, under an oil lens of aperture 1.4 with up to "
        "1,000 photons. The beads are a noisy field of six. With optics alone, the depth is not "
        "given. Richardson-Lucy runs 50 iterations in float32 on both cores, and is told the exact "
        "PSF and the background.",
        [
            *("Specimen", "Depth in water", "Richardson-Lucy", "Exact PSF", "Our time over theirs"),
            *("Beads", "Optics alone", "Depth found"),
        ],
    )
    for depth, kind in itertools.product((0, 8), ("thin", "thick", "nuclei", "tissue")):
        psf = stacks.widefield(depth)
        stack = stacks.stack(kind, psf, seed=_SEED)
        theirs, lucy = timed(partial(_lucy, stack.data, psf, stacks.OFFSET + 10), 2)
        ours, exact = timed(partial(deblur, stack.data, psf), 2)
        beads = deblur(stack.data, stacks.beads(psf, 6, seed=_SEED))
        optics = deblur(stack.data, psf_model=stacks.OPTICS)
        gains = [f"{stack.gain(own.result):.1f}" for own in (exact, beads, optics)]
        found = optics.chosen.get("psf_model", {}).get("depth", 0)
        table.add(
            *(kind.capitalize(), f"{depth} µm", f"{stack.gain(lucy):.1f}", gains[0]),
            *(ratio(round(ours / theirs, 1)), *gains[1:], f"{found:g} µm"),
        )
    return table


def real(data: Datasets) -> Table:
    table = Table(
        "Real stacks",
        "`deblur` with the stated optics, against 50 iterations of Richardson-Lucy with their PSF. "
        "There is no truth, so sharpness is the root mean square of the differences along an axis "
        "over that of the stack, after a Gaussian of sigma 0.7 against the noise. Both stacks "
        "were used in development.",
        ["Stack", "Result", "Sharpness along X", "Along Z", "Light", "Time", "Warnings"],
    )
    dapi = _DAPI | {"wavelength": 0.461, "voxel_size": [0.3, 0.13, 0.13]}
    disk = _ND2 | {"wavelength": 0.512, "voxel_size": [6, 0.3234, 0.3234]}
    for name, stack, optics in (
        ("DAPI", data.stack("deconwolf_dapi/dapi_001.tif"), dapi),
        ("ND2", nd2.imread(data.path("formats/nd2/example-zstack.nd2")), disk),
    ):
        psf = make_psf(optics, (min(49, 2 * len(stack) - 1), 81, 81))
        theirs, lucy = timed(partial(_lucy, stack, psf), 1)
        model: Any = {"type": "auto", "optics": optics} if name == "ND2" else optics
        ours, run = timed(partial(deblur, stack, psf_model=model), 2)
        codes = ", ".join(notice.code for notice in run.warnings) or "None"
        for who, own, *rest in (
            ("The data", stack, "", ""),
            ("Richardson-Lucy", lucy, "1x", ""),
            ("Ours", run.result, ratio(round(ours / theirs, 1)), codes),
        ):
            smooth = ndimage.gaussian_filter(np.asarray(own, float), 0.7)
            sharpness = (f"{np.diff(smooth, axis=a).std() / smooth.std():.3f}" for a in (2, 0))
            table.add(name, who, *sharpness, f"{smooth.mean() / stack.mean():.2f}", *rest)
    return table


TABLES = [generated, real]
