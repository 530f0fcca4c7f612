"""The field trial: no parameters, on small random cases with the flaws of real instruments."""

import itertools
import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

from benchmarks.datasets import Datasets
from benchmarks.field.cases import FLAWS, SCENES, Case, draw
from benchmarks.measure import Table
from benchmarks.peers.deconvolution import richardson_lucy
from solvers import Result, max_entropy, mm_mg
from solvers.parallel import set_thread_count
from solvers.psf.models import Auto
from solvers.result import Array

# The automatic settings were developed on the seeds below 280, and never on these.
_SEEDS = range(7000, 7210)
# In decibels: a result this close to its peer is level with it.
_LEVEL = 0.2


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
    with ProcessPoolExecutor(
        None, multiprocessing.get_context("spawn"), set_thread_count, (1,)
    ) as pool:
        outcomes = list(pool.map(_run, itertools.repeat(solve), _SEEDS))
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


TABLES = [with_mm_mg, with_max_entropy, without_a_psf]
