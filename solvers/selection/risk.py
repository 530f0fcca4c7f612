"""Chooses a prior by Stein's unbiased risk estimate, on a crop.

The risk is |G (H x - H truth)|^2, where G is a regularised inverse of the blur. Without G it would
hardly see the frequencies that deblurring is about. Up to a constant, its estimate is

    |G r|^2 + 2 <G n, G (r' - r)> / epsilon

where r is the residual, and r' that after adding epsilon n, a draw of the noise, to the data
(Ramani, Blu and Unser, IEEE Trans. Image Processing, 2008). The constants were set by trial.
"""

import functools
import math
import operator
import queue
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import fft

from solvers.channel import Channel
from solvers.compute.crops import crop_shape, pick_crop
from solvers.compute.filling import local_mean
from solvers.operators import spectra
from solvers.optimizers.subspace import Descent, DescentStep
from solvers.parallel import each
from solvers.priors.penalty import EdgePrior
from solvers.result import Array

# With fewer samples seen, or a smaller share of them, the first guess is better than the estimate.
# The guess is poorer for a signal, and over a floor, where it can be thirty times too weak.
_FEWEST, _FEWEST_IF_UNUSUAL, _LEAST_SEEN = 2500, 250, 0.7
_CROP = 160 * 160
_EPSILON = 0.2
# Under a blur too small a weight costs far more than too large a one, so measured noise counts as
# this many times itself: if white, and if correlated. The scene hides some of the latter, which
# read up to that factor too low in the wild trial.
_CAUTION = (1.04, 1.25)
# The search multiplies the weight by this, at most this many times, in each direction.
_STEP, _MOST_STEPS = 1.8, 5
_TOL, _COLD_ITER, _WARM_ITER = 0.02, 40, 20
# With a preconditioner, this share of those iterations chose as well on Set12 and in the trials.
_PRECONDITIONED = 0.4
# Another family must lower the risk by this share of its part from noise, or it may be luck.
_LEAST_ADVANTAGE = 0.05
# G is damped this much by the noise: far less than Wiener's filter for a photograph (about 6),
# since stars and text have much finer detail.
_SMOOTHNESS = 0.25


class Restoration(Protocol):
    """A channel that can be restored under any prior."""

    def first_state(self) -> Array: ...

    def descent(self, prior: EdgePrior, state: Array) -> Descent: ...


def can_estimate(channel: Channel) -> bool:
    """Whether a crop of this channel can be solved cheaply, and says enough."""
    operator, seen = channel.operator, channel.seen.size
    is_unusual = channel.is_signal or channel.variation is not None
    fewest = _FEWEST_IF_UNUSUAL if is_unusual else _FEWEST
    enough = max(fewest, _LEAST_SEEN * channel.data.size)
    # The estimate is only as good as the noise model: what that leaves out, it takes for signal.
    # And it is known only where there are data, while gaps are what matters in inpainting.
    if not operator.response or channel.noise.is_rough or seen < enough:
        return False
    scene = math.prod(crop_shape(channel.data.shape, _CROP) + channel.psf.shape - 1)
    return bool(scene <= (3 if channel.mixes_planes else 5) * _CROP)


def best_prior(
    channel: Channel,
    restoration: Callable[[Channel], Restoration],
    noise_to_signal: float,
    guesses: Sequence[EdgePrior],
    stop: Callable[[], bool],
) -> EdgePrior:
    """Tune the weight of each guess, and return the one of least risk."""
    trial = _Trial(channel, restoration, noise_to_signal, stop)
    best, least = trial.tune(guesses[0])
    for guess in guesses[1:]:
        prior, risk = trial.tune(guess, give_up=least.total)
        if risk.total < least.total - _LEAST_ADVANTAGE * abs(risk.noise):
            best, least = prior, risk
    return best


class _Risk(NamedTuple):
    """The estimate, and the part of it that comes from following the noise."""

    total: float
    noise: float


