"""The field trial: no parameters, on small random cases with the flaws of real instruments."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.datasets import Datasets
from benchmarks.field.cases import FLAWS, SCENES, draw
from benchmarks.measure import Table, on_all_cores
from solvers import Result, deblur, max_entropy, mm_mg
from solvers.psf.models import Auto
from solvers.result import Array

# The automatic settings were developed on the seeds below 280, and never on these.
_SEEDS = range(7000, 7210)
# In decibels: a result this close to its peer is level with it.
_LEVEL, _NEAR = 0.2, 0.3
_DOUBTS = ("poor_fit", "max_iter", "blur_uncertain")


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
        "MM-MG, maximum entropy and, where the task picks it, MOCOD, each with no parameters. "
        "The methods draw no points, so they lead on stars and spots by this score.",
        [
            "Cases",
            "Count",
            "Its gain",
            "The best method's",
            "Level",
            "Over 1 dB behind",
            "Furthest behind",
            "Over MM-MG: mean, least",
            "Worse than the input",
        ],
    )
    outcomes = on_all_cores(_rivals, _SEEDS)
    for kind in (*SCENES, "all"):
        ours, edges, entropy = np.array([row for s, *row in outcomes if kind in (s, "all")]).T
        best, lead = np.max([ours, edges, entropy], axis=0), ours - edges
        table.add(
            kind.capitalize(),
            len(ours),
            *(f"{gains.mean():.1f}" for gains in (ours, best)),
            f"{np.mean(ours >= best - _NEAR):.0%}",
            np.count_nonzero(ours < best - 1),
            f"{np.max(best - ours):.2f}",
            f"{lead.mean():+.2f}, {lead.min():+.2f}",
            np.count_nonzero(ours < 0),
        )
    return table


def _rivals(seed: int) -> tuple[str, float, float, float]:
    """The scene, and the gains of the task, of MM-MG and of maximum entropy."""
    case = draw(seed)
    run = deblur(**case.arguments)
    # Where the task picks MM-MG and finds no points, it gives that method's own result.
    is_same = run.solver == "mm-mg" and not len(run.outputs.get("sources", ()))
    edges = run if is_same else mm_mg(**case.arguments)
    ours, theirs, entropy = (
        case.gain(r.result) for r in (run, edges, max_entropy(**case.arguments))
    )
    return case.scene, ours, theirs, entropy


def _blind(data: Array, **_: object) -> Result:
    return mm_mg(data, psf_model=Auto(type="auto"))


def _trial(solve: Callable[..., Result], title: str) -> Table:
    table = Table(
        title,
        "Gains over the input in dB. A result is unwarned if it has none of `poor_fit`, `max_iter` "
        f"and `blur_uncertain`, and behind if Richardson-Lucy leads it by over {_LEVEL} dB.",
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
    outcomes = on_all_cores(functools.partial(_run, solve), _SEEDS)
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
    run = solve(**case.arguments)
    return Outcome(
        (case.scene, *(case.flaws or ["no flaw"]), "all"),
        case.gain(run.result),
        case.gain(case.richardson_lucy()),
        any(warning.code in _DOUBTS for warning in run.warnings),
    )


TABLES = [with_mm_mg, with_max_entropy, without_a_psf, tasks]
