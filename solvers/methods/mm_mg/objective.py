"""One channel's objective, under Gaussian noise or photon noise."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from solvers.channel import Channel
from solvers.compute.filling import fill_missing, local_mean
from solvers.methods.mm_mg.least_squares import LeastSquares, LeastSquaresDescent
from solvers.methods.mm_mg.photons import Counts, PhotonDescent
from solvers.methods.mm_mg.preconditioner import preconditioner
from solvers.noise.likelihoods import GaussianLikelihood, PoissonLikelihood, UniformLikelihood
from solvers.operators.interface import Operator
from solvers.optimizers.subspace import Descent
from solvers.priors.penalty import EdgePrior
from solvers.priors.potentials import Potential, degree
from solvers.priors.transforms import penalty_for
from solvers.result import Array

# A safeguard: no noise is taken to be below this share of the data's largest value.
LEAST_NOISE = 1e-5
# A safeguard, in photons. With no darkness at all, one stray count would cost without bound.
_LEAST_DARK = 0.01
# Set by trial, like the other tolerances. A stack's gradient falls long after its image settles.
_STACK_TOL = 0.35
# Keeps the square of delta, and its inverse, within the range of float32.
_LEAST_DELTA, _MOST_DELTA = 1e-12, 1e12

# Over a floor the brightest objects dominate the gradient, and faint ones need this share of that
# tolerance to come out.
_FLOOR_TOL = 0.5


@dataclass(frozen=True)
class Terms:
    """What the objective holds besides the data and the prior, in the user's units."""

    huber_delta: float | None
    ridge: float
    bounds: tuple[float, float] | None
    inner_iter: int
    light_unit: float | None = None


class Objective(ABC):
    """What planning and descending need to know of a channel.

    Attributes:
        sigma: The noise's standard deviation, in the units of a descent's state.
        spread: That of the data, likewise.
        state_unit: What 1 in the state is worth in the user's `delta`.
        misfit_unit: What 1 in the residual is worth in the root of the user's cost.
        tol: The default tolerance.
    """

    sigma: float
    spread: float
    state_unit: float
    misfit_unit: float
    tol: float

    def __init__(self, channel: Channel, terms: Terms) -> None:
        self.channel, self.terms, unit = channel, terms, channel.scene_unit
        self._bounds = terms.bounds and (terms.bounds[0] / unit, terms.bounds[1] / unit)

    @abstractmethod
    def first_state(self) -> Array:
        """A first guess from the data."""

    @abstractmethod
    def descent(self, prior: EdgePrior, state: Array) -> Descent:
        """A descent that will move `state`."""

    def state_of(self, scene: Array) -> Array:
        """The state for a scene in working units, which may be overwritten."""
        return scene

    def scene_of(self, state: Array) -> Array:
        """The inverse of `state_of`."""
        return state

    def working_delta(self, delta: float) -> float:
        """The user's `delta` in the units of the state."""
        return min(max(delta / self.state_unit, _LEAST_DELTA), _MOST_DELTA)

    def weight_unit(self, potential: Potential) -> float:
        """What a working weight of 1 is worth to the user."""
        return self.misfit_unit * (self.misfit_unit / self.state_unit ** degree(potential))

    def _preconditioner(self, prior: EdgePrior, ridge: float = 0.0) -> Operator | None:
        """A signal is cheap to iterate on, and its few edges form long after its cost settles."""
        channel = self.channel
        if self._bounds or channel.is_signal or not channel.is_blurred:
            return None
        return preconditioner(channel.blur, prior, ridge, channel.data.dtype.name)


