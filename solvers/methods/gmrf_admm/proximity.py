"""Algorithm 1: the proximity operator of the data term and the prior together."""

# Postponed annotations keep the signature in `help(gmrf_prox)` short.
from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from solvers.arrays import numeric
from solvers.compute.layout import ChannelAxis
from solvers.compute.vectors import add_multiple, copy, dot
from solvers.errors import InputError
from solvers.methods.gmrf_admm.cube import Cube, find_bands
from solvers.methods.gmrf_admm.fit import Fit
from solvers.methods.gmrf_admm.library import read_library
from solvers.methods.gmrf_admm.sylvester import Sylvester
from solvers.optimizers.conjugate_gradient import conjugate_gradient
from solvers.priors.markov import Edges, MarkovPrior, read_stencils, read_weights
from solvers.result import Array


class Proximity:
    """Tracks the minimiser of f(H) + sum_i gamma_i |h_i - centre_i|^2 / 2 as the centre moves.

    Whoever moves the centre adds gamma times the move to `downhill`, and calls `settle`. With
    periodic edges and nothing missing, one Sylvester solve is then exact. Otherwise that solve
    preconditions conjugate gradients, which only have the edges and the gaps to put right.

    Attributes:
        maps: H, with shape (components, planes, rows, columns).
        downhill: The negative gradient there.
    """

    def __init__(self, fit: Fit, prior: MarkovPrior, gamma: Array, dtype: str) -> None:
        self._fit, self._prior, self._dtype = fit, prior, dtype
        self.maps = np.zeros((len(gamma), *fit.grid), dtype)
        self.downhill = fit.downhill(self._flat(self.maps)).astype(dtype).reshape(self.maps.shape)
        self.set_gamma(gamma)

    def set_gamma(self, gamma: Array) -> None:
        """Factorise for another gamma. `downhill` is the caller's to keep right."""
        self.gamma = gamma
        matrix = self._fit.gram + np.diag(gamma)
        self._sylvester = Sylvester(matrix, self._prior.spectrum, self._dtype)

    def recentre(self, centre: Array) -> None:
        """Put the centre anywhere. This also clears the rounding that `downhill` has gathered."""
        downhill = self._fit.downhill(self._flat(self.maps)).reshape(self.maps.shape)
        downhill -= self._prior.gradient(self.maps)
        self.downhill[...] = downhill + self.gamma[:, None, None, None] * (centre - self.maps)

    def start_from_filled_data(self) -> None:
        """Solve as if the fit's guesses for missing samples were data, with the centre at zero."""
        right = (self._fit.mixing.T @ self._fit.coordinates).astype(self._dtype)
        self.maps[...] = self._sylvester.solve(right.reshape(self.maps.shape))
        self.recentre(np.zeros_like(self.maps))

    def settle(self, reduction: float, most: int, interrupt: Callable[[], bool]) -> float:
        """Cut the norm of `downhill` by `reduction` in at most `most` steps, and return it."""
        downhill = self.downhill
        if self._fit.complete and self._prior.circulant:
            add_multiple(self.maps, 1, self._sylvester.solve(downhill))
            downhill.fill(0)
            return 0.0
        target, circulant = reduction**2 * dot(downhill, downhill), np.zeros_like(downhill)

        def apply(direction: Array, memory: float) -> tuple[Array, float]:
            # The periodic curvature along a Sylvester solution is its right-hand side.
            product = copy(downhill, np.empty_like(downhill))
            add_multiple(product, memory, circulant)
            copy(product, circulant)
            self._prior.correct_edges(direction, product)
            self._fit.remove_missing(self._flat(direction), self._flat(product))
            return product, dot(direction, product)

        def stop() -> bool:
            return dot(downhill, downhill) <= target or interrupt()

        conjugate_gradient(apply, self._sylvester.solve, self.maps, downhill, most=most, stop=stop)
        return math.sqrt(dot(downhill, downhill))

    @staticmethod
    def _flat(maps: Array) -> Array:
        return maps.reshape(len(maps), -1)


def gmrf_prox(
    data: ArrayLike,
    *,
    basis: ArrayLike,
    stencils: ArrayLike,
    weight: float | Sequence[float],
    gamma: float,
    boundary: Edges = "periodic",
    channel_axis: ChannelAxis = None,
) -> Callable[[ArrayLike], Array]:
    """Algorithm 1 of the GMRF-ADMM paper, for use in other proximal schemes.

    Args:
        data, basis, stencils, weight, boundary, channel_axis: As for `gmrf_admm`.
        gamma: The weight of the distance from the centre C.

    Returns:
        The function that takes C, shaped like `gmrf_admm`'s result, to the minimiser in float64 of
        |Y - WH|^2 / 2 + sum_i weight_i |h_i - Q_i h_i|^2 / 2 + gamma |H - C|^2 / 2. The systems are
        factorised once, here. With periodic edges and no missing samples a call is one FFT and its
        inverse; otherwise it iterates to convergence.

    Example:
        >>> prox = gmrf_prox([[[3]], [[3]]], basis=[[1], [1]], stencils=[[0]], weight=0, gamma=1)
        >>> prox([[[0.0]]]).round(6).item()
        2.0

    Reference:
        Wei, Chouzenoux, Tourneret and Pesquet, "A fast algorithm based on a Sylvester-like
        equation for LS regression with GMRF prior".
    """
    if not gamma >= 0:
        raise InputError("invalid_parameter", f"Parameter 'gamma' cannot be {gamma}.")
    samples = numeric("data", data)
    cube = Cube(
        samples, None, find_bands(samples.shape, numeric("basis", basis).shape, channel_axis)
    )
    spectra, _ = read_library(basis, cube)
    fit, count = Fit(cube, spectra, None, lambda _: None), spectra.shape[1]
    weight_unit = fit.basis_unit**2
    weights = read_weights(weight, count) / weight_unit
    prior = MarkovPrior(read_stencils(stencils, count), weights, cube.grid, boundary)
    proximity = Proximity(fit, prior, np.full(count, gamma / weight_unit), "float64")
    from_data = proximity.downhill.copy()

    def prox(centre: ArrayLike) -> Array:
        proximity.maps.fill(0)
        offset = gamma / weight_unit / fit.unit * cube.to_grid(np.asarray(centre, float))
        np.add(from_data, offset, out=proximity.downhill)
        proximity.settle(1e-13, 10_000, lambda: False)
        return cube.from_grid(proximity.maps * fit.unit)

    return prox
