"""Picks, from a library of spectra, the few that a cube holds."""

from collections.abc import Callable

import numpy as np

from solvers.methods.focuss import focuss
from solvers.methods.focuss.search import GroupSearch
from solvers.methods.gmrf_admm.planning.subspace import Subspace
from solvers.result import Array

# A spectrum that is present removes nearly all that is left, and a similar one only a part of it.
# The factor was set on mixtures of the USGS minerals.
_MOST_ADDED, _CLEAR_FALL = 3, 4.0
# Nothing is added once the residual is within this factor of that of noise.
_NOISE_MARGIN = 2.0


def pick_spectra(
    subspace: Subspace, library: Array, count: int, may_add: bool, interrupt: Callable[[], bool]
) -> list[int]:
    """The `count` columns of `library` whose span comes closest to the cube.

    The cube's leading directions stand for all its pixels, as measurements that share a support.
    Materials in a fixed ratio fill only one direction, so more are picked if `may_add` and they are
    needed.
    """
    candidates = library / subspace.noise[:, None]
    rank = max(min(count, subspace.significant), 1)
    signal = subspace.directions[:, :rank] * np.sqrt(subspace.variances[:rank])
    sigma = subspace.scatter(rank) / len(signal) ** 0.5
    rows = focuss(
        signal,
        operator=candidates,
        joint=True,
        sigma=sigma,
        reference="none",
        callback=lambda _: interrupt(),
    ).result
    norms = np.linalg.norm(candidates, axis=0)
    # A spectrum that is present lies within those directions, which gives a second start (MUSIC).
    inside = np.linalg.norm(subspace.directions[:, :rank].T @ candidates, axis=0)
    closeness = inside / np.where(norms > 0, norms, 1)
    rankings = (
        np.lexsort([-closeness, -np.linalg.norm(rows, axis=1) * norms]),
        np.argsort(-closeness),
    )
    search = GroupSearch(np.ascontiguousarray(candidates.T), 1, signal)
    found = [search.exchange(ranking[:count].tolist()) for ranking in rankings]
    picks, left = min(found, key=lambda entry: entry[1])
    most = min(count + _MOST_ADDED * may_add, max(len(signal) // 4, count))
    for support in search.best_supports(most, interrupt):
        needed = left / _CLEAR_FALL if len(support) > len(picks) else left
        if len(support) >= count and (own := search.exchange(support)[1]) < needed:
            picks, left = support, own
        if left < _NOISE_MARGIN * signal.size / subspace.pixels.shape[1] and subspace.knows_noise:
            break
    return picks
