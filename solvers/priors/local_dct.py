"""The penalty on a bank of local cosines: the `frame` transform."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from solvers.compute.jit import inlined, kernel
from solvers.compute.vectors import gram_sums
from solvers.noise.spectrum import Spectrum
from solvers.parallel import blocks, each
from solvers.priors import filter_bank
from solvers.priors.filter_bank import HALO, Filter, FilterBank
from solvers.priors.penalty import EdgePrior
from solvers.priors.potentials import CODES, weigh, weigh_only
from solvers.result import Array, Shape

# For speed only: enough filter responses in a block of rows to pay for waking a thread.
_BLOCK = 1 << 17
# From this many samples, and rows of windows, the estimate of the curvature costs no iterations.
_LARGE, _FEWEST_ROWS = 20_000, 20
# Set by trial: the side of the window, by the number of axes that the scene has.
_SIDES = {0: 1, 1: 7, 2: 5, 3: 3}
# No filter has less than this share of the largest weight. It was set on the wild trial.
_LEAST_SHARE = 0.1


class _Terms(NamedTuple):
    """What the kernels need to know."""

    bank: FilterBank
    code: int
    delta: Any
    stride: int
    weights: Array


class _Scratch(NamedTuple):
    """The rows that one block works in."""

    first: int
    last: int
    rows: Array
    lines: Array
    back: Array
    flat_back: Array
    responses: Array
    padded: Array
    squares: Array
    omega: Array


class LocalDctPenalty:
    """A `Penalty` on the undecimated local DCT.

    It has a weight per filter and sample. Computing them twice beats storing that many. In a large
    scene the curvature is estimated from rows a window apart, which still cover every sample.
    """

    def __init__(self, prior: EdgePrior, shape: Shape, dtype: str) -> None:
        filters = _cosine_filters(tuple(prior.steps_for(shape)))
        bank = filter_bank.compile_bank(filters, shape, prior.periodic, dtype)
        self._weight, self._real = prior.weight, np.dtype(dtype).type
        side = _SIDES[sum(map(bool, prior.steps_for(shape)))]
        stride = side if shape[1] >= _FEWEST_ROWS * side and math.prod(shape) >= _LARGE else 1
        weights = _shares(filters, prior.noise).astype(dtype)
        self._terms = _Terms(bank, CODES[prior.potential], self._real(prior.delta), stride, weights)
        self.is_majorant = stride == 1
        self.floor = prior.floor(float(weights.sum()) * math.prod(shape))

        depth, height, width = shape
        rows = max(_BLOCK // (depth * width * max(len(filters), 1)), 2 * HALO, height // 16)
        self._blocks = [_scratch(part, bank, width) for part in blocks(height, rows, 4)]

    def add_gradient(self, scene: Array, gradient: Array) -> float:
        arguments = scene.reshape(-1), self._real(self._weight / 2), gradient.reshape(-1)

        def run(block: _Scratch) -> float:
            return _add_gradient(self._terms, block, *arguments)

        # A block also writes to its neighbours' rows, so neighbours take turns.
        sums = each(run, self._blocks[::2]) + each(run, self._blocks[1::2])
        return self._weight * sum(sums)

    def curvature(self, scene: Array, u: Array, v: Array) -> Array:
        flat = scene.reshape(-1), u.reshape(-1), v.reshape(-1)
        sums = each(lambda block: _curvature(self._terms, block, *flat), self._blocks)
        uu, uv, vv = np.sum(sums, axis=0)
        return self._weight / 2 * self._terms.stride * np.array([[uu, uv], [uv, vv]])


@functools.lru_cache(maxsize=16)
def _cosine_filters(steps: tuple[float, ...]) -> Sequence[Filter]:
    """The orthonormal DCT of the window round each sample, without its mean.

    Each filter shrinks with the spacing as a derivative in its direction would.
    """
    axes = [axis for axis, step in enumerate(steps) if step]
    cosines = fft.dct(np.eye(_SIDES[len(axes)]), norm="ortho", axis=0)
    filters: list[Filter] = []
    for orders in list(itertools.product(range(len(cosines)), repeat=len(axes)))[1:]:
        taps = dict(zip(axes, cosines[list(orders)].tolist(), strict=True))
        z, y, x = (taps.get(axis, [1.0]) for axis in range(3))
        stretched = [order * steps[axis] for order, axis in zip(orders, axes, strict=True)]
        shrink = math.hypot(*stretched) / math.hypot(*orders)
        filters.append((z, y, [shrink * tap for tap in x]))
    return filters


def _shares(filters: Sequence[Filter], noise: Spectrum) -> Array:
    """The variance of the noise that each filter passes, over that of white noise."""
    if noise.is_white or not filters:
        return np.ones(len(filters))
    frequencies = (np.arange(16) + 0.5) / 32
    power = noise.at([frequencies] * 2)
    shares = []
    for taps in filters:
        y, x = (np.abs(fft.rfft(own, 64)[1::2]) ** 2 for own in taps[1:])
        shares.append(y @ power @ x / (y.sum() * x.sum()))
    return np.maximum(np.divide(shares, max(shares)), _LEAST_SHARE)


def _scratch(part: slice, bank: FilterBank, width: int) -> _Scratch:
    dtype, lines = bank.taps.dtype, bank.line_starts.size
    back = np.zeros((lines, width + 2 * HALO), dtype)
    return _Scratch(
        first=part.start,
        last=part.stop,
        rows=np.zeros(bank.line_taps.shape[1], np.intp),
        lines=np.zeros((3, lines, width + 2 * HALO), dtype),
        back=back,
        flat_back=back.reshape(-1),
        responses=np.zeros((2, width), dtype),
        padded=np.zeros(width + 4 * HALO, dtype),
        squares=np.zeros(width, dtype),
        omega=np.zeros(width, dtype),
    )


@kernel
def _add_gradient(terms: _Terms, work: _Scratch, scene: Array, factor: Any, out: Array) -> float:
    """Add factor V' diag(omega) V scene to `out`, and return the sum of psi - psi(0)."""
    bank, flux, response = terms.bank, work.padded[2 * HALO :], work.responses[0]
    total = 0.0
    for z in range(bank.shape[0]):
        for y in range(work.first, work.last):
            filter_bank.read_lines(bank, scene, z, y, work.rows, work.lines[0])
            for index in range(bank.lines.size):
                _respond_and_square(bank, index, work)
                total += terms.weights[index] * weigh(
                    terms.code, terms.delta, work.squares, work.omega
                )
                own = factor * terms.weights[index]
                for x in range(response.size):
                    flux[x] = own * work.omega[x] * response[x]
                filter_bank.spread(bank, index, work.padded, work.back)
            filter_bank.write_lines(bank, work.flat_back, z, y, work.rows, out)
    return total


