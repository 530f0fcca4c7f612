"""The wild trial: the tasks with no parameters, on real scenes of unlike kinds."""

from benchmarks import trial
from benchmarks.datasets import Datasets
from benchmarks.measure import Table

_DRAWS = 2


def tasks(data: Datasets) -> Table:
    return trial.summary("The wild trial", trial.run(trial.wild_work(data, _DRAWS)))


TABLES = [tasks]
