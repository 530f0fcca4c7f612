"""What splitting a job changes in its result, what it adds to its work, and what it gains."""

import contextlib
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import tifffile
from scipy import signal

from app.stack.cluster import Cluster
from app.stack.local import environment_for
from app.stack.serve import RECON
from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, psnr, timed
from benchmarks.watching import MemoryWatch
from recon import Client
from solvers import scenes
from solvers.result import Array
from solvers.splitting import run_in_parts
from worker import presence
from worker.catalog import offered
from worker.job import Order, Progress, new_id
from worker.redis_link import connect
from worker.settings import Settings
from worker.store import JobStore

_SIDE, _TILE = 768, 256


class Case(NamedTuple):
    name: str
    solver: str
    arguments: dict[str, Any]
    truth: Array
    sigma: float
    tile: int = _TILE


def _photons(scene: Array, psf: Array, sky: Array | float) -> tuple[Array, Array]:
    frame = tuple(slice(n // 2, -(n // 2) or None) for n in psf.shape)
    light = signal.fftconvolve(scene, psf, "valid").clip(0) + sky
    return np.random.default_rng(0).poisson(light).astype("f4"), scene[frame] + sky


def cases() -> Iterator[Case]:
    rng, shake, lens = np.random.default_rng(0), scenes.camera_shake(19), scenes.gaussian(13, 1.6)
    leaves = scenes.leaves(_SIDE + 18)
    blurred, truth = scenes.photograph(leaves, shake, 2.5)
    yield Case("Camera shake", "mm-mg", {"data": blurred, "psf": shake}, truth, 2.5)
    yield Case("The same, with no PSF", "deblur", {"data": blurred}, truth, 2.5)
    soft, sharp = scenes.photograph(leaves, lens, 2.5)
    yield Case("Lens blur", "mm-mg", {"data": soft, "psf": lens}, sharp, 2.5)
    noisy = rng.normal(truth, 20)
    yield Case("Noise", "mm-mg", {"data": noisy}, truth, 20)
    yield Case("Noise", "mocod", {"data": noisy}, truth, 20)
    field = np.zeros((_SIDE + 12,) * 2)
    field.flat[rng.choice(field.size, 900)] = 300 * rng.pareto(1.2, 900).clip(0, 300) + 300
    data, stars = _photons(field, lens, np.linspace(80, 160, _SIDE))
    for solver in ("max-entropy", "mm-mg"):
        yield Case("Stars on a sloping sky", solver, {"data": data, "psf": lens}, stars, 11)
    yield Case("Lens blur", "max-entropy", {"data": soft, "psf": lens}, sharp, 2.5)
    data, cells = _photons(scenes.cells(_SIDE + 12), lens, 20)
    yield Case(
        "Cells in photon noise", "mm-mg", {"data": data, "psf": lens}, cells, data.mean() ** 0.5
    )
    deep = scenes.gaussian(9, 1.3, 3)
    data, stack = _photons(300 * scenes.filaments((32, 264, 264), 60), deep, 10)
    yield Case(
        "A stack of filaments", "mm-mg", {"data": data, "psf": deep}, stack, data.mean() ** 0.5, 128
    )
    maps = np.array([scenes.leaves(_SIDE, seed) / 255 for seed in range(3)])
    cube, basis = scenes.mixture(scenes.dye_spectra(), maps, 25), scenes.dye_spectra()
    sigma = float(np.std(cube - np.tensordot(basis, maps, 1)))
    yield Case("Three dyes", "gmrf-admm", {"data": cube, "basis": basis}, maps, sigma)


def seams(_: Datasets) -> Table:
    table = Table(
        "Split against whole",
        f"Generated images of {_SIDE}x{_SIDE} in nine tiles, and a stack in four, with no "
        "parameters. The loss is in PSNR against the truth. The seam is the largest root-mean-"
        "square difference from the whole run along any row or column, in standard deviations of "
        "the noise. In the last two columns, memory allowed a plan from only a mosaic of crops.",
        ["Data", "Solver", "Loss", "Seam", "Loss, from crops", "Seam, from crops"],
    )
    for case in cases():
        method, cells = offered()[case.solver], []
        whole = method.function(**case.arguments).result
        need = method.check(**case.arguments)
        for memory in (4 * need, _too_little(method.check, case)):
            split = run_in_parts(method, case.arguments, memory, case.tile).result
            squares = (split - whole).astype(float) ** 2
            lines = (
                np.moveaxis(squares, axis, 0).reshape(squares.shape[axis], -1) for axis in (-2, -1)
            )
            seam = max(line.mean(axis=1).max() for line in lines) ** 0.5 / case.sigma
            cells += [f"{psnr(whole, case.truth) - psnr(split, case.truth):.2f} dB", f"{seam:.2f}"]
        table.add(case.name, f"`{case.solver}`", *cells)
    return table


def _too_little(check: Callable[..., int], case: Case) -> int:
    """The memory for about half of the data."""
    data = case.arguments["data"]
    return check(**case.arguments | {"data": data[..., : data.shape[-1] // 2]})


def work(_: Datasets) -> Table:
    table = Table(
        "The work that splitting adds",
        "A generated image of 3072x3072 with no parameters, in four parts of the usual size. The "
        "figure is the processor time of planning and all parts, over that of the whole run.",
        ["Data", "Solver", "Split over whole"],
    )
    shake = scenes.camera_shake(19)
    blurred, truth = scenes.photograph(np.tile(scenes.leaves(515), (6, 6)), shake, 2.5)
    noisy = np.random.default_rng(0).normal(truth, 20)
    for name, solver, arguments in (
        ("Camera shake", "mm-mg", {"data": blurred, "psf": shake}),
        ("Noise", "mm-mg", {"data": noisy}),
    ):
        method, began = offered()[solver], time.process_time()
        method.function(**arguments)
        middle = time.process_time()
        run_in_parts(method, arguments, 10**9)
        table.add(name, f"`{solver}`", f"{(time.process_time() - middle) / (middle - began):.2f}")
    return table


@contextlib.contextmanager
def _service(workers: int, **settings: object) -> Iterator[tuple[Cluster, Client]]:
    """Redis, the API, and workers of one process that each have one core."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.closing(Cluster(Path(folder), concurrency=1, **settings)) as cluster,
        Client(cluster.url()) as client,
        connect(cluster.redis_url) as redis,
    ):
        cluster.start("redis", "api")
        for core in sorted(os.sched_getaffinity(0))[:workers]:
            command = ["taskset", "--cpu-list", str(core), *RECON, "worker"]
            cluster.run(f"worker-{core}", command, environment_for(cluster.settings))
        cluster.wait_until_ready()
        while len(presence.workers(redis)) < workers:
            time.sleep(0.1)
        yield cluster, client


def workers(_: Datasets) -> Table:
    table = Table(
        "One job on one worker and on two",
        "`mm-mg` with no parameters on a generated 3072x3072 picture under camera shake, in 16 "
        "tiles, from its start to its end. Each worker has one core. A 32x32 job is sent in the "
        "middle of the run.",
        ["Workers", "Time", "Over one worker's", "A part takes", "The small job waited"],
    )
    shake, first = scenes.camera_shake(19), None
    blurred = scenes.photograph(np.tile(scenes.leaves(515), (6, 6)), shake, 2.5)[0].astype("f4")
    for count in (1, 2):
        with _service(count) as (_cluster, client):
            job = client.submit("mm-mg", blurred, psf=shake, tile=768)
            while job.refresh(0.5).record["parts"]["done"] < 8:
                pass
            small = client.submit("mm-mg", blurred[:32, :32]).wait().record
            seconds = _between(job.wait().record, "started_at", "finished_at")
        first = first or seconds
        waited = duration(_between(small, "created_at", "started_at"))
        table.add(
            count,
            duration(seconds),
            f"{seconds / first:.2f}",
            duration(seconds * count / 16),
            waited,
        )
    return table


def _between(record: dict[str, Any], first: str, second: str) -> float:
    return (
        datetime.fromisoformat(record[second]) - datetime.fromisoformat(record[first])
    ).total_seconds()


def part_cost(_: Datasets) -> Table:
    table = Table(
        "What a part costs the queue and the store",
        "1,024 parts of 16x16 samples and one iteration each, on one worker. Redis syncs each "
        "write to disk, so its time includes that wait. A running part also renews its lease.",
        [
            "A part, in all",
            "Of that, Redis's processor time",
            "Writes to Redis's log",
            "A renewal, with its sync",
        ],
    )
    with _service(1) as (cluster, client), connect(cluster.redis_url) as redis:
        server = psutil.Process(cluster.processes["redis"].pid)
        before, writes = sum(server.cpu_times()[:2]), redis.info()["rdb_changes_since_last_save"]
        job = client.submit(
            "mm-mg", scenes.leaves(512), tile=16, weight=1, delta=1, max_iter=1
        ).wait()
        spent = sum(server.cpu_times()[:2]) - before
        writes = redis.info()["rdb_changes_since_last_save"] - writes
        store, token = JobStore(redis), new_id()
        store.create(name := new_id(), "mm-mg", Order(params={}, inputs={}), Settings())
        store.claim(name, token, 600)
        renewal = (
            timed(lambda: [store.renew(name, token, 600, Progress()) for _ in range(200)], 3)[0]
            / 200
        )
    seconds = _between(job.record, "started_at", "finished_at")
    table.add(
        duration(seconds / 1024), duration(spent / 1024), f"{writes / 1024:.0f}", duration(renewal)
    )
    return table


def large_stack(_: Datasets) -> Table:
    table = Table(
        "A stack that no worker can hold",
        "A generated TIFF of 128x2048x2048 in float64 is uploaded, denoised by `mm-mg` with no "
        "parameter but `max_iter` 8, and downloaded as a TIFF, by two workers that have 500 MB "
        "each for jobs. Memory is the most that any one process had resident.",
        ["File", "Parts", "Upload", "Run", "Download", "Error, before and after", "API", "Worker"],
    )
    shape, plane = (128, 2048, 2048), np.tile(scenes.cells(512), (4, 4))
    noise = np.random.default_rng(0).normal(0, 15, (2 * 2048, 2048))
    planes = (
        np.roll(plane, z // 8, 1) + np.roll(noise[16 * z :][:2048], 131 * z, 1)
        for z in range(shape[0])
    )
    with _service(2, memory_bytes="500MB") as (cluster, client), contextlib.ExitStack() as watching:
        path = cluster.folder / "stack.tif"
        tifffile.imwrite(
            path, planes, shape=shape, dtype="f8", bigtiff=True, metadata={"axes": "ZYX"}
        )
        memory = {
            name: watching.enter_context(MemoryWatch(process.pid))
            for name, process in cluster.processes.items()
        }
        upload, job = timed(lambda: client.submit("mm-mg", path, max_iter=8), 1)
        run, _job = timed(job.wait, 1)
        download, saved = timed(lambda: job.save(cluster.folder / "result.tif"), 1)
        job.save_preview(cluster.folder / "preview.png")
        errors = (
            np.std(tifffile.memmap(file)[70] - np.roll(plane, 8, 1)) for file in (path, saved)
        )
        table.add(
            f"{path.stat().st_size / 1e9:.1f} GB",
            job.record["parts"]["total"],
            *map(duration, (upload, run, download)),
            " and ".join(f"{error:.1f}" for error in errors),
            f"{memory['api'].largest / 1e6:.0f} MB",
            f"{max(w.largest for name, w in memory.items() if 'worker' in name) / 1e6:.0f} MB",
        )
    return table


TABLES = [seams, work, workers, part_cost, large_stack]
