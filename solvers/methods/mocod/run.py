"""One run: chooses what was left open, learns the dictionary, and restores with it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from solvers.methods.mocod.coding import Coder, Rule
from solvers.methods.mocod.dictionary import Incoherence, coherence, normalised
from solvers.methods.mocod.learning import Learning, Step, head_start
from solvers.methods.mocod.priors import Kind, Prior, fit_moments
from solvers.methods.mocod.sources import Images, Signals, Source
from solvers.progress import Monitor
from solvers.result import Array, Result, iteration_limit

# OMP leaves a patch this multiple of the noise, since less would mean fitting it.
_NOISE_GAIN = 1.15
# The correlation that an atom needs to enter a code: in sigmas for an image; for signals of unknown
# noise, as a share of their norm.
_IMAGE_THRESHOLD = 3.0
_SIGNAL_THRESHOLD = 0.1
# Eta as a multiple of zeta.
_ETA = 50.0


@dataclass(frozen=True)
class Request:
    """What the user asked for.

    Attributes:
        dictionary: Atoms as rows.
        count: The number of atoms.
        given: The parameters that can be chosen, in the user's units; None for those left open.
    """

    dictionary: Array | None
    count: int
    given: Mapping[str, Any]
    strength: float
    learn: bool
    coder: Literal["reweighted", "omp"] | None
    max_nonzeros: int | None
    prior: Kind
    p: float
    reweightings: int
    seed: int
    max_iter: int
    tol: float | None


def learn_and_restore(source: Source, request: Request, monitor: Monitor) -> Result:
    rng = np.random.default_rng(request.seed)
    choices = _Choices(request.given, source.prepare(request.strength))
    choices.settle("atoms", request.count)
    sample, atoms = source.sample(rng), request.dictionary
    if atoms is None:
        atoms = source.first_atoms(request.count, rng)
    rule = _rule(source, request, choices, _pilot_codes(sample, atoms))

    history, reason = list[Step](), "coded"
    if request.learn:
        zeta, area = source.zeta * float(np.sum(sample**2, dtype=float)), source.unit**2
        terms = Incoherence(
            choices.settle("zeta", zeta, area), choices.settle("eta", _ETA * zeta, area)
        )
        if isinstance(source, Signals) and not rule.passes and request.dictionary is None:
            beta = rule.prior.beta
            gentle = Rule(Prior("mol", 2 * _SIGNAL_THRESHOLD * beta, beta, 1), 2, 0.0, len(atoms))
            atoms = head_start(sample, atoms, gentle, terms, lambda: monitor.report("starting", 0))
        learning = Learning(sample, atoms, rule, terms)
        history = learning.history
        reason = learning.run(
            source.tol if request.tol is None else request.tol,
            request.max_iter,
            lambda: monitor.report(
                "learning", n := len(history), source.learning_share * n / (n + 10)
            ),
        )
        atoms = normalised(learning.atoms)
    outputs = source.restore(
        atoms, rule, lambda done: monitor.report("restoring", len(history), 0.3 + 0.7 * done)
    )

    reason = "callback" if monitor.stopped else reason
    outputs["dictionary"] = atoms.T.astype(source.dtype, order="C")
    outputs["history"] = _table(history, rule.prior, source.unit, len(atoms) * len(sample))
    return Result(
        outputs=outputs,
        columns={"history": Step._fields},
        converged=reason in ("tolerance", "coded"),
        stop_reason=reason,
        iterations=len(history),
        chosen=choices.chosen,
        metrics={**coherence(atoms), "missing_samples": source.missing_samples},
        warnings=(iteration_limit(request.max_iter),) if reason == "max_iter" else (),
    )


@dataclass(frozen=True)
class _Choices:
    given: Mapping[str, Any]
    chosen: dict[str, Any]

    def settle(self, name: str, automatic: float, unit: float = 1) -> float:
        """The user's value or else the automatic one, in working units.

        Going through the user's units makes a run and its repetition the same to the last bit.
        """
        value = self.given[name]
        if value is None:
            value = self.chosen[name] = automatic * unit
        return float(value / unit)


def _rule(source: Source, request: Request, choices: _Choices, pilot: Array) -> Rule:
    """How to code, from the coefficients of a pilot fit."""
    limited = request.max_nonzeros is not None
    kappa, beta = fit_moments(pilot, request.given["kappa"])
    kappa = choices.settle("kappa", kappa)
    if isinstance(source, Images):
        beta = choices.settle("beta", (kappa + 1) / _IMAGE_THRESHOLD, source.unit)
        sigma, residual, greedy = 1.0, _NOISE_GAIN, request.coder != "reweighted"
    else:
        beta = choices.settle("beta", beta, source.unit)
        sigma = math.sqrt(request.strength * _SIGNAL_THRESHOLD * beta / (kappa + 1))
        greedy = request.coder == "omp" or (request.coder is None and limited)
        # With a sparsity to aim for and no noise level, OMP goes on until it has that many.
        sigma = residual = choices.settle(
            "sigma", 0.0 if greedy and limited else sigma, source.unit
        )
    prior = Prior(request.prior, 2 * sigma**2 * (kappa + 1), beta, request.p)
    passes = 0 if greedy else 1 if request.prior == "laplace" else request.reweightings
    return Rule(prior, passes, source.length * residual**2, request.max_nonzeros or request.count)


def _pilot_codes(signals: Array, atoms: Array) -> Array:
    """The non-zero coefficients of a close fit to some of the signals."""
    rule = Rule(Prior("laplace", 0, 1, 1), 0, 0.0, max(signals.shape[1] // 4, 1))
    return Coder(atoms, rule, signals.dtype).code(signals[:: len(signals) // 500 | 1]).data


def _table(history: list[Step], prior: Prior, unit: float, coefficients: int) -> Array:
    """The history in the user's units, with the constant that the paper's penalty has at zero."""
    table = np.array(history, float).reshape(-1, len(Step._fields)) * [1, unit**2, unit, 1]
    if prior.kind == "mol":
        table[:, 1] += prior.tau * unit**2 * coefficients * math.log(prior.beta * unit)
    return table
