"""Removes each rule in turn, and runs again those cases of the trials that it decided.

A threshold is removed by always giving its usual outcome, and a cap by never taking effect.
"""

import argparse
import multiprocessing
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks import trial
from benchmarks.datasets import Datasets
from benchmarks.measure import Table
from benchmarks.rules import watching
from solvers.parallel import set_thread_count


def _on_one_thread() -> None:
    set_thread_count(1)


def _watched(work: trial.Work) -> tuple[float, dict[str, set[bool]]]:
    watching.overruled.clear()
    watching.outcomes.clear()
    return work().ours, dict(watching.outcomes)


def _without(rule: str, usual: bool, work: trial.Work) -> float:
    watching.overruled = {rule: usual}
    try:
        return work().ours
    except Exception:
        # The rule guarded the code that follows it.
        return -np.inf


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.rules", description=__doc__)
    parser.add_argument("within", nargs="?", default="", help="part of a module's name")
    parser.add_argument("--data", type=Path, required=True, help="the folder of public data sets")
    parser.add_argument("--most", type=int, default=4, help="skip a rule that decides more cases")
    options, context = parser.parse_args(), multiprocessing.get_context("spawn")
    work = trial.wild_work(Datasets(options.data), 1, kept_apart=False) + trial.field_work()
    table = Table(
        "Rules that decide few cases",
        "`solvers` has {} named numbers and {} inside functions. ".format(*watching.count_numbers())
        + "The changes are in dB, for each case without the rule.",
        ["Rule", "Its usual outcome", "Cases that met it", "Decided", "Changes"],
    )
    with ProcessPoolExecutor(None, context, _on_one_thread) as pool:
        gains, seen = zip(*pool.map(_watched, work), strict=True)
        cases = defaultdict[str, tuple[list[int], list[int]]](lambda: ([], []))
        for index, outcomes in enumerate(seen):
            for rule, outcome in ((rule, one) for rule, own in outcomes.items() for one in own):
                cases[rule][outcome].append(index)
        rows = []
        for rule, (false, true) in sorted(cases.items()):
            usual = len(true) > len(false) and not watching.is_cap(rule)
            decided = false if usual else true
            if options.within in rule and len(decided) <= options.most:
                runs = {n: pool.submit(_without, rule, usual, work[n]) for n in decided}
                rows.append((f"`{rule}`", usual, len({*false, *true}), runs))
        for *cells, runs in rows:
            changes = (f"{run.result() - gains[n]:+.2f}" for n, run in runs.items())
            table.add(*cells, len(runs), ", ".join(changes))
    print(table.markdown())
