"""A long run of mixed jobs while processes are killed at random."""

import contextlib
import random
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from app.stack.cluster import Cluster
from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration
from recon import Client
from solvers import scenes
from worker.catalog import CATALOG
from worker.redis_link import connect

_JOBS = 1000
_PARTS = ("redis", "api", "worker-1", "worker-2")
# Counters, and Celery's routes to the queue. None grows with the jobs.
_LASTING_KEYS = {
    "recon:sequence",
    "recon:reached",
    "recon:totals",
    "_kombu.binding.recon-jobs",
    "_kombu.binding_permanent.recon-jobs",
}


def _problems() -> dict[str, dict[str, Any]]:
    psf, basis = scenes.gaussian(7, 1), scenes.dye_spectra()
    image, _ = scenes.photograph(scenes.leaves(102), psf, 3)
    matrix, _, measured = scenes.sparse_problem(60, 150, 12)
    return {
        "mm-mg": {"data": image, "psf": psf},
        "max-entropy": {"data": image, "psf": psf},
        "gmrf-admm": {
            "data": scenes.mixture(basis, np.stack([image, image.T, image[::-1]]), 25),
            "basis": basis,
        },
        "focuss": {"data": measured, "operator": matrix},
        "mocod": {"data": image[:48, :48]},
    }


def killing(_: Datasets) -> Table:
    table = Table(
        "A soak with random kills",
        f"{_JOBS:,} jobs of all five solvers from eight clients, on two workers. Every 2 to 6 s, "
        "SIGKILL ends Redis, the API, a worker or a worker's child, which is then started again. "
        "Each result is compared with a direct call, and its job deleted. Memory is that of the "
        "API and the workers over a further 300 jobs with no kills.",
        [
            "Kills",
            "Right results",
            "Ran again",
            "Time",
            "Arrays left",
            "Keys left by jobs",
            "Memory growth",
        ],
    )
    problems = _problems()
    expected = {name: CATALOG[name].function(**inputs).result for name, inputs in problems.items()}
    settings = {"lease_seconds": 2, "concurrency": 1, "max_attempts": 10}
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.closing(Cluster(Path(folder), **settings)) as cluster,
        Client(cluster.url(), patience=120) as client,
        ThreadPoolExecutor(8) as pool,
    ):

        def run(index: int) -> Counter[str]:
            name = list(problems)[index % len(problems)]
            job = client.submit(name, **problems[name]).wait(timeout=300)
            right = np.allclose(job.result, expected[name], rtol=1e-4, atol=1e-4)
            job.delete()
            return Counter(right=int(right), again=int(job.record["attempts"] > 1))

        cluster.start(*_PARTS)
        cluster.wait_until_ready()
        began, done = time.perf_counter(), threading.Event()
        with ThreadPoolExecutor(1) as killer:
            kills = killer.submit(partial(_kill_until, done, cluster))
            try:
                counts = sum(pool.map(run, range(_JOBS)), Counter[str]())
            finally:
                done.set()
        seconds = time.perf_counter() - began

        # An API that takes orphans for old after five seconds, not an hour.
        cluster.kill("api")
        cluster.start("api", retention_hours=5 / 3600)
        cluster.wait_until_ready()
        time.sleep(10)
        sizes = []
        for count in (100, 300):
            list(pool.map(run, range(count)))
            sizes.append(_memory(cluster))
        with connect(cluster.redis_url) as redis:
            keys = set(redis.scan_iter()) - _LASTING_KEYS
        table.add(
            kills.result(),
            counts["right"],
            counts["again"],
            duration(seconds),
            len(list((cluster.folder / "blobs").iterdir())),
            ", ".join(sorted(keys)) or 0,
            f"{(sizes[1] - sizes[0]) / 1e6:+.0f} MB",
        )
    return table


def _kill_until(done: threading.Event, cluster: Cluster) -> int:
    rng, kills = random.Random(0), 0
    while not done.wait(rng.uniform(2, 6)):
        victim, kills = rng.choice([*_PARTS, "child"]), kills + 1
        children = psutil.Process(cluster.processes["worker-1"].pid).children()
        if victim == "child" and children:
            children[0].kill()
        elif victim != "child":
            cluster.kill(victim)
            cluster.start(victim)
    return kills


def _memory(cluster: Cluster) -> int:
    parents = [psutil.Process(process.pid) for process in cluster.processes.values()]
    return sum(p.memory_info().rss for parent in parents for p in (parent, *parent.children()))


TABLES = [killing]
