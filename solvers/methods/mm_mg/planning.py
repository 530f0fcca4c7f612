"""Chooses MM-MG's prior: a first guess from the noise and the blur, and then a search.

Except for Huber's threshold, the numbers were set by trial. Those of the first guess are medians of
the best values on photographs, text, stars and cells, blurred and not, at noise from 0.5 % to 20 %.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from solvers.channel import Channel
from solvers.methods.mm_mg.objective import LEAST_NOISE, Objective, PhotonObjective, objective_for
from solvers.methods.mm_mg.photons import run_rounds
from solvers.priors.penalty import EdgePrior, Transform
from solvers.priors.potentials import Potential, omega_at_zero
from solvers.result import Array
from solvers.selection import risk
from solvers.selection.calibration import Calibration
from solvers.selection.evidence import likelier_prior

Family = tuple[Potential, Transform]

Searches = dict[object, tuple[Family, float, list[EdgePrior]]]
"""For each kind of problem: the best family, its weight over the first guess, and the rounds."""

_TEXTURE: Family = ("log", "frame")
_PIECEWISE_FLAT: Family = ("log", "isotropic")
TOTAL_VARIATION: Family = ("hyperbolic", "isotropic")
_FLUORESCENCE: Family = ("hyperbolic", "hessian")

# The weight that smooths about as much as 1 does under `isotropic`.
_EQUIVALENT = {"gradient": 0.8, "isotropic": 1, "hessian": 0.8, "frame": 0.07}
# Delta, in sigmas, for a potential that is not convex: without blur, and with it.
_DELTAS = (0.3, 1.0)
# The curvature beyond which fluorescence has an edge, over the root of the brightest count.
_PHOTON_DELTA = 0.14
_PHOTON_WEIGHT = 0.025
# A photon stack's weight over that of greatest evidence. With their exact noise, stacks of
# filaments, spots and blobs gained 0.2 dB by it on average.
_BEYOND_EVIDENCE = 1.2
# Where most samples have no photon, it takes this much more weight to spread out those that do.
_LONE_PHOTONS = 5
# The threshold, in standard deviations, at which Huber's estimator is 95 % efficient.
_HUBER_SIGMAS = 1.345
# Over a floor, Gaussian noise counts as the photon noise at this share of the objects' mean level.
# It did best on the field trial's cells.
_MATCHED_LEVEL = 0.2


class GivenPrior(NamedTuple):
    """What the user said of one channel's prior. None leaves a value to be chosen."""

    potential: Potential | None
    transform: Transform | None
    weight: float | None
    delta: float | None

    @property
    def is_complete(self) -> bool:
        return self.weight is not None and self.delta is not None


class Choice(NamedTuple):
    """The automatic prior in the user's units.

    For a photon stack, also the priors of the rounds that chose it, and where those rounds led.
    """

    prior: EdgePrior
    rounds: tuple[EdgePrior, ...] = ()
    state: Array | None = None


def huber_delta(objective: Objective) -> float:
    return _HUBER_SIGMAS * max(objective.sigma, objective.spread / 250) * objective.misfit_unit


def light_unit(channel: Channel) -> float:
    """For Gaussian noise over a floor: the gain whose photon noise is as strong in the objects."""
    sigma, light = max(channel.noise.sigma, LEAST_NOISE), channel.seen - channel.noise.offset
    lit = light[light > 5 * sigma]
    level = _MATCHED_LEVEL * (float(lit.mean()) if lit.size else 5 * sigma)
    return sigma**2 / level * channel.data_unit


def choose(
    objective: Objective,
    given: GivenPrior,
    base: EdgePrior,
    huber: bool,
    stop: Callable[[], bool],
    searches: Searches,
) -> Choice:
    """Fill in what `given` leaves open. `base` has the spacing and the boundary.

    `searches` holds what was found for like planes, and gets what is found here.
    """
    channel, rounds, state = objective.channel, list[EdgePrior](), None
    delta = given.delta and objective.working_delta(given.delta)
    guesses = [_guess(objective, base, f, delta) for f in _families(objective, given, huber)]
    best = guesses[0]
    kind = type(objective), channel.variation is None, channel.is_image and channel.psf.shape, given
    if kind in searches:
        family, factor, rounds = searches[kind]
        best = _guess(objective, base, family, delta)
        best = replace(best, weight=best.weight * factor)
    elif isinstance(objective, PhotonObjective) and channel.mixes_planes:
        # These rounds are also the way to the start, so they run even if the weight is known.
        rounds = [_guess(objective, base, _FLUORESCENCE, None)]
        descent = objective.descent(rounds[0], state := objective.first_state())

        def reweigh() -> EdgePrior:
            information = 4 * descent.state[channel.operator.frame] ** 2 / descent.expected
            evidence = information, descent.roughness(), descent.dispersion
            rounds.append(likelier_prior(rounds[-1], channel.blur, *evidence))
            return rounds[-1]

        run_rounds(descent, objective.tol, reweigh, stop)
        factor = _BEYOND_EVIDENCE * rounds.pop().weight / rounds[0].weight
        best = replace(best, weight=best.weight * factor)
    elif (given.weight is None or len(guesses) > 1) and not huber and _risk_is_known(objective):
        ratio = objective.sigma / objective.spread
        best = risk.best_prior(
            channel, lambda crop: objective_for(crop, objective.terms), ratio, guesses, stop
        )
    family = best.potential, best.transform
    searches[kind] = family, best.weight / _guess(objective, base, family, delta).weight, rounds
    weight = best.weight * objective.weight_unit(best.potential)
    prior = replace(best, weight=weight, delta=best.delta * objective.state_unit)
    return Choice(prior, tuple(rounds), state)


