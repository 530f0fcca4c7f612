"""Chooses the weight for a photon-limited stack by its marginal likelihood.

A PSF as large as the stack leaves no crop to try weights on. At the likeliest weight, though, the
penalty's gradient times the root equals the number of directions in which the data outweigh the
prior (MacKay, Neural Computation, 1992). That number is counted in the Fourier domain.
"""

from dataclasses import replace

import numpy as np

from solvers.operators import spectra
from solvers.operators.shift_invariant import ShiftInvariant
from solvers.priors.penalty import EdgePrior
from solvers.result import Array

# Set by trial. The count treats each sample as if the whole scene were as bright, so is too high.
_OVERCOUNT = 0.16
# Safeguards on the change of weight in one round, and on the cost of the count.
_LARGEST_CHANGE = 3.0
_SAMPLES = 1024


def likelier_prior(
    prior: EdgePrior, blur: ShiftInvariant, information: Array, roughness: float, dispersion: float
) -> EdgePrior:
    """`prior`, on the `hessian` transform, with its weight moved towards the likeliest.

    Args:
        information: The Fisher information about the root at each sample, were there no blur.
        roughness: The product of the root with half the penalty's gradient.
        dispersion: The misfit per sample. What no scene explains counts as noise.
    """
    shape = tuple(min(max(n, 16), 64) for n in blur.psf.shape)
    first = spectra.roughness(shape, prior.steps)
    ratios = _quantiles(blur.otf(shape) ** 2 / (first + first**2 + 1e-12), _SAMPLES // 2)
    levels = _quantiles(information.ravel()[:: information.size // (1 << 17) | 1], _SAMPLES)
    odds = np.outer(levels, ratios) * (2 * prior.delta / prior.weight)
    count = float(np.mean(odds / (1 + odds))) * information.size
    balance = max(dispersion, 1) * count / max(_OVERCOUNT * roughness, 1e-30)
    change = min(max(balance ** (2 / 3), 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
    return replace(prior, weight=prior.weight * change)


def _quantiles(values: Array, count: int) -> Array:
    return np.asarray(np.sort(values, axis=None)[:: values.size // count | 1])
