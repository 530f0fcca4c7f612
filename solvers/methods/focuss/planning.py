"""Chooses the weight: from the noise level if that is known, and else from the data."""

import itertools
import math

import numpy as np
from scipy import special

from solvers.methods.focuss.exchange import MOST_SEARCHED, exchange, pursue, small_supports
from solvers.methods.focuss.iteration import Iteration, Solution
from solvers.methods.focuss.problem import EXACT, SparseProblem

# These were all set by trial. The scan lowers sigma by this factor, takes this many steps at each
# level, and ends this many levels after the best.
_SCAN_FACTOR = 1.6
_SCAN_STEPS = 5
_PATIENCE = 4
# The scan has explained little if it leaves this share of the norm of the data.
_UNEXPLAINED = 0.1
# If it uses more unknowns than this share of the samples, its noise may be further small entries.
_PLAINLY_SPARSE = 0.25
_MOST_TRIALS = 8


def fit_to_noise(iteration: Iteration, sigma: float) -> Solution:
    """A run whose squared residual is as large as noise of `sigma` plausibly is.

    The first weight tried just keeps out the columns that noise alone would bring in.
    """
    problem = iteration.problem
    if not sigma:
        return iteration.run(0.0)
    weight, low, high = _threshold(problem, sigma)[1], 0.0, math.inf
    count, runs = problem.y.size, []
    for _ in range(_MOST_TRIALS):
        run = iteration.run(weight)
        # A concave diversity hardly shrinks what it keeps, so each entry absorbs some noise.
        freedom = count - (0 if problem.diversity.convex else int(np.count_nonzero(run.x)))
        misfit = (run.history[-1].residual / sigma) ** 2
        slack = 2 * math.sqrt(2 * count)
        miss = misfit - min(max(misfit, freedom - slack), count + slack)
        if not miss or run.stop_reason == "callback" or (miss < 0 and not run.x.any()):
            return run
        runs.append((abs(miss), run))
        low, high = (low, weight) if miss > 0 else (weight, high)
        bracketed = 0 < low < high < math.inf
        weight = math.sqrt(low * high) if bracketed else weight * 3 ** -np.sign(miss)
    return min(runs, key=lambda entry: entry[0])[1]


def fit_blindly(iteration: Iteration) -> tuple[Solution, float]:
    """An exact sparse fit if there is one, or else a fit to the estimated noise; and that sigma."""
    problem = iteration.problem
    if not problem.y.any():
        return iteration.run(0.0), 0.0
    # An exact fit to noise takes many steps, so it is tried only where the scan leaves a doubt.
    sigma, used = _estimate_sigma(iteration)
    is_doubtful = sigma * math.sqrt(problem.y.size) > _UNEXPLAINED * np.linalg.norm(problem.y)
    is_doubtful |= problem.y.shape[1] == 1 and used > _PLAINLY_SPARSE * len(problem.y)
    exact = _fit_exactly(iteration) if sigma and is_doubtful and problem.system.direct else None
    return (exact, 0.0) if exact else (fit_to_noise(iteration, sigma), sigma)


def _fit_exactly(iteration: Iteration) -> Solution | None:
    problem, run = iteration.problem, iteration.run(0.0)
    found = problem.fits_exactly(run.x) and problem.is_sparse(problem.sizes(run.x))
    return run if found or run.stop_reason == "callback" else None


def _threshold(problem: SparseProblem, sigma: float) -> tuple[float, float]:
    """The size that noise gives about one group in all, and the weight that cuts off there."""
    norms, norm = problem.system.norms, problem.typical_norm
    parts = 2 if np.iscomplexobj(problem.y) else 1
    freedom = parts * problem.group_size * problem.y.shape[1]
    chance = problem.group_size / (len(norms) + 4 * problem.group_size) / 2
    size = sigma / norm * math.sqrt(special.chdtri(freedom, chance) / parts)
    return size, norm**2 * problem.diversity.weight_for(size)


def _estimate_sigma(iteration: Iteration) -> tuple[float, int]:
    """Lower the threshold step by step, and keep the support that describes the data most briefly.

    Returns the noise that least squares on that support leaves, or 0 if it leaves none; and its
    number of unknowns.
    """
    problem = iteration.problem
    total = float(np.linalg.norm(problem.y))
    sigma = best_sigma = total / math.sqrt(problem.y.size)
    shortest, worse, x, best = math.inf, 0, iteration.start(1.0), None
    for level in itertools.count():
        if sigma <= EXACT**2 * total or worse == _PATIENCE:
            break
        if iteration.interrupt(level * _SCAN_STEPS, done := 0.3 * level / (level + 10)):
            break
        size, weight = _threshold(problem, sigma := sigma / _SCAN_FACTOR)
        for step in range(_SCAN_STEPS):
            x = iteration.advance(x, weight, (size / 2) ** 2)
            iteration.interrupt(level * _SCAN_STEPS + step, done)
        support = problem.sizes(x) > size / 2
        if not support.any():
            continue
        if not problem.is_sparse(support):
            break
        if support.sum() <= MOST_SEARCHED or problem.group_size > 1:
            support = exchange(problem, support)
        fit = problem.refit(support, x)
        if problem.fits_exactly(fit) or (not worse and pursue(problem, support, fit) is not None):
            return 0.0, 0
        length, noise = _description(problem, int(support.sum()), problem.residual(fit), total)
        # Until the threshold has come down to the noise, small entries may still be waiting.
        worse += sigma < _SCAN_FACTOR**2 * best_sigma
        if length < shortest:
            shortest, best_sigma, worse, best = length, noise, 0, support
    if best is not None and problem.search:
        best = small_supports(
            problem,
            best,
            lambda groups, left: _description(problem, groups, max(left, EXACT * total), total)[0],
            lambda: iteration.interrupt(0, 0.3),
        )
        if (left := problem.residual(problem.refit(best, x))) <= EXACT * total:
            return 0.0, 0
        shortest, best_sigma = _description(problem, int(best.sum()), left, total)
    # Where no support is sparse, nothing tells noise from signal, and the data are taken as exact.
    # A matrix that can be inverted gets the benefit of the doubt, unless sparsity explains more.
    rows, columns = problem.system.shape
    bar = _description(problem, 0, total, total)[0] if rows >= columns else math.inf
    used = 0 if best is None else int(best.sum()) * problem.group_size
    return best_sigma if shortest < bar else 0.0, used


def _description(
    problem: SparseProblem, groups: int, residual: float, total: float
) -> tuple[float, float]:
    """The nats that code a support, its coefficients and its residual; and the residual's sigma."""
    used = groups * problem.group_size * problem.y.shape[1]
    left, choices = problem.y.size - used, problem.system.shape[1] // problem.group_size
    noise = residual**2 / left
    signal = max((total**2 - residual**2) / max(used, 1), noise)
    values = (left * math.log(noise) + used * math.log(signal)) / 2
    places = -special.betaln(groups + 1, choices - groups + 1)
    return values * (2 if np.iscomplexobj(problem.y) else 1) + places, math.sqrt(noise)