def carried(prior: EdgePrior, planned: Objective, actual: Objective) -> EdgePrior:
    """A working prior for the same plane with less noise. It moves as the first guess does."""
    family = prior.potential, prior.transform
    old, new = (_guess(objective, prior, family, None) for objective in (planned, actual))
    weight, delta = prior.weight * new.weight / old.weight, prior.delta * new.delta / old.delta
    return replace(prior, weight=weight, delta=delta)


def _risk_is_known(objective: Objective) -> bool:
    # Stein's estimate does not hold for lone photons, whose noise is far from Gaussian.
    lone = isinstance(objective, PhotonObjective) and objective.mean < 1
    lone = lone and not objective.channel.operator.spreads
    return objective.spread > 0 and not lone and risk.can_estimate(objective.channel)


def _families(objective: Objective, given: GivenPrior, huber: bool) -> list[Family]:
    """The potentials and transforms to try, the likeliest first, within what the user gave."""
    channel, operator = objective.channel, objective.channel.operator
    # Under blur, flat regions take hundreds of iterations to form, too many for a short trial.
    tried = [_TEXTURE, TOTAL_VARIATION] + [_PIECEWISE_FLAT] * (not operator.spreads)
    if given.is_complete:
        tried = [TOTAL_VARIATION]
    elif isinstance(objective, PhotonObjective) and operator.spreads:
        # A signal's few bright samples make its risk too uncertain to choose by. The second
        # family then rang on decays, and cost 24 generated signals 0.7 dB on average.
        tried = [_TEXTURE] * (channel.is_image and not channel.mixes_planes)
        tried += [_FLUORESCENCE] * (not (tried and channel.is_signal))
    elif huber or not channel.is_image:
        tried = [TOTAL_VARIATION]
    return list(dict.fromkeys((given.potential or p, given.transform or t) for p, t in tried))


def _guess(objective: Objective, base: EdgePrior, family: Family, delta: float | None) -> EdgePrior:
    """The prior of this family, with this `delta` if one is given."""
    channel, (potential, transform) = objective.channel, family
    sigma = objective.sigma * channel.noise.coarse_power(channel.data.shape) ** 0.4
    blurred, passed = channel.operator.spreads, channel.operator.noise_passed

    if potential == "hyperbolic" and isinstance(objective, PhotonObjective) and blurred:
        delta = delta or _PHOTON_DELTA * math.sqrt(objective.peak)
        weight = _PHOTON_WEIGHT * math.sqrt(max(delta / 2, 1))
    elif potential == "hyperbolic":
        # A Laplace prior, whose scale is a share of the noise-free data's spread.
        typical = max(0.45 * math.sqrt(max(objective.spread**2 - sigma**2, 0)) + 0.4 * sigma, sigma)
        delta = delta or max(0.02 * objective.spread, 0.1 * sigma)
        weight = 2 * sigma**2 / typical * (1 if blurred else (typical / sigma) ** 0.6)
    else:
        # Across a gap, only a potential that is still quadratic carries the image.
        gaps = 1 - channel.seen.size / channel.data.size
        usual = max(_DELTAS[blurred] * sigma, 0.1 * objective.spread * gaps)
        delta = delta or usual * (1 if potential == "log" else 3)
        weight = 1.5 * sigma**2 * (delta / sigma) ** 0.5 * max(passed, 1e-3) ** 0.38
        weight *= 2 / (omega_at_zero(potential, delta) * delta**2)
    if isinstance(objective, PhotonObjective) and not blurred:
        weight *= 1 + _LONE_PHOTONS / (1 + objective.mean**2)
    if transform == "frame" and sum(n > 1 for n in channel.operator.scene_shape) == 1:
        # The frame of a signal has a quarter as many filters.
        weight *= 4
    weight *= _EQUIVALENT[transform]
    return replace(base, potential=potential, transform=transform, weight=weight, delta=delta)


def suits_joint_colour(calibration: Calibration) -> bool:
    """Whether a channel is linear light under Gaussian noise, with no points and no faults."""
    is_corrected = calibration.faulty.size or "psf_width" in calibration.chosen
    is_curved = not calibration.noise.is_even or calibration.white or calibration.floor is not None
    has_points = calibration.points is not None and calibration.points.size
    return not (is_corrected or is_curved or has_points)
