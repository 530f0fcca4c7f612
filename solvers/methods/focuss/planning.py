"""Chooses the weight: from the noise level if that is known, and else from the data."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from solvers.methods.focuss import diagnosis
from solvers.methods.focuss.annealing import Annealing, Solution
from solvers.methods.focuss.evidence import PARAMETER, Explanation, explain, with_white_noise
from solvers.methods.focuss.exchange import MOST_SEARCHED, exchange, pursue, small_supports
from solvers.methods.focuss.iteration import advance
from solvers.methods.focuss.problem import EXACT, SparseProblem
from solvers.result import Array, Notice

# These were all set by trial. The scan lowers sigma by this factor, takes this many steps at each
# level, and ends this many levels after the best.
_SCAN_FACTOR = 1.6
_SCAN_STEPS = 3
_PATIENCE = 4
# The scan has explained little if it leaves this share of the norm of the data.
_UNEXPLAINED = 0.1
# If it uses more unknowns than this share of the samples, its noise may be further small entries.
_PLAINLY_SPARSE = 0.25
_MOST_TRIALS = 8
# For speed only: pruning takes a fit for each column.
_MOST_PRUNED = 128


class Fit(NamedTuple):
    solution: Solution
    sigma: float
    notices: tuple[Notice, ...] = ()


def fit_to_noise(annealing: Annealing, sigma: float, least: float = 0.0) -> Fit:
    """A run whose squared residual is as large as noise of `sigma` plausibly is.

    The first weight tried just keeps out what noise alone would bring in, and whatever explains a
    norm below `least`.
    """
    problem = annealing.problem
    if not sigma:
        return Fit(annealing.run(0.0), 0.0)
    weight, low, high = problem.weight_for(max(_noise_size(problem, sigma), least)), 0.0, math.inf
    count, runs = problem.y.size, []
    for _ in range(_MOST_TRIALS):
        run = annealing.run(weight)
        # A concave diversity hardly shrinks what it keeps, so each entry absorbs some noise.
        freedom = count - (0 if problem.diversity.convex else int(np.count_nonzero(run.x)))
        misfit = (run.history[-1].residual / sigma) ** 2
        slack = 2 * math.sqrt(2 * count)
        miss = misfit - min(max(misfit, freedom - slack), count + slack)
        if not miss or run.stop_reason == "callback" or (miss < 0 and not run.x.any()):
            return Fit(run, sigma)
        runs.append((abs(miss), run))
        low, high = (low, weight) if miss > 0 else (weight, high)
        bracketed = 0 < low < high < math.inf
        weight = math.sqrt(low * high) if bracketed else weight * 3 ** -np.sign(miss)
    return Fit(min(runs, key=lambda entry: entry[0])[1], sigma)


def fit_blindly(annealing: Annealing) -> Fit:
    """The fit that follows from the shortest explanation of the data."""
    problem = annealing.problem
    rows, columns = problem.system.shape
    # So few samples cannot show their own noise, unless they outnumber the unknowns.
    if not problem.y.any() or (rows == columns and rows < diagnosis.FEWEST_SENSORS):
        return fit_to_noise(annealing, 0.0)
    candidates = sorted(_candidates(annealing), key=lambda candidate: candidate[0])
    best, x = candidates[0]
    if best.may_be_exact and not best.error:
        return fit_to_noise(annealing, 0.0)
    left, used = problem.residual(x), np.count_nonzero(x.any(axis=1))
    if best.error and used and _own_shares(problem, x).min() > 2 * best.error:
        notice = diagnosis.model_error(left / float(np.linalg.norm(problem.y)))
        run = annealing.run(problem.weight_for(best.error))
        return Fit(run, left / math.sqrt(problem.y.size), (notice,))
    if best.may_be_exact and rows >= columns:
        return fit_to_noise(annealing, 0.0)
    # An exact fit is one more candidate. It takes many steps, so it is tried only in doubt.
    is_doubtful = left > _UNEXPLAINED * np.linalg.norm(problem.y) or best.may_be_exact
    is_doubtful |= problem.y.shape[1] == 1 and used > _PLAINLY_SPARSE * rows
    if is_doubtful and problem.system.direct and rows < columns:
        run = annealing.run(0.0)
        is_found = problem.fits_exactly(run.x) and problem.is_sparse(problem.sizes(run.x))
        if is_found or run.stop_reason == "callback":
            return Fit(run, 0.0)
    if best.error:
        return fit_to_noise(annealing, best.sigma)._replace(notices=(diagnosis.MANY_SOURCES,))
    fit = fit_to_noise(annealing, best.sigma, 1.05 * problem.matches(problem.remainder(x)).max())
    nothing = next(own for own, other in candidates if not other.any())
    is_weak = used and nothing.length < best.length + PARAMETER
    return fit._replace(notices=(diagnosis.WEAK,)) if is_weak else fit


def may_have_offset(problem: SparseProblem, fit: Fit, ones: Array) -> bool:
    """Whether the fit is not sparse, or the whitened `ones` explain its residual beyond chance."""
    run, rows = fit.solution, len(ones)
    support = problem.sizes(run.x) > 0
    is_exact = problem.is_sparse(support) and problem.fits_exactly(run.x)
    if is_exact or run.stop_reason == "callback" or rows < diagnosis.FEWEST_SENSORS:
        return False
    if diagnosis.MANY_SOURCES in fit.notices or not problem.is_sparse(support):
        return True
    free = replace(problem, y=ones.astype(problem.y.dtype), nonnegative=False)
    own, residual = (p.remainder(p.refit(support, p.zeros())) for p in (free, problem))
    if np.linalg.norm(own) <= EXACT * np.linalg.norm(ones):
        return False
    share = (np.linalg.norm(own.conj().T @ residual) / np.linalg.norm(own)) ** 2
    spare = rows - np.count_nonzero(support) * problem.group_size
    chance = special.chdtri(count := problem.y.shape[1], math.exp(-PARAMETER)) / count
    return bool(share * spare > chance * np.linalg.norm(residual) ** 2)


def has_offset(
    plain: SparseProblem, run: Solution, centred: SparseProblem, other: Solution
) -> bool:
    """Whether the `other` run, which ignores an offset, explains the data more briefly.

    The offset costs as much as a column would, so one that is constant keeps its coefficient.
    """
    first, second = (
        explain(p, p.refit(p.sizes(own.x) > 0, own.x))
        for p, own in ((plain, run), (centred, other))
    )
    first = min(first, explain(plain, plain.zeros()))
    count = plain.y.shape[1]
    power = (np.linalg.norm(plain.y) ** 2 - np.linalg.norm(centred.y) ** 2) / count
    cost = plain.parts * count * math.log(max(power, second.sigma**2, 1e-300)) / 2
    return second.length + cost + math.log(plain.system.shape[1]) + PARAMETER < first.length


def _noise_size(problem: SparseProblem, sigma: float) -> float:
    """The norm that noise lets about one group in all explain."""
    freedom = problem.parts * problem.group_size * problem.y.shape[1]
    chance = problem.group_size / (problem.system.shape[1] + 4 * problem.group_size) / 2
    return sigma * math.sqrt(special.chdtri(freedom, chance) / problem.parts)


def _own_shares(problem: SparseProblem, x: Array) -> Array:
    """For each group of a fit, about the norm that it explains and the others could not."""
    live, own = np.flatnonzero(x.any(axis=1)), np.zeros(x.shape)
    triangle = np.linalg.qr(problem.system.times(live, np.eye(len(live))), "r")
    own[live] = np.abs(x[live]) / np.linalg.norm(np.linalg.pinv(triangle), axis=1, keepdims=True)
    return np.where((sizes := problem.sizes(own)) > 0, sizes, np.inf)


def _pruned(problem: SparseProblem, x: Array) -> Iterator[Array]:
    """The fits that are left as the least needed group goes, one after another."""
    while np.count_nonzero(support := problem.sizes(x) > 0) > 1:
        support[_own_shares(problem, x).argmin()] = False
        yield (x := problem.refit(support, x))


def _candidates(annealing: Annealing) -> Iterator[tuple[Explanation, Array]]:
    """Least-squares fits: on no column, on those above a falling threshold, on a few that a search
    has found, and on all but the least needed."""
    problem = annealing.problem
    total, nothing = float(np.linalg.norm(problem.y)), problem.zeros()
    sigma = total / math.sqrt(problem.y.size)
    best, best_support = Explanation(math.inf, sigma), problem.sizes(nothing) > 0
    worse, x, rivals = 0, annealing.start(1.0), [nothing]
    for level in itertools.count():
        if sigma <= EXACT**2 * total or worse == _PATIENCE:
            break
        if annealing.interrupt(level * _SCAN_STEPS, done := 0.3 * level / (level + 10)):
            break
        size = _noise_size(problem, sigma := sigma / _SCAN_FACTOR)
        weight, size = problem.weight_for(size), size / problem.typical_norm
        for step in range(_SCAN_STEPS):
            x = advance(problem, x, weight, (size / 2) ** 2)
            annealing.interrupt(level * _SCAN_STEPS + step, done)
        support = problem.sizes(x) > size / 2
        if not support.any():
            continue
        if not problem.is_sparse(support):
            break
        if support.sum() <= MOST_SEARCHED or problem.group_size > 1:
            support = exchange(problem, support)
        fit = problem.refit(support, x)
        if problem.fits_exactly(fit) or (not worse and pursue(problem, support, fit) is not None):
            yield Explanation(-math.inf, 0.0, True), fit
            return
        own = with_white_noise(problem, int(support.sum()), problem.residual(fit))
        # Until the threshold has come down to the noise, small entries may still be waiting.
        worse += sigma < _SCAN_FACTOR**2 * best.sigma
        if own < best:
            best, best_support, worse = own, support, 0
            rivals.append(fit)
    searched = small_supports(
        problem,
        best_support,
        lambda groups, left: with_white_noise(problem, groups, left).length,
        lambda: annealing.interrupt(0, 0.3),
    )
    yield (last := explain(problem, fit := problem.refit(searched, x))), fit
    # A smaller support can win only by an error in the model, of which this one would show some.
    rivals = rivals if last.error or not best < with_white_noise(problem, 0, total) else rivals[:1]
    yield from ((explain(problem, fit), fit) for fit in rivals)
    # Where every column can be told from the others, a model's error shows as many small terms.
    rows, columns = problem.system.shape
    if 2 * columns <= rows and columns <= _MOST_PRUNED:
        for fit in _pruned(problem, problem.refit(problem.sizes(nothing + 1) > 0, x)):
            annealing.interrupt(0, 0.3)
            yield explain(problem, fit), fit
