"""One channel as a problem to descend on, under Gaussian noise or photon noise."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from solvers.imaging.filling import fill_missing, local_mean
from solvers.imaging.observation import Channel
from solvers.methods.mm_mg.descent import Descent
from solvers.methods.mm_mg.fidelity import Fidelity
from solvers.methods.mm_mg.first_order import FirstOrderPenalty
from solvers.methods.mm_mg.frame import FramePenalty
from solvers.methods.mm_mg.least_squares import LeastSquaresDescent, Objective
from solvers.methods.mm_mg.penalty import Penalty, Prior, Transform
from solvers.methods.mm_mg.photons import Counts, PhotonDescent
from solvers.methods.mm_mg.potentials import omega_at_zero
from solvers.methods.mm_mg.request import Request
from solvers.methods.mm_mg.second_order import SecondOrderPenalty
from solvers.operators.interface import Shape
from solvers.result import Array

# No noise is taken to be below this share of the data's largest value.
_LEAST_NOISE = 1e-5
# The threshold, in standard deviations, at which Huber's estimator is 95 % efficient.
_HUBER_SIGMAS = 1.345
# In photons. With no darkness at all, one stray count would cost without bound.
_LEAST_DARK = 0.01
# In a stack the gradient falls slowly, long after the image has stopped changing.
_DEEP_TOL = 0.35
_PENALTIES: dict[Transform, Callable[[Prior, Shape, str], Penalty]] = {
    "gradient": FirstOrderPenalty,
    "isotropic": FirstOrderPenalty,
    "hessian": SecondOrderPenalty,
    "frame": FramePenalty,
}


class Problem(ABC):
    """What choosing and descending need to know of a channel.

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

    def __init__(self, channel: Channel, request: Request) -> None:
        self.channel, self.request = channel, request

    @abstractmethod
    def first_state(self) -> Array:
        """A first guess from the data."""

    @abstractmethod
    def state_of(self, scene: Array) -> Array:
        """The state for a scene in working units, which may be overwritten."""

    @abstractmethod
    def scene_of(self, state: Array) -> Array:
        """The inverse of `state_of`."""

    @abstractmethod
    def descent(self, prior: Prior, state: Array) -> Descent:
        """A descent that will move `state`."""

    @property
    def is_blurred(self) -> bool:
        return self.channel.psf is not None or self.channel.explicit

    @property
    def is_deep(self) -> bool:
        """Whether the blur mixes planes, so that no small crop can be restored on its own."""
        return self.channel.psf is not None and min(self.channel.psf.shape) > 1

    @property
    def bounds(self) -> tuple[float, float] | None:
        bounds, unit = self.request.bounds, self.channel.scene_unit
        return bounds and (bounds[0] / unit, bounds[1] / unit)


class GaussianProblem(Problem):
    """The paper's problem, whose state is the scene.

    Attributes:
        threshold: Huber's, if the misfit has one.
    """

    tol = 0.01

    def __init__(self, channel: Channel, request: Request) -> None:
        super().__init__(channel, request)
        self.sigma = max(channel.noise.sigma, _LEAST_NOISE)
        self.spread = float(np.std(channel.seen))
        self.state_unit, self.misfit_unit = channel.scene_unit, channel.data_unit
        self.threshold = None
        if request.huber:
            self.threshold = _HUBER_SIGMAS * max(self.sigma, self.spread / 250)
            if request.huber_delta is not None:
                self.threshold = request.huber_delta / channel.data_unit

    def first_state(self) -> Array:
        """The data themselves, filled in and extended; or zero, where they are no image."""
        channel, data = self.channel, self.channel.data
        if not channel.response:
            return np.zeros(channel.operator.scene_shape, data.dtype)
        filled = data if channel.weights is None else fill_missing(data, channel.weights > 0)
        return channel.extend(filled / channel.response)

    def state_of(self, scene: Array) -> Array:
        return scene

    def scene_of(self, state: Array) -> Array:
        return state

    def descent(self, prior: Prior, state: Array) -> Descent:
        channel = self.channel
        objective = Objective(
            channel.operator,
            channel.data,
            Fidelity(channel.data, channel.weights, self.threshold),
            self.request.ridge / channel.operator.gain,
            self.bounds,
            contrast=self.spread * math.sqrt(channel.data.size),
        )
        penalty = penalty_for(prior, state)
        return LeastSquaresDescent(objective, penalty, state, self.request.inner_iter)


class PhotonProblem(Problem):
    """The state is the root of the photons above darkness, whose noise is 1/2 at every level.

    Attributes:
        mean: The photons in an average sample.
    """

    sigma, state_unit, misfit_unit = 0.5, 1.0, 1.0

    def __init__(self, channel: Channel, request: Request) -> None:
        super().__init__(channel, request)
        self.tol = _DEEP_TOL if self.is_deep else 0.03
        noise = channel.noise
        self.dark = max((noise.sigma / noise.gain) ** 2, _LEAST_DARK)
        self._floor = noise.offset / channel.response if channel.response else 0.0
        self._counts = (channel.data - noise.offset) / noise.gain + self.dark
        seen = self._counts if channel.weights is None else self._counts[channel.weights > 0]
        self.peak = max(float(seen.max()) - self.dark, 1)
        self.mean = max(float(seen.mean()) - self.dark, _LEAST_DARK)
        self.spread = float(np.sqrt(np.maximum(seen, 0)).std())

    def first_state(self) -> Array:
        """The root of the smoothed data, kept off zero; or flat, where the data are no image."""
        channel = self.channel
        if channel.response <= 0:
            shape = channel.operator.scene_shape
            return np.full(shape, math.sqrt(self.mean), channel.data.dtype)
        photons = (local_mean(self._counts, channel.weights) - self.dark) / channel.response
        least = 0.1 * min(self.mean, math.sqrt(self.dark + 1))
        return channel.extend(np.sqrt(np.maximum(photons, least)))

    def state_of(self, scene: Array) -> Array:
        photons = (scene - self._floor) / self.channel.noise.gain
        return np.asarray(np.sqrt(np.maximum(photons, 1e-4 * self.mean)))

    def scene_of(self, state: Array) -> Array:
        state *= state
        state *= self.channel.noise.gain
        state += self._floor
        return state

    def descent(self, prior: Prior, state: Array) -> PhotonDescent:
        channel, gain = self.channel, self.channel.noise.gain
        low, high = (
            math.sqrt(max(bound - self._floor, 0) / gain)
            for bound in self.bounds or (self._floor, math.inf)
        )
        data = Counts(channel.operator, self._counts, channel.weights, self.dark, gain, (low, high))
        return PhotonDescent(data, penalty_for(prior, state), state)


def problem_for(channel: Channel, request: Request) -> Problem:
    return (PhotonProblem if channel.noise.gain else GaussianProblem)(channel, request)


def penalty_for(prior: Prior, state: Array) -> Penalty:
    """The implementation of `prior` for states like this one."""
    return _PENALTIES[prior.transform](prior, state.shape, state.dtype.name)


def convex_twin(prior: Prior) -> Prior:
    """A hyperbolic prior with the same curvature at 0, which pulls small edges about as hard."""
    delta = prior.delta / 4
    weight = prior.weight * omega_at_zero(prior.potential, prior.delta) * delta
    return replace(prior, potential="hyperbolic", weight=weight, delta=delta)