class GaussianObjective(Objective):
    """The paper's objective, whose state is the scene."""

    tol = 0.01

    def __init__(self, channel: Channel, terms: Terms) -> None:
        super().__init__(channel, terms)
        self.sigma = max(channel.noise.sigma, LEAST_NOISE)
        self.spread = float(np.std(channel.seen))
        self.state_unit, self.misfit_unit = channel.scene_unit, channel.data_unit

    def first_state(self) -> Array:
        """The data themselves, filled in and extended; or zero, where they are no image."""
        channel, data = self.channel, self.channel.data
        if not channel.operator.response:
            return np.zeros(channel.operator.scene_shape, data.dtype)
        filled = data if channel.weights is None else fill_missing(data, channel.weights > 0)
        return channel.extend(filled / channel.operator.response)

    def descent(self, prior: EdgePrior, state: Array) -> Descent:
        channel, terms, data = self.channel, self.terms, self.channel.data
        threshold = terms.huber_delta and terms.huber_delta / channel.data_unit
        likelihood = GaussianLikelihood(data, channel.weights, threshold)
        ridge = terms.ridge / channel.operator.norm
        contrast = self.spread * math.sqrt(data.size)
        fit = LeastSquares(channel.operator, data, likelihood, ridge, self._bounds, contrast)
        inverse = self._preconditioner(prior, ridge)
        return LeastSquaresDescent(fit, penalty_for(prior, state), state, terms.inner_iter, inverse)


class PhotonObjective(Objective):
    """The state is the root of the photons above darkness, whose noise is 1/2 at every level.

    Attributes:
        mean: The photons in an average sample.
    """

    sigma, state_unit, misfit_unit = 0.5, 1.0, 1.0

    def __init__(self, channel: Channel, terms: Terms) -> None:
        super().__init__(channel, terms)
        noise, response = channel.noise, channel.operator.response
        self.tol = _STACK_TOL if channel.mixes_planes else 0.03
        self.tol *= 1 if channel.variation is None else _FLOOR_TOL
        self._gain = gain = noise.gain or (terms.light_unit or 1) / channel.data_unit
        self.dark = max((noise.sigma / gain) ** 2, _LEAST_DARK)
        self._floor = noise.offset / response if response else 0.0
        self._haze = 0.0 if channel.haze is None else channel.haze / gain
        self._counts = (channel.data - noise.offset) / gain + self.dark
        seen = self._counts if channel.weights is None else self._counts[channel.weights > 0]
        self.peak = max(float(seen.max()) - self.dark, 1)
        self.mean = max(float(seen.mean()) - self.dark, _LEAST_DARK)
        self.spread = float(np.sqrt(np.maximum(seen, 0)).std())

    def first_state(self) -> Array:
        """The root of the smoothed data, kept off zero; or flat, where the data are no image."""
        channel, response = self.channel, self.channel.operator.response
        if response <= 0:
            return np.full(channel.operator.scene_shape, math.sqrt(self.mean), channel.data.dtype)
        photons = (local_mean(self._counts, channel.weights) - self.dark - self._haze) / response
        least = 0.1 * min(self.mean, math.sqrt(self.dark + 1))
        return channel.extend(np.sqrt(np.maximum(photons, least)))

    def state_of(self, scene: Array) -> Array:
        photons = (scene - self._floor) / self._gain
        return np.asarray(np.sqrt(np.maximum(photons, 1e-4 * self.mean)))

    def scene_of(self, state: Array) -> Array:
        state *= state
        state *= self._gain
        state += self._floor
        return state

    def descent(self, prior: EdgePrior, state: Array) -> PhotonDescent:
        channel, gain = self.channel, self._gain
        bounds = self._bounds or (self._floor, math.inf)
        low, high = (math.sqrt(max(bound - self._floor, 0) / gain) for bound in bounds)
        likelihood: PoissonLikelihood | UniformLikelihood = PoissonLikelihood(
            self._counts, channel.weights
        )
        if not channel.noise.gain:
            likelihood = UniformLikelihood(self._counts, channel.weights, self.dark)
        counts = Counts(channel.operator, likelihood, self.dark + self._haze, gain, (low, high))
        # In light that fills the frame, the misfit's curvature in the root is 4 H'H.
        is_lit = channel.variation is None and not channel.mixes_planes
        inverse = self._preconditioner(replace(prior, weight=prior.weight / 4)) if is_lit else None
        return PhotonDescent(counts, penalty_for(prior, state), state, inverse)


def objective_for(channel: Channel, terms: Terms) -> Objective:
    return (
        PhotonObjective
        if channel.noise.gain or channel.variation is not None
        else GaussianObjective
    )(channel.evened(), terms)
