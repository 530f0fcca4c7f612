"""ADMM with a denoiser in the place of a proximal step (Venkatakrishnan, Bouman and Wohlberg)."""

import math
from collections.abc import Callable

import numpy as np

from solvers.channel import Channel
from solvers.compute.filling import local_mean
from solvers.compute.vectors import dot
from solvers.optimizers.conjugate_gradient import conjugate_gradient
from solvers.result import Array

_GRADIENT_STEPS = 8


def plug_and_play(
    fit: Callable[[Array, Array], Array],
    denoise: Callable[[Array, Array, int], Array | None],
    x: Array,
    rounds: int,
) -> Array:
    """`fit` moves x towards the data and a target, which it may overwrite. `denoise` also gets its
    last result as a pilot and the number of the round, and gives None to end the run."""
    v, u = x, np.zeros_like(x)
    for index in range(rounds):
        x = fit(x, v - u)
        u += x
        if (denoised := denoise(u, v, index)) is None:
            break
        v = denoised
        u -= v
    return v


class DataStep:
    """The fit of one channel's scene to its data.

    Attributes:
        sigma: The root of the noise's mean variance.
        variances: That of the noise at each place of the scene, over sigma squared.
    """

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        variances = channel.noise.variance(local_mean(channel.data, channel.weights))
        variances = np.maximum(variances, max(0.05 * float(np.mean(variances)), 1e-12))
        self.sigma = math.sqrt(
            float(variances.mean()) * channel.noise.coarse_power(channel.data.shape) ** 0.5
        )
        self.variances = channel.extend((variances / variances.mean()).astype(channel.data.dtype))

    def scene_round(self, frame: Array) -> Array:
        """The scene of a first estimate, with the margins that fit the data."""
        scene = self.channel.to_scene(frame)
        outside = np.ones_like(scene)
        outside[self.channel.operator.frame] = 0
        return self.towards(scene, scene, 1e-3, outside)

    def towards(
        self, start: Array, target: Array, rho: Array | float, free: Array | float = 1.0
    ) -> Array:
        """From `start`, lower |Hx - y|^2 + rho |x - target|^2 over the samples that are `free`."""
        channel, operator = self.channel, self.channel.operator
        weights = 1 if channel.weights is None else channel.weights
        weights, image = weights / self.variances[operator.frame], np.empty_like(channel.data)

        def back(residual: Array) -> Array:
            return operator.adjoint(residual * weights, np.empty_like(start)) * free

        def apply(direction: Array, _: float) -> tuple[Array, float]:
            product = back(operator.forward(direction, image)) + rho * direction
            return product, dot(direction, product)

        x = start.copy()
        residual = back(channel.data - operator.forward(x, image)) + rho * (target - x)
        conjugate_gradient(apply, lambda r: r, x, residual, most=_GRADIENT_STEPS)
        return x
