"""A long run of mixed jobs while processes are killed at random, and the disk fills."""

import contextlib
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import psutil

from app.stack.cluster import Cluster
from app.stack.local import environment_for, free_port
from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration
from benchmarks.small_disk import empty, fill, small_disk
from recon import Client
from solvers import scenes
from solvers.splitting import run_in_parts
from worker.catalog import CATALOG
from worker.redis_link import connect
from worker.store import JobStore

_PARTS = ("redis", "api", "worker-1", "worker-2")
_TILE = 32
# The steps of a split job, by what a worker logs as it begins them.
_STEPS = {"planning": "to plan", "solving": ", part 2 of", "gathering": "to gather"}
# Counters, and Celery's routes to the queues. None grows with the jobs.
_LASTING_KEYS = (
    "recon:sequence",
    "recon:reached",
    "recon:totals",
    "recon:pairing",
    "recon:last-ending",
    "_kombu.binding",
)


def killing(_: Datasets) -> Table:
    table = Table(
        "A soak with random faults",
        "Small jobs of all five solvers under two keys, on two workers; one in eleven is "
        "split. Every 3 to 7 s, SIGKILL ends Redis, the API, a worker or a worker's child, or a "
        "worker that has just begun to plan, solve or gather; or the disk of Redis and the arrays "
        "is full for 2 s. Each result is compared with a direct call, and its job deleted once "
        "the feed of endings has told of it. S3 is simulated by moto's server, and there every "
        "other job is split.",
        [
            "Storage",
            "Jobs",
            "Faults",
            "Right results",
            "Ended twice",
            "Not once in the feed",
            "Time",
            "Arrays left",
            "Keys left",
        ],
    )
    with small_disk(256 << 20) as disk:
        table.add("A small disk", *_Soak(disk, 3000, 10).run())
    with tempfile.TemporaryDirectory() as folder:
        table.add("S3", *_Soak(Path(folder), 120, 1, on_s3=True).run())
    return table


