"""Picks, from a library of spectra, the few that a cube holds."""

from collections.abc import Callable

import numpy as np

from solvers.methods.focuss import focuss
from solvers.methods.focuss.search import GroupSearch
from solvers.methods.gmrf_admm.planning.subspace import Subspace
from solvers.result import Array


def pick_spectra(
    subspace: Subspace, library: Array, count: int, interrupt: Callable[[], bool]
) -> list[int]:
    """The `count` columns of `library` whose span comes closest to the cube.

    The cube's leading directions stand for all its pixels, as measurements that share a support.
    """
    candidates = library / subspace.noise[:, None]
    rank = max(min(count, subspace.significant), 1)
    signal = subspace.directions[:, :rank] * np.sqrt(subspace.variances[:rank])
    sigma = subspace.scatter(rank) / len(signal) ** 0.5
    rows = focuss(
        signal, operator=candidates, joint=True, sigma=sigma, callback=lambda _: interrupt()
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
    return min(found, key=lambda entry: entry[1])[0]
