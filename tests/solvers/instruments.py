"""A blurred picture, a PSF of seeing, and checks for the tests of real instruments."""

import json

import numpy as np

from solvers import scenes

PSF = scenes.gaussian(17, 1.8)
BLURRED, TRUTH = scenes.photograph(scenes.leaves(176, seed=5), PSF, 2)


def error(image, truth=TRUTH):
    return np.sqrt(np.mean((image - truth) ** 2))


def codes(run):
    return [warning.code for warning in run.warnings]


def assert_reproduces(solve, run, data, psf, **given):
    """With `chosen`, both the PSF that was sent and the one that came back give the same result."""
    chosen = json.loads(json.dumps(run.chosen))
    for own in (psf, run.outputs["psf"]):
        again = solve(data, psf=own, **given, **chosen).result
        assert np.linalg.norm(again - run.result) < 2e-3 * np.linalg.norm(run.result)


def seeing(y, x, fwhm):
    alpha = fwhm / 2 / np.sqrt(2 ** (1 / 3) - 1)
    return 2 / np.pi / alpha**2 * (1 + (y**2 + x**2) / alpha**2) ** -3.0


def seeing_psf(fwhm, step=1):
    return seeing(*np.mgrid[-12 : 12 + step / 2 : step, -12 : 12 + step / 2 : step], fwhm)
