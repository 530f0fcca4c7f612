"""First guesses at the prior, from the noise and the blur alone.

The constants are the medians of the best values on photographs, text, stars and cells, blurred and
not, at noise from 0.5 % to 20 %.
"""

import math

import numpy as np

from solvers.methods.mm_mg.penalty import Prior, Transform
from solvers.methods.mm_mg.potentials import Potential, omega_at_zero
from solvers.methods.mm_mg.problem import PhotonProblem, Problem

Family = tuple[Potential, Transform]

_TEXTURE: Family = ("log", "frame")
_PIECES: Family = ("log", "isotropic")
_TOTAL_VARIATION: Family = ("hyperbolic", "isotropic")
FLUORESCENCE: Family = ("hyperbolic", "hessian")

# The weight that smooths about as much as 1 does under `isotropic`.
_EQUIVALENT: dict[Transform, float] = {
    "gradient": 0.8,
    "isotropic": 1,
    "hessian": 0.8,
    "frame": 0.07,
}
# Delta, in sigmas, for a potential that is not convex: without blur, and with it.
_DELTAS = (0.3, 1.0)
# The curvature beyond which fluorescence has an edge, over the root of the brightest count.
_PHOTON_DELTA = 0.14
_PHOTON_WEIGHT = 0.025
# Where most samples have no photon, it takes this much more weight to spread out those that do.
_LONE_PHOTONS = 5


def families(problem: Problem) -> list[Family]:
    """The potentials and transforms to try, the likeliest first, within the user's wish."""
    wish, channel = problem.request.wish, problem.channel
    # Under blur, pieces take hundreds of iterations to form, so no short trial can judge them.
    tried = [_TEXTURE, _TOTAL_VARIATION] + [_PIECES] * (not problem.is_blurred)
    if wish.weight is not None and wish.delta is not None:
        tried = [_TOTAL_VARIATION]
    elif isinstance(problem, PhotonProblem) and problem.is_blurred:
        tried = [FLUORESCENCE] if problem.is_deep or channel.explicit else [_TEXTURE, FLUORESCENCE]
    elif channel.explicit or problem.request.huber:
        tried = [_TOTAL_VARIATION]
    return list(dict.fromkeys((wish.potential or p, wish.transform or t) for p, t in tried))


def guess(problem: Problem, family: Family, delta: float | None = None) -> Prior:
    """The prior of this family, with this `delta` if one is given."""
    channel, (potential, transform) = problem.channel, family
    sigma = problem.sigma * channel.noise.coarse_power(channel.data.shape) ** 0.4
    # The share of the noise's power that would pass through the blur.
    passed = (
        1.0 if channel.psf is None else float(np.sum((channel.psf / channel.operator.gain) ** 2))
    )

    if potential == "hyperbolic" and isinstance(problem, PhotonProblem) and problem.is_blurred:
        delta = delta or _PHOTON_DELTA * math.sqrt(problem.peak)
        weight = _PHOTON_WEIGHT * math.sqrt(max(delta / 2, 1))
    elif potential == "hyperbolic":
        # A Laplace prior, whose scale is a share of the noise-free data's spread.
        typical = max(0.45 * math.sqrt(max(problem.spread**2 - sigma**2, 0)) + 0.4 * sigma, sigma)
        delta = delta or max(0.02 * problem.spread, 0.1 * sigma)
        weight = 2 * sigma**2 / typical * (1 if problem.is_blurred else (typical / sigma) ** 0.6)
    else:
        # Across a gap, only a potential that is still quadratic carries the image.
        gaps = 1 - channel.seen.size / channel.data.size
        usual = max(_DELTAS[problem.is_blurred] * sigma, 0.1 * problem.spread * gaps)
        delta = delta or usual * (1 if potential == "log" else 3)
        weight = 1.5 * sigma**2 * (delta / sigma) ** 0.5 * max(passed, 1e-3) ** 0.38
        weight *= 2 / (omega_at_zero(potential, delta) * delta**2)
    if isinstance(problem, PhotonProblem) and not problem.is_blurred:
        weight *= 1 + _LONE_PHOTONS / (1 + problem.mean**2)
    if transform == "frame" and sum(n > 1 for n in channel.operator.scene_shape) == 1:
        # The frame of a signal has a quarter as many filters.
        weight *= 4
    periodic = problem.request.boundary == "periodic"
    weight *= _EQUIVALENT[transform]
    return Prior(potential, transform, weight, delta, problem.request.steps, periodic)