@kernel
def _curvature(
    terms: _Terms, work: _Scratch, scene: Array, u: Array, v: Array
) -> tuple[float, float, float]:
    """The products of V u and V v with each other, weighted by omega."""
    bank, stride = terms.bank, terms.stride
    uu = uv = vv = 0.0
    for z in range(bank.shape[0]):
        for y in range(work.first + (z + stride // 2 - work.first) % stride, work.last, stride):
            filter_bank.read_lines(bank, scene, z, y, work.rows, work.lines[0])
            filter_bank.read_lines(bank, u, z, y, work.rows, work.lines[1])
            filter_bank.read_lines(bank, v, z, y, work.rows, work.lines[2])
            for index in range(bank.lines.size):
                _respond_and_square(bank, index, work)
                weigh_only(terms.code, terms.delta, work.squares, work.omega)
                filter_bank.respond(bank, index, work.lines[1], work.responses[0])
                filter_bank.respond(bank, index, work.lines[2], work.responses[1])
                a, b, c = gram_sums(work.responses[0], work.responses[1], work.omega)
                own = terms.weights[index]
                uu, uv, vv = uu + own * a, uv + own * b, vv + own * c
    return uu, uv, vv


@inlined
def _respond_and_square(bank: FilterBank, index: int, work: _Scratch) -> None:
    response, squares = work.responses[0], work.squares
    filter_bank.respond(bank, index, work.lines[0], response)
    for x in range(squares.size):
        squares[x] = response[x] * response[x]
