"""Chooses how to code, and learns the dictionary."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from solvers.arrays import PlainArray
from solvers.channel import Channel
from solvers.methods.mocod.arguments import MocodArguments
from solvers.methods.mocod.coding import Coder, Rule
from solvers.methods.mocod.dictionary import Incoherence, normalised
from solvers.methods.mocod.learning import Learning, LearningStep, head_start
from solvers.methods.mocod.signal_noise import signal_noise
from solvers.methods.mocod.sources import Scaling, Signals, Source
from solvers.priors.coefficients import CoefficientPrior, fit_moments
from solvers.progress import Monitor
from solvers.result import Array
from solvers.stages import Plan

# These were all set by trial, the first in denoising Set12. OMP leaves a patch this multiple of the
# noise, since less would mean fitting it.
_NOISE_LEFT = 1.15
# The correlation that an atom needs to enter a code, in sigmas; and in the head start, as a share
# of the signals' norm.
_THRESHOLD, _GENTLE = 3.0, 0.1
# With a given sigma, the threshold is at least this many sigmas. A few large coefficients, such as
# patches' means, would otherwise put it far below the noise, and every code would be dense.
_LEAST_THRESHOLD = 1.5
# Eta as a multiple of zeta, from a trial on image patches.
_ETA = 50.0
# Under a blur, rho is this multiple of sigma over the data's spread. It was set on crops of three
# of Set12's pictures, under camera shake and Gaussian blur with noise from 1 to 20.
_RHO = 0.55


@dataclass(frozen=True, kw_only=True)
class MocodPlan(Plan):
    """The dictionary, with atoms as rows, is part of the plan; so is how learning it went."""

    scaling: Scaling
    rule: Rule
    atoms: PlainArray
    history: PlainArray
    stop_reason: str

    @property
    def calibrations(self) -> Sequence[Any]:
        return [calibration for calibration, _, _ in self.scaling.channels]


def make_plan(
    source: Source, given: MocodArguments, atoms: Array | None, count: int, monitor: Monitor
) -> MocodPlan:
    """`atoms` are the user's, if any, and `count` is how many there are to be."""
    rng, (scaling, chosen) = np.random.default_rng(given.seed), source.scale(given.strength)
    choices, sample = _Choices(given, chosen), source.sample(scaling, rng)
    choices.settle("atoms", count)
    atoms = source.first_atoms(sample, count, rng) if atoms is None else atoms
    pilot = _pilot_codes(sample, atoms)
    if given.learn:
        zeta, area = source.zeta * source.energy(sample), scaling.unit**2
        zeta, eta = choices.settle("zeta", zeta, area), choices.settle("eta", _ETA * zeta, area)
        terms = Incoherence(zeta, eta)
        if isinstance(source, Signals) and given.dictionary is None:
            beta = fit_moments(pilot)[1]
            gentle = Rule(CoefficientPrior("mol", 2 * _GENTLE * beta, beta, 1), 2, 0.0, count)
            starting = partial(monitor.report, "starting", 0)
            atoms = head_start(sample, atoms, gentle, terms, given.max_iter, starting, source.gaps)
    rule = _rule(source, choices, scaling.unit, pilot, sample, atoms)

    history, reason = list[LearningStep](), "coded"
    if given.learn:
        learning = Learning(sample, atoms, rule, terms, source.gaps)
        history, tol = learning.history, source.tol if given.tol is None else given.tol

        def interrupt() -> bool:
            done = len(history)
            return monitor.report("learning", done, source.learning_share * done / (done + 10))

        reason = learning.run(tol, given.max_iter, interrupt)
        atoms = normalised(learning.atoms)
    table = _table(history, rule.prior, scaling.unit, count * len(sample))
    return MocodPlan(
        chosen=chosen, scaling=scaling, rule=rule, atoms=atoms, history=table, stop_reason=reason
    )


def first_rho(channel: Channel) -> float:
    seen = channel.seen[:: channel.seen.size >> 18 | 1]
    variance = (
        np.mean(channel.noise.variance(seen))
        * channel.noise.coarse_power(channel.data.shape) ** 0.5
    )
    return _RHO / max(float(seen.std()) / math.sqrt(max(variance, 1e-12)), 1)


@dataclass(frozen=True)
class _Choices:
    given: MocodArguments
    chosen: dict[str, Any]

    def settle(self, name: str, automatic: float, unit: float = 1) -> float:
        """The user's value or else the automatic one, in working units.

        Going through the user's units makes a run and its repetition the same to the last bit.
        """
        value = getattr(self.given, name)
        if value is None:
            value = self.chosen[name] = automatic * unit
        return float(value / unit)


def _rule(
    source: Source, choices: _Choices, unit: float, pilot: Array, sample: Array, atoms: Array
) -> Rule:
    """How to code, from the coefficients of a pilot fit."""
    given = choices.given
    limited = given.max_nonzeros is not None
    kappa, beta = fit_moments(pilot, given.kappa)
    kappa = choices.settle("kappa", kappa)
    if not isinstance(source, Signals):
        beta = choices.settle("beta", (kappa + 1) / _THRESHOLD, unit)
        sigma, residual, greedy = 1.0, _NOISE_LEFT, given.coder != "reweighted"
    else:
        greedy, noise = given.coder == "omp" or (given.coder is None and limited), 0.0
        if isinstance(given.sigma, float) and given.sigma:
            beta = min(beta, given.sigma / unit * (kappa + 1) / _LEAST_THRESHOLD)
        # With a sparsity to aim for and no noise level, OMP goes on until it has that many.
        elif given.sigma is None and not (greedy and limited):
            noise = signal_noise(sample, source.gaps, atoms)
            beta = noise * (kappa + 1) / _THRESHOLD
        beta = choices.settle("beta", beta, unit)
        sigma = residual = choices.settle("sigma", noise * math.sqrt(given.strength), unit)
    prior = CoefficientPrior(given.prior, 2 * sigma**2 * (kappa + 1), beta, given.p)
    passes = 0 if greedy else 1 if given.prior == "laplace" else given.reweightings
    return Rule(prior, passes, source.length * residual**2, given.max_nonzeros or len(atoms))


def _pilot_codes(signals: Array, atoms: Array) -> Array:
    """The non-zero coefficients of a close fit to some of the signals."""
    rule = Rule(CoefficientPrior("laplace", 0, 1, 1), 0, 0.0, max(signals.shape[1] // 4, 1))
    return Coder(atoms, rule, signals.dtype).code(signals[:: len(signals) // 500 | 1]).data


def _table(
    history: list[LearningStep], prior: CoefficientPrior, unit: float, coefficients: int
) -> Array:
    """The history in the user's units, with the constant that the paper's penalty has at zero."""
    table = np.array(history, float).reshape(-1, len(LearningStep._fields)) * [1, unit**2, unit, 1]
    if prior.kind == "mol":
        table[:, 1] += prior.tau * unit**2 * coefficients * math.log(prior.beta * unit)
    return table
