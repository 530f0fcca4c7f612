"""`chosen` is complete: sent back with other data, a method chooses nothing again.

A parameter that is added later, and left open by default, has to come up in a case here.
"""

import dataclasses
import json

import numpy as np
import pytest
from scipy import ndimage

from benchmarks import stacks
from solvers import scenes
from solvers.methods import METHODS
from solvers.progress import Monitor

PSF = scenes.gaussian(9, 1.4)


def photograph(seed, psf=PSF):
    return scenes.photograph(scenes.leaves(76, seed) * (1 + seed), psf, 2 + 5 * seed)[0]


def blurred(seed):
    return {"data": photograph(seed), "psf": PSF}


def colour(seed):
    return {"data": np.stack([photograph(seed)] * 3, -1) * [1, 0.8, 0.5], "channel_axis": -1}


def cells(seed):
    data = scenes.photograph(scenes.cells(96, seed=seed) * (1 + 4 * seed), PSF, 2)[0]
    data[30, 30] = 1e5
    return {"data": data, "psf": PSF}


def counts(seed):
    light = ndimage.convolve(scenes.cells(80, seed=seed) * (3 + seed), PSF) + 5
    return {"data": 100 + 2 * np.random.default_rng(seed).poisson(light), "psf": PSF}


def gamma(seed):
    shake, sharp = scenes.camera_shake(11), (scenes.leaves(110, seed) / 255).clip(0, 1)
    light = scenes.photograph(sharp**2.2, shake, 0)[0].clip(0) ** (1 / 2.2)
    noisy = np.random.default_rng(seed).normal(255 * light, 1)
    return {"data": noisy.round().clip(0, 255).astype("uint8"), "psf": shake}


def speckle(seed):
    looks = np.random.default_rng(seed).gamma(6, 1 / 6, (96, 96))
    return {"data": np.kron(np.geomspace(1, 50 + seed, 9).reshape(3, 3), np.ones((32, 32))) * looks}


def finely_sampled(seed):
    bead = np.random.default_rng(0).normal(100 + 1e5 * np.pad(PSF, 6), 2)
    return {"data": photograph(seed), "psf": bead}


def stars(seed):
    return {"data": scenes.point_sources((96, 96), (1.5, 1.5), 25, seed=seed), "psf_model": "auto"}


def signals(seed):
    return {"signals": np.random.default_rng(seed).normal(0, 1 + seed, (8, 200)), "max_iter": 3}


def cube(seed):
    maps = [scenes.leaves(32, 3 * seed + index) / 255 for index in range(3)]
    clean = scenes.mixture(np.repeat(scenes.dye_spectra(), 4, axis=0), maps, 80)
    sigmas = np.geomspace(0.002, 0.03, len(clean))[:, None, None]
    return {"data": np.random.default_rng(seed).normal(clean, sigmas), "channel_axis": 0}


def library(seed):
    spectra = np.repeat(scenes.dye_spectra(), 4, axis=0)
    others = np.random.default_rng(0).random((len(spectra), 4))
    return cube(seed) | {"basis": np.hstack([spectra, others]), "components": "auto"}


def stained(seed):
    rng, stains = np.random.default_rng(seed), np.array([[0.65, 0.27], [0.70, 0.57], [0.29, 0.78]])
    amounts = np.stack([(scenes.leaves(48, 2 * seed + n) / 128 - 1).clip(0) for n in range(2)], -1)
    slide = rng.normal((230 - 30 * seed) * np.exp(-2 * amounts @ stains.T), 1)
    return {"data": slide, "basis": stains, "channel_axis": -1}


def sources(seed):
    matrix, x, _ = scenes.sparse_problem(40, 80, 5)
    noisy = np.random.default_rng(seed).normal(matrix @ np.roll(x, seed), 0.02 * (1 + seed))
    return {"data": noisy, "operator": matrix}


