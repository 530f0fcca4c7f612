"""One recipe for a batch: reading it, learning it, and noticing that there was none."""

import collections
import contextlib
import json
import statistics
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from recon.client import JobFailed, Refused, Unavailable

T = TypeVar("T")
Document = dict[str, Any]

# So many files each propose a recipe, and each proposal is tried on so many of them. Together
# they bound what learning costs, at 48 jobs.
_PROPOSERS, _PROBES = 16, 2
# The share of the proposals' range of residuals that counts as modest. On three generated plates,
# a quarter gave a steady recipe more often than a half did, or the extreme alone.
_MODEST = 0.25


class _Trial(NamedTuple, Generic[T]):
    """A job that succeeded. `residual` is the logarithm of what it left unexplained."""

    source: T
    recipe: Document
    warnings: int
    residual: float


def read_recipe(client: Any, source: str) -> Document:
    """The recipe in a file, or that of `job:ID`."""
    if source.startswith("job:"):
        return dict(client.job(source.removeprefix("job:").removesuffix("/recipe")).recipe())
    try:
        return dict(json.loads(Path(source).read_bytes()).items())
    except (ValueError, AttributeError):
        detail = f"{source} holds no recipe, which is a JSON object. --save-recipe writes one."
        raise Refused("invalid_recipe", detail) from None


def learn_recipe(
    sources: Sequence[T], submit: Callable[[T, Document | None], Any], at_once: int
) -> tuple[T, Document] | None:
    """A modest recipe that a sample bears out, and its file. None if no file gave one.

    The more closely a recipe fits the data, the more of each file's noise it turns into detail,
    and the less alike two files of one scene come back. So of the proposals that draw the fewest
    warnings on other files, the middle one of those that leave the largest residuals is taken.
    """

    def run(orders: Sequence[tuple[T, Document | None]]) -> list[_Trial[T]]:
        groups = (orders[start : start + at_once] for start in range(0, len(orders), at_once))
        return [trial for group in groups for trial in _succeeded(group, submit)]

    proposals, rest = list[_Trial[T]](), sources
    while rest and not proposals:
        sample = _spread(rest, _PROPOSERS)
        proposals = run([(source, None) for source in sample])
        rest = [source for source in rest if source not in sample]
    if not proposals:
        return None
    # An empty file bears out any recipe, however much it smooths.
    fullest = sorted(proposals, key=lambda trial: -trial.residual)[:_PROBES]
    trials = [run([(probe.source, own.recipe) for probe in fullest]) for own in proposals]
    best = proposals[_modest(trials)]
    return best.source, best.recipe


def _succeeded(
    orders: Sequence[tuple[T, Document | None]], submit: Callable[[T, Document | None], Any]
) -> list[_Trial[T]]:
    """No job is left behind. A bad file is left for the batch to report."""
    started, trials = [], []
    with contextlib.ExitStack() as cleanup:
        for source, recipe in orders:
            with contextlib.suppress(Refused, FileNotFoundError):
                started.append((source, recipe, job := submit(source, recipe)))
                cleanup.callback(_discard, job)
        for source, recipe, job in started:
            with contextlib.suppress(JobFailed):
                record = job.wait().record
                rms = np.array(record["report"]["metrics"].get("residual_rms"), float)
                residual = float(np.nansum(np.log(rms.clip(1e-300))))
                recipe = recipe or job.recipe()
                trials.append(_Trial(source, recipe, len(record["warnings"]), residual))
    return trials


def _modest(trials: Sequence[Sequence[_Trial[T]]]) -> int:
    """The number of the proposal to take, given the jobs that succeeded under each."""
    doubts = [(-len(jobs), sum(job.warnings for job in jobs)) for jobs in trials]
    residuals = {
        number: sum(job.residual for job in jobs)
        for number, jobs in enumerate(trials)
        if doubts[number] == min(doubts)
    }
    ranked = sorted(residuals.values())
    # Among many, one proposal that smooths far more than the rest must not set the range.
    least, most = ranked[0], ranked[-1 - (len(ranked) > _PROPOSERS // 2)]
    modest = [(own, n) for n, own in residuals.items() if own >= most - _MODEST * (most - least)]
    # Too bold a recipe does more harm than too modest a one.
    return statistics.median_high(modest)[1]


def _spread(members: Sequence[T], count: int) -> list[T]:
    """One from each of `count` equal stretches, always the same, and in no column of a plate."""
    stretches = np.array_split(np.arange(len(members)), count)
    draws = np.random.default_rng(0).random(count)
    pairs = zip(stretches, draws, strict=True)
    return [members[own[int(draw * own.size)]] for own, draw in pairs if own.size]


def _discard(job: Any) -> None:
    with contextlib.suppress(Unavailable):
        job.delete()


class Treatments:
    """What was chosen for the files of a batch, each by itself."""

    def __init__(self) -> None:
        self._methods = collections.Counter[str]()
        self._first: Mapping[str, Any] = {}
        self._varied = dict[str, None]()

    def add(self, record: Mapping[str, Any]) -> None:
        chosen = record["report"]["chosen"]
        self._first = self._first if self._methods else chosen
        self._methods[record["report"].get("solver") or record["solver"]] += 1
        names = {**self._first, **chosen}
        self._varied |= {name: None for name in names if chosen.get(name) != self._first.get(name)}

    def difference(self) -> str | None:
        if len(self._methods) > 1:
            how = ", ".join(f"{count} by {name}" for name, count in self._methods.most_common())
        elif self._varied:
            how = f"they differ in {', '.join(self._varied)}"
        else:
            return None
        return (
            f"The files were treated differently: {how}. If you will compare values between them, "
            "add --recipe auto."
        )
