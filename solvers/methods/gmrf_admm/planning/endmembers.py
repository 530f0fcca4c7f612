"""Finds the spectra whose non-negative mixtures make up a cube.

In the cube's leading directions its pixels fill a cone, and the spectra are the cone's edges. They
are the means of the purest pixels, if those enclose the others. If not, no pixel is pure, and the
cone's faces are fitted to where the pixels end. A short series of spectra has too few pixels for
that, but it may have pure bands, in which only one material shows.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, special
from scipy.cluster import vq

from solvers.methods.gmrf_admm.planning.subspace import Subspace
from solvers.result import Array

# These were set on simulated mixtures of mineral spectra and on crops of a real scene. Clusters
# for each component are enough to isolate a material, and too few to isolate its odd pixels.
_CLUSTERS = 6
_STARTS, _PASSES = 5, 3
# A pixel counts as pure if its fraction is within twice its error of the highest, in these limits.
_DEPTHS = 0.02, 0.2
# Fainter pixels, as a share of the spectrum itself, have fractions that are mostly noise.
_FAINTEST = 0.25
# Of pixels on a face of the cone, noise takes one in 740 this many errors beyond it. A face has
# missed if the share is several times that.
_BEYOND, _MOST_BEYOND = 3.0, 0.005
# Faces are fitted only where pixels stray by less than this multiple of the noise. In a real scene
# those beyond a face are odd pixels of a material, and no sign of a purer one.
_MOST_SCATTER = 2.0
# Without noise the likelihood has corners, so noise counts as this share of the weakest direction.
_LEAST_SCATTER = 0.02
# For speed only.
_FACE_PIXELS, _FACE_STEPS, _ADMM_STEPS = 4096, 100, 60


def find_spectra(
    subspace: Subspace, count: int, interrupt: Callable[[], bool]
) -> tuple[Array, bool]:
    """Bands by components, with the most abundant first; and whether they may well be blends.

    A pure pixel has an abundance near 1.
    """
    directions, scatter = subspace.directions[:, :count], subspace.scatter(count)
    if is_short := subspace.pixels.shape[1] < 2 * len(directions):
        # Among so few pixels, noise alone has directions that are this much stronger.
        scatter = max(scatter / (1 + math.sqrt(len(directions) / subspace.pixels.shape[1])), 1)
    varies = scatter >= _MOST_SCATTER
    scatter = max(scatter, _LEAST_SCATTER * math.sqrt(subspace.variances[count - 1]))
    points = directions.T @ subspace.pixels / scatter
    shares = _purest(points, _widest_clusters(points), varies)
    edges = points @ shares
    interrupt()
    some = points[:, :: math.ceil(points.shape[1] / _FACE_PIXELS)]
    is_mixed = not (varies or _encloses(edges, points))
    is_doubtful = is_mixed and is_short
    if is_doubtful and (found := _from_pure_bands(directions, points, edges)):
        (edges, is_doubtful), whitened = found, scatter * directions @ found[0]
    elif is_mixed and (fitted := _fit_faces(edges, some)) is not None:
        edges, whitened = fitted, scatter * directions @ fitted
    elif subspace.significant > count:
        # Real materials also differ in the directions that were left out.
        whitened = subspace.pixels @ shares
    else:
        whitened = scatter * directions @ edges
    order = np.argsort(-abundances(edges, some).sum(axis=1), kind="stable")
    return (whitened * subspace.noise[:, None])[:, order], is_doubtful


def _from_pure_bands(directions: Array, points: Array, edges: Array) -> tuple[Array, bool] | None:
    """The edges under which the purest bands follow one material each, and whether other bands
    contradict those. None if the pixels contradict `edges` less."""
    left, values, _ = np.linalg.svd(points, full_matrices=False)
    bands = (directions @ left * values).T
    # Bands differ much in brightness, so they are compared by direction, as in SIMPLISMA.
    norms = np.linalg.norm(bands, axis=0)
    starts = _widest_clusters(bands), _widest(bands / (norms + _FAINTEST * norms.max()), len(bands))
    tries = (start * norms.max() / np.linalg.norm(start, axis=0) for start in starts)
    courses = min(
        (bands @ _purest(bands, start, False) for start in tries),
        key=lambda own: _spill(own, bands),
    )
    if np.linalg.matrix_rank(courses) < len(edges) or _spill(courses, bands) >= _spill(
        edges, points
    ):
        return None
    found = left * values @ np.linalg.inv(courses).T
    return found * _lengths(np.linalg.solve(found, points)), not _encloses(courses, bands)


def _spill(edges: Array, points: Array) -> float:
    """The squared distance of the points from the cone. Pixels and bands have the same total."""
    return float(np.sum((points - edges @ abundances(edges, points)) ** 2))


def _widest_clusters(points: Array) -> Array:
    """The cluster centres that span the most volume; of several tries, the most typical."""
    # A material that differs only a little from the others gets its own cluster in these units.
    sizes = np.sqrt(np.mean(points**2, axis=1, keepdims=True)) + 1e-300
    tries = [_widest(_centres(points / sizes, seed), len(points)) for seed in range(_STARTS)]
    return sizes * sorted(tries, key=lambda edges: np.linalg.slogdet(edges)[1])[_STARTS // 2]


def _centres(points: Array, seed: int) -> Array:
    """Those of k-means, seeded by squared distance so that rare materials get a cluster too."""
    random, rows = np.random.default_rng(seed), np.ascontiguousarray(points.T)
    seeds, distances = list[Array](), np.sum(rows**2, axis=1)
    while len(seeds) < _CLUSTERS * len(points) and distances.any():
        seeds.append(rows[random.choice(len(rows), p=distances / distances.sum())])
        distances = np.minimum(distances, np.sum((rows - seeds[-1]) ** 2, axis=1))
    if len(seeds) == 1:
        return seeds[0][:, None]
    return vq.kmeans(rows, np.array(seeds), thresh=0.01 * math.sqrt(distances.mean()))[0].T


def _widest(candidates: Array, count: int) -> Array:
    """Successive projection, followed by the exchanges of N-FINDR."""
    picks: list[int] = []
    for _ in range(4 * count):
        picks = picks[len(picks) == count :]
        span = np.linalg.qr(candidates[:, picks])[0]
        outside = candidates - span @ (span.T @ candidates)
        picks.append(int(np.argmax(np.sum(outside**2, axis=0))))
    return candidates[:, picks]


def _purest(points: Array, edges: Array, varies: bool) -> Array:
    """For each component, a column of equal weights on its purest pixels."""
    for _ in range(_PASSES):
        amounts = abundances(edges, points)
        # A little of a bright material spoils a dark one, so shares of the light count too.
        light = amounts * np.linalg.norm(edges, axis=0)[:, None]
        fractions = np.minimum(*(a / np.maximum(a.sum(axis=0), 1e-300) for a in (amounts, light)))
        fractions[amounts < _FAINTEST * np.minimum(amounts.max(axis=1, keepdims=True), 1)] = 0
        depths = _DEPTHS[1] if varies else np.clip(2 * _errors(edges), *_DEPTHS)
        pure = fractions >= (1 - depths) * fractions.max(axis=1, keepdims=True)
        shares = (pure / pure.sum(axis=1, keepdims=True)).T
        edges = points @ shares
    return shares


def _errors(edges: Array) -> Array:
    """The standard error of each abundance, as a column."""
    return np.linalg.norm(np.linalg.pinv(edges), axis=1, keepdims=True)


def abundances(edges: Array, points: Array) -> Array:
    """Non-negative least squares for all pixels at once, by ADMM."""
    gram, products = edges.T @ edges, edges.T @ points
    low, high = np.linalg.eigvalsh(gram)[[0, -1]]
    gamma = math.sqrt(max(low, 1e-12 * high) * high)
    inverse = np.linalg.inv(gram + gamma * np.eye(len(gram)))
    start, feedback = inverse @ products, gamma * inverse
    # The positive part of this is the split variable, and its negative part the scaled dual.
    state = (np.linalg.pinv(edges) @ points).clip(0)
    for _ in range(_ADMM_STEPS):
        state = start + feedback @ np.abs(state) + np.minimum(state, 0)
    return state.clip(0)


def _encloses(edges: Array, points: Array) -> bool:
    is_beyond = np.linalg.pinv(edges) @ points < -_BEYOND * _errors(edges)
    return bool(is_beyond.mean(axis=1).max() < _MOST_BEYOND)


def _fit_faces(edges: Array, points: Array) -> Array | None:
    """The likeliest cone, if noise leaves it determined.

    Each abundance is taken to be zero with some probability and exponential otherwise, and is seen
    with its own Gaussian error. Without noise, this is the cone of least volume.
    """
    count, size = points.shape
    if np.linalg.matrix_rank(edges) < count:
        return None
    start = np.linalg.inv(edges)
    means = np.mean(start @ points, axis=1, keepdims=True)
    start /= np.maximum(means, 0.02 * np.abs(means).mean())
    amounts, covariance = start @ points, start @ start.T

    def cost(unknowns: Array) -> tuple[float, Array]:
        turn, log_odds = unknowns[:-count].reshape(count, count), unknowns[-count:, None]
        a, spread = turn @ amounts, turn @ covariance
        sigma = np.sqrt(np.sum(spread * turn, axis=1, keepdims=True))
        t = a / sigma
        log_cdf = special.log_ndtr(t - sigma)
        present = log_cdf - a + sigma**2 / 2 - np.logaddexp(0, log_odds)
        absent = -(t**2) / 2 - np.log(sigma * math.sqrt(math.tau)) - np.logaddexp(0, -log_odds)
        log_density = np.logaddexp(present, absent)
        w = np.exp(absent - log_density)
        hazard = math.sqrt(2 / math.pi) / special.erfcx((sigma - t) / math.sqrt(2))
        by_a = (1 - w) * (hazard / sigma - 1) - w * t / sigma
        by_sigma = (1 - w) * (sigma - hazard * (t / sigma + 1)) + w * (t**2 - 1) / sigma
        by_turn = by_a @ amounts.T / size + np.linalg.pinv(turn).T
        by_turn += by_sigma.mean(axis=1, keepdims=True) / sigma * spread
        by_odds = w.mean(axis=1) - special.expit(log_odds[:, 0])
        value = log_density.sum() / size + np.linalg.slogdet(turn)[1]
        return -value, -np.append(by_turn, by_odds)

    first = np.append(np.eye(count), np.full(count, -2.0))
    with np.errstate(all="ignore"):
        options = {"maxiter": _FACE_STEPS}
        found = optimize.minimize(cost, first, jac=True, method="L-BFGS-B", options=options).x
    unmixer = found[:-count].reshape(count, count) @ start
    # Abundances have the mean 1 here, so a larger error leaves a face anywhere.
    if not np.isfinite(unmixer).all() or np.linalg.norm(unmixer, axis=1).max() > 1:
        return None
    return np.linalg.pinv(unmixer) * _lengths(unmixer @ points)


def _lengths(amounts: Array) -> Array:
    """Factors for the edges, under which abundances add up to about 1; or else reach 1."""
    inverse = np.linalg.lstsq(amounts.T, np.ones(amounts.shape[1]))[0]
    highest = np.quantile(amounts, 0.999, axis=1)
    return 1 / inverse if np.all(inverse * highest > _FAINTEST) else highest
