"""The dictionary: its first guess, its update (14), and its coherence. Atoms are rows here."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from solvers.result import Array, Shape

# A safeguard bounds how often a step is halved.
_DAMPINGS = [2.0**-halvings for halvings in range(12)]


@dataclass(frozen=True)
class Incoherence:
    """The terms zeta |D'D - I|^2 + eta sum_k (|d_k|^2 - 1)^2."""

    zeta: float
    eta: float

    def value(self, atoms: Array) -> float:
        norms, frame = np.sum(atoms**2, axis=1), atoms.T @ atoms
        spread = np.sum(frame**2) - 2 * norms.sum() + len(atoms)
        return float(self.zeta * spread + self.eta * np.sum((norms - 1) ** 2))

    def update(self, atoms: Array, usage: Array, target: Array) -> Array:
        """A step of equation (14), where `usage` is AA' and `target` is AX'.

        The step points downhill but can overshoot, so it is damped until the cost falls.
        """

        def cost(trial: Array) -> float:
            return _misfit(trial, usage, target) + self.value(trial)

        gram = atoms @ atoms.T
        system = usage + 2 * self.zeta * gram + 2 * self.eta * np.diag(gram.diagonal())
        downhill = target + 2 * (self.zeta + self.eta) * atoms - system @ atoms
        # Leaves an atom that nothing uses where it is.
        system += (1e-12 * system.trace() or 1.0) * np.eye(len(atoms))
        step, before = np.linalg.solve(system, downhill), cost(atoms)
        trials = (atoms + damping * step for damping in _DAMPINGS)
        return next((trial for trial in trials if cost(trial) < before), atoms)


def update_unit_atoms(atoms: Array, usage: Array, target: Array) -> Array:
    """MOD, with atoms scaled to norm 1. Left free, they would grow in order to shrink the codes.

    If the scaled least-squares atoms fit worse, a damped step along the unit spheres is taken.
    """
    cost = functools.partial(_misfit, usage=usage, target=target)
    before, plain = cost(atoms), normalised(Incoherence(0, 0).update(atoms, usage, target))
    if cost(plain) < before:
        return plain
    downhill = target - usage @ atoms
    outward = np.sum(downhill * atoms, axis=1)
    system = usage + np.diag(outward.clip(0) + (1e-12 * usage.trace() or 1.0))
    step = np.linalg.solve(system, downhill - outward[:, None] * atoms)
    trials = (normalised(atoms + damping * step) for damping in _DAMPINGS)
    return next((trial for trial in trials if cost(trial) < before), atoms)


def _misfit(atoms: Array, usage: Array, target: Array) -> float:
    """|X - DA|^2, less the constant |X|^2."""
    return float(np.sum(atoms * (usage @ atoms - 2 * target)))


def normalised(atoms: Array) -> Array:
    norms = np.linalg.norm(atoms, axis=1, keepdims=True)
    return atoms / np.where(norms > 0, norms, 1)


def sampled(signals: Array, count: int, rng: np.random.Generator) -> Array:
    """Atoms drawn from the signals, with a little noise so that none is zero or repeated."""
    drawn = normalised(signals[rng.choice(len(signals), count, replace=count > len(signals))])
    return normalised(drawn + 0.1 * normalised(rng.normal(size=drawn.shape)))


def cosines(shape: Shape, count: int) -> Array:
    """The `count` slowest atoms of an overcomplete DCT of patches, without their means."""
    live = max(sum(n > 1 for n in shape[1:]), 1)
    surplus = max(count / math.prod(shape), 1) ** (1 / live)
    waves, speeds = [], []
    for axis, n in enumerate(shape):
        steps = n if axis == 0 or n == 1 else math.ceil(n * surplus)
        waves.append(np.cos(np.pi * np.outer(np.arange(steps) / steps, np.arange(n) + 0.5)))
        speeds.append(np.arange(steps) / steps * (axis > 0))
    order = np.argsort(functools.reduce(np.add.outer, speeds).ravel(), kind="stable")
    atoms = functools.reduce(np.kron, waves)[np.resize(order, count)].reshape(count, shape[0], -1)
    centred = (atoms - atoms.mean(axis=2, keepdims=True)).reshape(count, -1)
    flat = np.abs(centred).max(axis=1, keepdims=True) < 1e-9
    return normalised(np.where(flat, atoms.reshape(count, -1), centred))


def coherence(atoms: Array) -> dict[str, float]:
    unit = normalised(atoms)
    overlaps = np.abs(unit @ unit.T)
    np.fill_diagonal(overlaps, 0)
    return {
        "gram_norm": float(np.linalg.eigvalsh(unit.T @ unit)[-1]),
        "mutual_coherence": float(overlaps.max()),
        "cumulative_coherence": float(overlaps.sum(axis=0).max()),
    }