class _Trial:
    """A crop, and its twin with a little more noise."""

    def __init__(
        self,
        whole: Channel,
        restoration: Callable[[Channel], Restoration],
        noise_to_signal: float,
        stop: Callable[[], bool],
    ) -> None:
        self._stop, box = stop, pick_crop(whole.data, whole.weights, _CROP, "typical")
        crop = whole.cropped(box)
        data, weights = crop.data, crop.weights
        self._is_whole = data.shape == whole.data.shape

        self._seen = np.ones_like(data) if weights is None else np.sqrt(weights)
        level = local_mean(data, weights) if whole.noise.gain else data
        noise = whole.noise.spectrum.draw(data.shape, np.random.default_rng(0))
        noise = noise * np.sqrt(whole.noise.variance(level))
        if whole.is_blurred and "sigma" in whole.chosen:
            # Over a floor, caution would cost faint points their flux.
            white = _CAUTION[0] if whole.variation is None else 1
            noise *= white if whole.noise.spectrum.is_white else _CAUTION[1]
        noise = np.divide(noise, self._seen, out=np.zeros_like(data), where=self._seen > 0)

        self._twins = [restoration(replace(crop, data=y)) for y in (data, data + _EPSILON * noise)]
        self._inverse = _inverse_blur(crop, noise_to_signal) if whole.is_blurred else None
        self._noise = self._sharpen(noise)

    def tune(self, guess: EdgePrior, give_up: float = math.inf) -> tuple[EdgePrior, _Risk]:
        """The best weight for `guess`, and its risk. One far above `give_up` is not tuned."""
        # Where flat regions form depends on the start, so each weight has to start afresh.
        # Other priors share a start, and go equally far from it so that none is favoured.
        afresh = guess.potential != "hyperbolic" and guess.transform != "frame"
        start, first = self._solve(guess)
        if first.total - abs(first.noise) > give_up:
            return guess, first

        @functools.cache
        def risk(step: int) -> _Risk:
            prior = replace(guess, weight=guess.weight * _STEP**step)
            if afresh:
                return self._solve(prior)[1] if step else first
            return self._descend(prior, [state.copy() for state in start], _WARM_ITER)

        best, side = 0, 1 if risk(1) < risk(0) else -1
        while risk(best + side) < risk(best) and abs(best) < _MOST_STEPS:
            best += side
        if best == -_MOST_STEPS and self._inverse is not None:
            # No blur is undone without amplifying noise, so there is more of it than was thought.
            return guess, risk(0)
        before, here, after = (risk(best + step).total for step in (-1, 0, 1))
        bend = before - 2 * here + after
        vertex = min(max((before - after) / (2 * bend), -0.5), 0.5) if bend > 0 else 0.0
        # Rounded, so that the last bits of the data do not show in the choice.
        weight = guess.weight * _STEP ** (best + round(vertex * 4) / 4)
        return replace(guess, weight=weight), risk(best)

    def _solve(self, prior: EdgePrior) -> tuple[list[Array], _Risk]:
        states = [twin.first_state() for twin in self._twins]
        if prior.potential != "hyperbolic":
            self._descend(prior.convex_twin(), states, _WARM_ITER)
        return states, self._descend(prior, states, _COLD_ITER)

    def _descend(self, prior: EdgePrior, states: Sequence[Array], iterations: int) -> _Risk:
        prior = replace(prior, periodic=prior.periodic and self._is_whole)
        plain, shaken = (t.descent(prior, s) for t, s in zip(self._twins, states, strict=True))
        share = _PRECONDITIONED if plain.preconditioner else 1
        self._run_in_step(plain, shaken, round(share * iterations))
        residual = self._sharpen(plain.residual)
        response = (self._sharpen(shaken.residual) - residual) / _EPSILON + self._noise
        variance = float(np.sum(self._noise * response, dtype=float))
        return _Risk(float(np.sum(residual**2, dtype=float)) + 2 * variance, variance)

    def _run_in_step(self, plain: Descent, shaken: Descent, iterations: int) -> None:
        """Take equally many steps, since a step more would count as a response to the noise."""
        verdicts = queue.SimpleQueue[bool]()

        def judge(_: DescentStep) -> bool:
            verdicts.put(stop := self._stop())
            return stop

        def lead() -> None:
            try:
                plain.run(_TOL, iterations, judge, may_settle=True)
            finally:
                verdicts.put(True)

        each(operator.call, [lead, lambda: shaken.run(0, iterations, lambda _: verdicts.get())])

    def _sharpen(self, residual: Array) -> Array:
        residual = residual * self._seen
        if self._inverse is None:
            return residual
        return np.asarray(fft.irfftn(fft.rfftn(residual) * self._inverse, residual.shape))


def _inverse_blur(channel: Channel, noise_to_signal: float) -> Array:
    """The size of Wiener's filter, for a scene whose differences are white."""
    otf = channel.operator.otf(channel.data.shape)
    damping = _SMOOTHNESS * noise_to_signal**2 * spectra.roughness(channel.data.shape)
    return np.asarray(otf / (otf**2 + damping + 1e-12))
