"""The yardstick for any change to an automatic choice: `python -m benchmarks.trial --data FOLDER`.

It takes the tasks, with no parameters, through the wild trial and the field trial.
"""

import argparse
import functools
import itertools
import json
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.datasets import Datasets, MissingData
from benchmarks.field import cases as field
from benchmarks.measure import Table, on_all_cores
from benchmarks.peers.deconvolution import informed_wiener
from benchmarks.wild import cases as wild
from solvers import Result, deblur, denoise

# These say that a result is not to be trusted. Other warnings only say what was done.
DOUBTS = frozenset(["poor_fit", "max_iter", "coarse_noise", "blur_uncertain"])
# In decibels: a result is worse than its input by more than the first, and behind its peer by more
# than the second.
_WORSE, _BEHIND = 0.1, 0.5
# Six of each kind of scene, from the seeds that are for development.
_FIELD_SEEDS = range(42)


class Outcome(NamedTuple):
    """One case. The gains are in decibels over the input."""

    group: str
    name: str
    ours: float
    peer: float
    seconds: float
    is_warned: bool


Work = Callable[[], Outcome]


def wild_work(data: Datasets, draws: int, kept_apart: bool = True) -> list[Work]:
    """Each job on each recording, through so many instruments."""
    sets = (False, True) if kept_apart else (False,)
    return [
        functools.partial(_wild_outcome, path, job, seed)
        for job, is_apart, seed in itertools.product(wild.JOBS, sets, range(draws))
        for path in sorted(data.path("wild").glob("*.npy"))
        if (path.stem in wild.KEPT_APART) == is_apart and job in wild.jobs_for(path)
    ]


def field_work() -> list[Work]:
    return [
        functools.partial(_field_outcome, seed, has_psf)
        for has_psf in (True, False)
        for seed in _FIELD_SEEDS
    ]


def run(work: Sequence[Work]) -> list[Outcome]:
    return on_all_cores(_warmly, work)


def summary(title: str, outcomes: Sequence[Outcome]) -> Table:
    table = Table(
        title,
        f"Mean gains over the input in dB. A result is behind if its peer leads by {_BEHIND} dB, "
        f"and worse if it loses {_WORSE} dB. It is unwarned if it has none of "
        f"{', '.join(f'`{code}`' for code in sorted(DOUBTS))}. Times are sums, on one thread.",
        ["Job", "Cases", "Our gain", "The peer's", "Behind", "Worse", "Unwarned", "Least", "Time"],
    )
    for group, members in itertools.groupby(outcomes, lambda outcome: outcome.group):
        ours, peer, seconds, warned = np.array([member[2:] for member in members], float).T
        counts = (ours < peer - _BEHIND, ours < -_WORSE, (ours < -_WORSE) & (warned == 0))
        gains = (f"{gain.mean():.2f}" for gain in (ours, peer))
        extremes = f"{ours.min():.1f}", f"{seconds.sum():.0f} s"
        table.add(group, len(ours), *gains, *map(np.count_nonzero, counts), *extremes)
    return table


def changes(outcomes: Sequence[Outcome], earlier: Mapping[tuple[str, str], Outcome]) -> Table:
    table = Table(
        "Against the earlier run",
        "The mean change in dB case by case, with its standard error, and our time over the "
        "earlier one. Cases that are kept apart are not named.",
        ["Job", "Change", "Time", "Lost most", "Gained most"],
    )
    known = (outcome for outcome in outcomes if outcome[:2] in earlier)
    for group, members in itertools.groupby(known, lambda outcome: outcome.group):
        pairs = [(member, earlier[member[:2]]) for member in members]
        change = np.array([new.ours - old.ours for new, old in pairs])
        times = np.sum([(new.seconds, old.seconds) for new, old in pairs], axis=0)
        table.add(
            group,
            f"{change.mean():+.2f} ± {change.std() / len(change) ** 0.5:.2f}",
            f"{times[0] / times[1]:.2f}",
            *(
                f"{change[index]:+.1f} {pairs[index][0].name * ('apart' not in group)}"
                for index in (change.argmin(), change.argmax())
            ),
        )
    return table


def _wild_outcome(path: Path, job: wild.Job, seed: int) -> Outcome:
    case, began = wild.draw(path, job, seed), time.perf_counter()
    result = denoise(case.data) if job == "denoise" else deblur(case.data, case.psf)
    seconds = time.perf_counter() - began
    peer = informed_wiener(case.truth, case.light, case.noise)
    group = f"Wild, {job}{', kept apart' * (path.stem in wild.KEPT_APART)}"
    name = f"{path.stem} {seed} ({case.instrument})"
    return Outcome(group, name, case.gain(result.result), case.gain(peer), seconds, _doubts(result))


def _field_outcome(seed: int, has_psf: bool) -> Outcome:
    case, began = field.draw(seed), time.perf_counter()
    result = deblur(**case.arguments) if has_psf else deblur(case.arguments["data"])
    seconds = time.perf_counter() - began
    group = f"Field, deblur with {'a' if has_psf else 'no'} PSF"
    name = f"{case.scene} {seed} ({', '.join(case.flaws or ['no flaw'])})"
    ours, peer = map(case.gain, (result.result, case.richardson_lucy()))
    return Outcome(group, name, ours, peer, seconds, _doubts(result))


def _doubts(result: Result) -> bool:
    return any(warning.code in DOUBTS for warning in result.warnings)


def _warmly(work: Work) -> Outcome:
    _load_kernels()
    return work()


@functools.cache
def _load_kernels() -> None:
    denoise(picture := field.draw(0).arguments["data"])
    deblur(picture)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.trial", description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of public data sets")
    parser.add_argument("--draws", type=int, default=1, help="instruments for each recording")
    parser.add_argument("--save", type=Path, help="write each case's outcome to this file")
    parser.add_argument("--against", type=Path, help="compare with a file that --save wrote")
    options, began = parser.parse_args(), time.perf_counter()
    saved = json.loads(options.against.read_text()) if options.against else []
    try:
        work = wild_work(Datasets(options.data), options.draws)
    except MissingData as missing:
        print(f"The wild trial is left out: it needs {missing} under --data.\n")
        work = []
    outcomes = run(work + field_work())
    print(summary("The wild trial and the field trial", outcomes).markdown())
    if saved:
        print(changes(outcomes, {(row[0], row[1]): Outcome(*row) for row in saved}).markdown())
    if options.save:
        options.save.write_text(json.dumps(outcomes, indent=0))
    print(f"All this took {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    main()
