"""Chooses the weight for a photon-limited stack by its marginal likelihood, while solving it.

A PSF as large as the stack leaves no crop to try weights on. At the likeliest weight, though, the
penalty's pull on the root balances the number of directions in which the data outweigh the prior
(MacKay, Neural Computation, 1992). That number is counted in the Fourier domain, sample by sample.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from solvers.methods.mm_mg.penalty import Prior
from solvers.methods.mm_mg.problem import PhotonProblem, penalty_for
from solvers.operators import spectra
from solvers.result import Array

_ROUNDS = (14, 8, 8)
# The count treats each sample as if the whole scene were as bright, and so is too high.
_OVERCOUNT = 0.16
_LARGEST_CHANGE = 3.0
_SAMPLES = 1024


def likeliest_prior(
    problem: PhotonProblem, prior: Prior, root: Array, stop: Callable[[], bool]
) -> Prior:
    """Descend from `root` for a few rounds, correcting the weight of `prior` after each."""
    descent, ratios = problem.descent(prior, root), _data_over_prior(problem, prior)
    frame = problem.channel.operator.frame
    for iterations in _ROUNDS:
        descent.run(problem.tol, iterations, lambda _: stop())
        information = (4 * root[frame] ** 2 / descent.expected).ravel()
        information = information[:: information.size // (1 << 17) | 1]
        levels = np.sort(information)[:: information.size // _SAMPLES | 1]
        odds = np.outer(levels, ratios) * (2 * prior.delta / prior.weight)
        count = float(np.mean(odds / (1 + odds))) * descent.expected.size
        # What no scene explains, such as an error in the PSF, counts as noise.
        balance = max(descent.dispersion, 1) * count / max(_OVERCOUNT * descent.roughness(), 1e-30)
        change = min(max(balance ** (2 / 3), 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
        prior = replace(prior, weight=prior.weight * change)
        descent.penalty = penalty_for(prior, root)
        descent.balance_margins()
    return prior


def _data_over_prior(problem: PhotonProblem, prior: Prior) -> Array:
    """Quantiles, over frequency, of the blur's power over that of the `hessian` transform."""
    psf = problem.channel.psf
    assert psf is not None
    shape = tuple(min(max(n, 16), 64) for n in psf.shape)
    first = spectra.roughness(shape, prior.steps)
    ratios = np.sort(spectra.transfer(psf, shape) ** 2 / (first + first**2 + 1e-12), axis=None)
    return np.asarray(ratios[:: ratios.size // (_SAMPLES // 2) | 1])
