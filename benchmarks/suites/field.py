"""The field trial: no parameters, on small random cases with the flaws of real instruments."""

import functools
import itertools
import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np

from benchmarks.datasets import Datasets
from benchmarks.field.cases import FLAWS, SCENES, Case, draw
from benchmarks.measure import Table
from benchmarks.peers.deconvolution import richardson_lucy
from solvers import Result, deblur, max_entropy, mm_mg
from solvers.parallel import set_thread_count
from solvers.psf.models import Auto
from solvers.result import Array

# The automatic settings were developed on the seeds below 280, and never on these.
_SEEDS = range(7000, 7210)
# In decibels: a result this close to its peer is level with it.
_LEVEL, _NEAR = 0.2, 0.3

T = TypeVar("T")


class Outcome(NamedTuple):
    """The gains over the input in decibels, and whether the result warned of itself."""

    kinds: tuple[str, ...]
    ours: float
    peer: float
    warned: bool


def with_mm_mg(_: Datasets) -> Table:
    return _trial(mm_mg, "The field trial with MM-MG")


def with_max_entropy(_: Datasets) -> Table:
    return _trial(max_entropy, "The field trial with maximum entropy")


def without_a_psf(_: Datasets) -> Table:
    table = _trial(_blind, "The field trial with no PSF")
    table.method += " MM-MG has `psf_model` `auto`, while Richardson-Lucy is given the PSF."
    return table


def tasks(_: Datasets) -> Table:
    table = Table(
        "The task against the best method",
        f"The field trial through `deblur`. It is level if it is within {_NEAR} dB of the best of "
        "MM-MG, maximum entropy and, where the task picks it, MOCOD, each with no parameters.",
        [
            "Cases",
            "Count",
            "Sent to maximum entropy",
            "Its gain",
            "The best method's",
            "Level",
            "Over MM-MG: mean, least",
            "Worse than the input",
        ],
    )
    outcomes = _in_parallel(_rivals)
    for kind in (*SCENES, "all"):
        own = np.array([row for scene, *row in outcomes if kind in (scene, "all")])
        (to_entropy, ours, best, lead), count = own.T, len(own)
        gains, level = (f"{ours.mean():.1f}", f"{best.mean():.1f}"), np.mean(ours >= best - _NEAR)
        table.add(
            kind.capitalize(),
            count,
            int(to_entropy.sum()),
            *gains,
            f"{level:.0%}",
            f"{lead.mean():+.2f}, {lead.min():+.2f}",
            int(np.sum(ours < 0)),
        )
    return table


def _rivals(seed: int) -> tuple[str, bool, float, float, float]:
    case = draw(seed)
    before, run = case.score(case.arguments["data"]), deblur(**case.arguments)
    ours = case.score(run.result)
    # Where the task picks MM-MG, it adds no settings, and so gives that method's own result.
    edges = case.score((run if run.solver == "mm-mg" else mm_mg(**case.arguments)).result)
    best = max(edges, case.score(max_entropy(**case.arguments).result))
    best = max(best, ours) if run.solver == "mocod" else best
    return case.scene, run.solver == "max-entropy", ours - before, best - before, ours - edges


def _in_parallel(work: Callable[[int], T]) -> list[T]:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(None, context, set_thread_count, (1,)) as pool:
        return list(pool.map(work, _SEEDS))


def _blind(data: Array, **_: object) -> Result:
    return mm_mg(data, psf_model=Auto(type="auto"))


def _trial(solve: Callable[..., Result], title: str) -> Table:
    table = Table(
        title,
        "Gains over the input in dB. A result is unwarned if it has neither `poor_fit` nor "
        f"`max_iter`, and behind if Richardson-Lucy leads it by over {_LEVEL} dB.",
        [
            "Cases",
            "Count",
            "Our gain",
            "Richardson-Lucy's",
            "Worse than the input",
            "Of those, unwarned",
            "Behind",
        ],
    )
    outcomes = _in_parallel(functools.partial(_run, solve))
    for kind in (*SCENES, "no flaw", *FLAWS, "all"):
        _add_row(table, kind, [outcome for outcome in outcomes if kind in outcome.kinds])
    return table


def _add_row(table: Table, kind: str, outcomes: Sequence[Outcome]) -> None:
    ours, peer, warned = np.array([outcome[1:] for outcome in outcomes], float).T
    counts = (ours < 0, (ours < 0) & (warned == 0), ours < peer - _LEVEL)
    table.add(
        kind[0].upper() + kind[1:],
        len(ours),
        f"{ours.mean():.1f}",
        f"{peer.mean():.1f}",
        *map(np.count_nonzero, counts),
    )


def _run(solve: Callable[..., Result], seed: int) -> Outcome:
    case = draw(seed)
    run, before = solve(**case.arguments), case.score(case.arguments["data"])
    return Outcome(
        (case.scene, *(case.flaws or ["no flaw"]), "all"),
        case.score(run.result) - before,
        case.score(_peer(case)) - before,
        any(warning.code in ("poor_fit", "max_iter") for warning in run.warnings),
    )


def _peer(case: Case) -> Array:
    """30 iterations over the true sky, with a pedestal that keeps the noise positive."""
    pedestal = 3 * case.noise * bool(np.any(case.sky))
    light = case.arguments["data"].astype(float) - case.sky + pedestal
    return (
        next(itertools.islice(richardson_lucy(light, case.peer_psf, pedestal), 29, None)) + case.sky
    )


TABLES = [with_mm_mg, with_max_entropy, without_a_psf, tasks]