def referenced(seed):
    problem = sources(seed)
    return problem | {"data": problem["data"] - problem["data"].mean()}


def through_a_matrix(seed):
    matrix = np.random.default_rng(0).random((90, 64))
    rng = np.random.default_rng(seed)
    return {"data": rng.normal(matrix @ np.repeat(rng.random(4), 16), 0.1), "operator": matrix}


def frames(seed):
    movie = [scenes.photograph(scenes.leaves(56, seed), PSF, 5, time)[0] for time in range(3)]
    return {
        "data": np.stack(movie),
        "psf": PSF,
        "channel_axis": 0,
        "time_axis": 0,
        "together": "auto",
    }


def widefield(seed):
    stack = stacks.stack("thin", stacks.widefield(0, 9, reach=12), shape=(8, 32, 32), seed=seed)
    return {"data": stack.data, "psf_model": stacks.OPTICS | {"depth": 0, "reach": 0.4}}


UNDER_A_BLUR = [blurred, cells, counts, gamma, finely_sampled, stars, frames, widefield]
CASES = {
    "mm-mg": [
        *UNDER_A_BLUR,
        through_a_matrix,
        colour,
        speckle,
        lambda seed: blurred(seed) | {"fidelity": "huber"},
    ],
    "max-entropy": [*UNDER_A_BLUR, through_a_matrix, speckle],
    "mocod": [*UNDER_A_BLUR, colour, speckle, signals],
    "gmrf-admm": [cube, library, stained],
    "focuss": [sources, referenced],
}
# What these stand for when they are left out is the same whatever the data.
NEVER_CHOSEN = {
    *("background", "bounds", "shape", "spacing", "psf_spacing", "refine_psf", "tol", "total"),
    *("coder", "max_nonzeros", "p", "terms", "wavelengths", "basis_wavelengths", "band_widths"),
}
# The arrays that are chosen come back as outputs. The faults and the background of an image are its
# own, and the other fields tell only how the first run came by its plan.
OWN = {"chosen", "faulty", "floor", "notices", "screen", "is_rough", "psf", "blur", "history"}
OWN |= {"stop_reason", "caution", "rounds", "revisable", "atoms", "basis", "points"}
# These are in working units, which follow the data.
OWN |= {"unit", "rule"}


def sent_back(name, arguments, run):
    keywords = {**arguments, **json.loads(json.dumps(run.chosen))}
    if "psf_model" in run.chosen:
        keywords["psf"] = run.outputs["psf"]
    if "basis" in run.outputs and "basis" not in arguments:
        keywords["basis"] = run.outputs["basis"]
    return keywords


def decisions(value):
    """Every number and word of a plan, but for what belongs to one image."""
    if dataclasses.is_dataclass(value) or hasattr(value, "_asdict"):
        members = value._asdict() if isinstance(value, tuple) else vars(value)
        return [d for n, v in members.items() if n not in OWN for d in decisions(v)]
    if isinstance(value, tuple | list | np.ndarray):
        return [decision for member in value for decision in decisions(member)]
    return [f"{value:.4g}" if isinstance(value, float) else value]


@pytest.mark.parametrize("name", METHODS)
def test_what_was_chosen_leaves_nothing_to_choose_on_other_data(name, subtests):
    method, reported = METHODS[name], set()
    for case in CASES[name]:
        with subtests.test(case=case.__name__):
            run = method.function(**case(0))
            reported |= run.chosen.keys()
            same, other = (sent_back(name, case(seed), run) for seed in (0, 1))
            ran = METHODS[run.solver or name]
            assert ran.function(**other).chosen == {}
            here, there = (ran.stages(**given).plan(0, Monitor(None)) for given in (same, other))
            assert decisions(there) == decisions(here)

    fields = method.parameters.model_fields
    left_open = {key for key, field in fields.items() if field.default in (None, "auto")}
    assert left_open - NEVER_CHOSEN <= reported