class _Soak:
    """`count` jobs, with a split one after every `whole` others. Redis keeps its log on `disk`."""

    def __init__(self, disk: Path, count: int, whole: int, on_s3: bool = False) -> None:
        self._disk, self._count, self._whole, self._on_s3 = disk, count, whole, on_s3
        self._s3 = f"http://127.0.0.1:{free_port()}"
        self._variables = {
            "AWS_ENDPOINT_URL": self._s3,
            "AWS_ACCESS_KEY_ID": "soak",
            "AWS_SECRET_ACCESS_KEY": "soak",
            "NO_PROXY": "127.0.0.1",
        }
        self._problems, self._done, self._faults = _problems(), threading.Event(), Counter[str]()
        self._heard, self._news = Counter[str](), threading.Condition()
        self._expected = {n: CATALOG[n].function(**p).result for n, p in self._problems.items()}
        self._split = run_in_parts(CATALOG["mm-mg"], self._problems["mm-mg"], 10**9, _TILE).result

    def run(self) -> list[object]:
        with self._running() as clients, ThreadPoolExecutor(11) as pool:
            listeners = [pool.submit(self._listen, client) for client in clients]
            began, faults = time.perf_counter(), pool.submit(self._harass)
            try:
                right = sum(
                    pool.map(lambda n: self._job(clients[n % 3 % 2], n), range(self._count))
                )
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
                self._done.set()
            for task in (faults, *listeners):
                task.result()
            seconds = time.perf_counter() - began
            # An API that takes orphans for old after six seconds, not an hour.
            self._cluster.kill("api")
            self._start("api", retention_hours=6 / 3600)
            self._cluster.wait_until_ready()
            time.sleep(20)
            with connect(self._cluster.redis_url) as redis:
                keys = [key for key in redis.scan_iter() if not key.startswith(_LASTING_KEYS)]
                totals = JobStore(redis).census().totals
            ended = sum(n for name, n in totals.items() if name.startswith("ended"))
            return [
                f"{self._count:,}",
                ", ".join(f"{name} {n}" for name, n in sorted(self._faults.items())),
                f"{right:,}",
                int(ended - self._count),
                self._count - list(self._heard.values()).count(1),
                duration(seconds),
                self._arrays_left(),
                ", ".join(sorted(keys)) or 0,
            ]

    @contextlib.contextmanager
    def _running(self) -> Iterator[list[Client]]:
        storage = "s3://bucket/recon" if self._on_s3 else self._disk / "blobs"
        settings = {
            "lease_seconds": 3,
            "concurrency": 1,
            "max_attempts": 10,
            "api_keys": "ada:a,bo:b",
            "storage_url": storage,
        }
        with (
            tempfile.TemporaryDirectory() as folder,
            contextlib.closing(cluster := Cluster(Path(folder), **settings)),
            Client(cluster.url(), "a") as ada,
            Client(cluster.url(), "b") as bo,
        ):
            self._cluster = cluster
            (cluster.folder / "redis").symlink_to(self._disk, target_is_directory=True)
            if self._on_s3:
                port = self._s3.rpartition(":")[2]
                command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port]
                cluster.run("s3", command, environment_for({}))
                with httpx.Client(transport=httpx.HTTPTransport(retries=8), trust_env=False) as s3:
                    s3.put(f"{self._s3}/bucket").raise_for_status()
            self._start(*_PARTS)
            cluster.wait_until_ready()
            yield [ada, bo]

    def _start(self, *names: str, **settings: object) -> None:
        self._cluster.start(*names, variables=self._variables, **settings)

    def _job(self, client: Client, index: int) -> bool:
        is_split = index % (self._whole + 1) == self._whole
        name = "mm-mg" if is_split else list(self._problems)[index % len(self._problems)]
        job = client.submit(name, **self._problems[name], tile=_TILE if is_split else None)
        expected = self._split if is_split else self._expected[name]
        right = np.allclose(job.wait(timeout=120).result, expected, rtol=1e-4, atol=1e-4)
        with self._news:
            self._news.wait_for(lambda: job.id in self._heard, 60)
        job.delete()
        return bool(right)

    def _listen(self, client: Client) -> None:
        feed = client.endings(timeout=1)
        while not self._done.is_set():
            for job in feed:
                with self._news:
                    self._heard[job.id] += 1
                    self._news.notify_all()

    def _harass(self) -> None:
        rng, cluster, kinds = random.Random(0), self._cluster, list[str]()
        while not self._done.wait(rng.uniform(3, 7)):
            everything = [*_STEPS, "redis", "api", "child", *["disk"] * (not self._on_s3)]
            kinds = kinds or rng.sample(everything, len(everything))
            self._faults[kind := kinds.pop()] += 1
            if kind == "disk":
                for _ in range(20):
                    fill(self._disk)
                    time.sleep(0.1)
                empty(self._disk)
            elif kind == "child":
                for child in psutil.Process(cluster.processes["worker-1"].pid).children():
                    child.kill()
            # Redis exits on a full disk, and a supervisor would start it again.
            victim = (
                self._worker_at(_STEPS[kind])
                if kind in _STEPS
                else {"disk": "redis"}.get(kind, kind)
            )
            if victim in cluster.processes:
                cluster.kill(victim)
                self._start(victim)

    def _worker_at(self, step: str) -> str | None:
        """The next worker to log this step."""
        with contextlib.ExitStack() as opened:
            paths = {name: self._cluster.folder / f"{name}.log" for name in _PARTS[2:]}
            logs = {name: opened.enter_context(path.open()) for name, path in paths.items()}
            for log in logs.values():
                log.seek(0, 2)
            while not self._done.wait(0.002):
                for name in (name for name, log in logs.items() if step in log.read()):
                    return name
        return None

    def _arrays_left(self) -> int:
        """All that is in storage, but for the file that pairs it with Redis."""
        if self._on_s3:
            return httpx.get(f"{self._s3}/bucket", trust_env=False).text.count("<Key>") - 1
        return len(list((self._disk / "blobs").iterdir())) - 1


def _problems() -> dict[str, dict[str, Any]]:
    psf, basis = scenes.gaussian(7, 1), scenes.dye_spectra()
    image, _ = scenes.photograph(scenes.leaves(70), psf, 3)
    matrix, _, measured = scenes.sparse_problem(60, 150, 12)
    maps = np.stack([image, image.T, image[::-1]])[:, :32, :32]
    return {
        "mm-mg": {"data": image, "psf": psf, "weight": 1.0, "delta": 1.0},
        "max-entropy": {"data": image[:32, :32], "psf": psf, "sigma": 3.0},
        "gmrf-admm": {"data": scenes.mixture(basis, maps, 25), "basis": basis},
        "focuss": {"data": measured, "operator": matrix},
        "mocod": {"data": image[:24, :24], "atoms": 32},
    }


TABLES = [killing]
