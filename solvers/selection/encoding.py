"""Tests whether a picture was blurred as linear light, and only then encoded as sRGB.

A crop is restored under each of the two models, with the same prior on the encoded scene. The wrong
model can fit the data only by ringing at strong edges, and so ends at the higher cost.
"""

import math
import operator

import numpy as np

from solvers.channel import Channel
from solvers.compute.crops import pick_crop
from solvers.compute.filling import fill_missing
from solvers.compute.vectors import dot, gram
from solvers.optimizers.subspace import Descent, minimise_in_plane
from solvers.parallel import each
from solvers.priors.penalty import EdgePrior
from solvers.priors.transforms import penalty_for
from solvers.result import Array

_CROP, _FEWEST, _ITERATIONS = 112 * 112, 48 * 48, 40
# The test is of a power about half way from linear light to sRGB, with the toe of that curve. The
# full power loses to 1 on some pictures that it suits, since the prior favours the milder curve.
_POWER, _TOE = 1.5, 0.055
# It must lower the cost by this share. Of 13 pictures from Kodak and Set12, none that was blurred
# as it stands came that far, and all that were shaken as light did.
_LEAST_FALL = 0.012


def is_srgb(channel: Channel, white: float) -> bool:
    """`white` is the level of white in working units."""
    return advantage(channel, white) > _LEAST_FALL


def advantage(channel: Channel, white: float) -> float:
    box = pick_crop(channel.data, channel.weights, _CROP, "most_detailed")
    seen = channel.mask[box]
    if seen.sum() < _FEWEST or not channel.operator.response:
        return 0.0
    samples = fill_missing(channel.data[box], seen) / np.float32(white)
    sigma = max(math.sqrt(channel.noise.variance(channel.data[box]).mean()) / white, 1.5 / 255)
    crop = Channel(
        samples, seen.astype(samples.dtype), channel.noise, channel.blur.cropped(seen.shape), 1
    )
    prior = EdgePrior("hyperbolic", "isotropic", 0.25 * sigma, sigma, (1, 1, 1), False)
    linear, encoded = each(operator.call, [_Fit(crop, prior, power).cost for power in (1, _POWER)])
    return 1 - encoded / max(linear, 1e-30)


class _Fit(Descent):
    """Minimises |encode(H decode(x)) - y|^2 + penalty(x), with Gauss-Newton's curvature."""

    def __init__(self, crop: Channel, prior: EdgePrior, power: float) -> None:
        self._crop, self.state = crop, crop.extend(crop.data)
        self.penalty = penalty_for(prior, self.state)
        self._power, self._seen = power, crop.mask.astype(crop.data.dtype)
        self._gradient, self._move = np.zeros((2, *self.state.shape), crop.data.dtype)
        self._last = self.residual = np.zeros_like(crop.data)

    def cost(self) -> float:
        self.run(0, _ITERATIONS, lambda _: False)
        return self.history[-1].cost - self.penalty.floor

    def _decode(self, samples: Array) -> Array:
        return np.maximum(samples + _TOE, _TOE / 4) ** self._power

    def _slope(self, samples: Array) -> Array:
        return self._power * np.maximum(samples + _TOE, _TOE / 4) ** (self._power - 1)

    def _blur(self, scene: Array) -> Array:
        return self._crop.operator.forward(scene, np.empty_like(self._crop.data))

    def _evaluate(self) -> tuple[float, float]:
        image = np.maximum(self._blur(self._decode(self.state)), 1e-6) ** (1 / self._power) - _TOE
        self.residual = (image - self._crop.data) * self._seen
        self._inner, self._outer = self._slope(self.state), self._seen / self._slope(image)
        self._crop.operator.adjoint(self.residual * self._outer, self._gradient)
        self._gradient *= self._inner
        return dot(self.residual, self.residual) + self.penalty.add_gradient(
            self.state, self._gradient
        ), 1.0

    def _step_sizes(self) -> Array:
        along = self._blur(self._gradient * self._inner) * self._outer
        curvature = gram(along, (self.residual - self._last) * self._move.any())
        curvature += self.penalty.curvature(self.state, self._gradient, self._move)
        return minimise_in_plane(curvature, gram(self._gradient, self._move)[0])

    def _advance(self, sizes: Array) -> bool:
        a, b = sizes.tolist()
        self._move, self._last = a * self._gradient + b * self._move, self.residual
        self.state += self._move
        return True

    def _retreat(self) -> None:
        self.state -= self._move
        self._move.fill(0)
