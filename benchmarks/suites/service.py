"""What the service itself costs: small jobs, polls, large files and starting."""

import asyncio
import contextlib
import os
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import httpx
import imagecodecs
import numpy as np
import tifffile

from app.stack.cluster import Cluster
from app.stack.local import environment_for, local_service
from app.stack.serve import RECON
from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, timed
from benchmarks.watching import MemoryWatch
from recon import Client
from solvers import mm_mg, scenes

_POLLERS = 8


def _small_image() -> Any:
    return scenes.leaves(32) + np.random.default_rng(0).normal(0, 10, (32, 32))


def small_jobs(_: Datasets) -> Table:
    table = Table(
        "Small jobs",
        "A 32x32 `mm-mg` job with no parameters, from the array to its result through `Client`: "
        "the median of 200 in turn, and the rate of 600 from six threads. The client shares the "
        "two cores.",
        ["The solver alone", "Through the service", "Jobs a second"],
    )
    image = _small_image()
    with local_service() as url, Client(url) as client, ThreadPoolExecutor(6) as pool:
        solve = partial(client.solve, "mm-mg", image)
        list(pool.map(lambda _: solve(), range(20)))
        alone, served = (
            statistics.median(timed(call, 1)[0] for _ in range(200))
            for call in (partial(mm_mg, image), solve)
        )
        seconds, _done = timed(lambda: list(pool.map(lambda _: solve(), range(600))), 1)
    table.add(duration(alone), duration(served), f"{600 / seconds:.0f}")
    return table


def polling(_: Datasets) -> Table:
    table = Table(
        "Polling",
        f"{_POLLERS} connections ask for a finished job as fast as it comes, for five seconds. "
        "Meanwhile curl uploads one file after another, each decoded and stored; each job is "
        "deleted at once.",
        ["Meanwhile", "Requests a second", "Median", "99th percentile"],
    )
    stack = np.random.default_rng(0).integers(0, 4096, (100, 1000, 1000), "u2")
    with tempfile.TemporaryDirectory() as folder, local_service() as url, Client(url) as client:
        job = client.submit("mm-mg", _small_image()).wait()
        tifffile.imwrite(path := Path(folder) / "stack.tif", stack, metadata={"axes": "ZYX"})
        loads: dict[str, Any] = {
            "Nothing": contextlib.nullcontext(),
            "200 MB TIFFs": _uploading(client, url, path),
        }
        for name, load in loads.items():
            with load:
                delays = asyncio.run(_poll(httpx.URL(f"{url}/v1/jobs/{job.id}"), 5))
            table.add(name, len(delays) // 5, *map(duration, np.percentile(delays, [50, 99])))
    return table


def budget(_: Datasets) -> Table:
    table = Table(
        "The API's memory under load",
        "Eight clients each send a file that decodes to 200 MB, which is the limit here, three "
        f"times over, while {_POLLERS} connections poll a job as fast as it comes. Memory is the "
        "most that the API and its decoders had resident together. No worker runs.",
        ["Files", "Accepted", "Budget", "Memory", "Polls: median", "99th percentile"],
    )
    rng = np.random.default_rng(0)
    stack = np.tile(rng.integers(0, 4096, (100, 1000, 10), "u2"), 100)
    writers: dict[str, Callable[[Path], object]] = {
        "PNG": lambda path: imagecodecs.imwrite(path, stack.reshape(10_000, -1), codec="png"),
        "Compressed TIFF": lambda path: tifffile.imwrite(path, stack, compression="zlib"),
        "NPY": lambda path: np.save(path, stack),
    }
    settings = {"api_memory_bytes": 1_500_000_000, "max_decoded_bytes": stack.nbytes}
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.closing(Cluster(Path(folder), **settings)) as cluster,
        Client(cluster.url()) as client,
        ThreadPoolExecutor(8) as pool,
    ):
        cluster.start("redis", "api", "worker")
        cluster.wait_until_ready()
        job, path = client.submit("mm-mg", _small_image()).wait(), Path(folder) / "file.npy"
        cluster.kill("worker")

        def upload(_: int) -> None:
            client.job(
                _curl(f"{cluster.url()}/v1/solvers/mm-mg/jobs", "-F", f"data=@{path}")
            ).delete()

        for name, write in writers.items():
            write(path)
            with MemoryWatch(cluster.processes["api"].pid) as memory:
                uploads, delays = [pool.submit(upload, n) for n in range(24)], []
                while not all(upload.done() for upload in uploads):
                    delays += asyncio.run(_poll(httpx.URL(f"{cluster.url()}/v1/jobs/{job.id}"), 1))
            table.add(
                name,
                sum(upload.exception() is None for upload in uploads),
                f"{settings['api_memory_bytes'] / 1e6:,.0f} MB",
                f"{memory.together / 1e6:,.0f} MB",
                *map(duration, np.percentile(delays, [50, 99])),
            )
    return table


@contextlib.contextmanager
def _uploading(client: Client, url: str, path: Path) -> Iterator[None]:
    done = threading.Event()

    def upload() -> None:
        while not done.is_set():
            client.job(_curl(f"{url}/v1/solvers/mm-mg/jobs", "-F", f"data=@{path}")).delete()

    with ThreadPoolExecutor(1) as pool:
        uploads = pool.submit(upload)
        try:
            yield
        finally:
            done.set()
    uploads.result()


async def _poll(url: httpx.URL, seconds: float) -> list[float]:
    """The delay of each answer. An HTTP library would cost more than the service does."""
    request, delays = f"GET {url.path} HTTP/1.1\r\nHost: {url.host}\r\n\r\n".encode(), []
    deadline = time.perf_counter() + seconds

    async def repeat() -> None:
        reader, writer = await asyncio.open_connection(url.host, url.port)
        while (began := time.perf_counter()) < deadline:
            writer.write(request)
            head = await reader.readuntil(b"\r\n\r\n")
            assert head.startswith(b"HTTP/1.1 200"), head
            await reader.readexactly(int(head.partition(b"content-length:")[2].split()[0]))
            delays.append(time.perf_counter() - began)
        writer.close()

    await asyncio.gather(*(repeat() for _ in range(_POLLERS)))
    return delays


def overhead(_: Datasets) -> Table:
    table = Table(
        "What the service adds",
        "From a TIFF on disk to the result's TIFF on disk through `Client`, beside the solver's "
        "time in that same job. No parameters; the best of three, or one run for the stack.",
        ["Job", "File", "Solver", "Whole", "Added"],
    )
    psf, rng = scenes.camera_shake(21), np.random.default_rng(0)
    picture = np.tile(scenes.leaves(512), (4, 4))
    stack = np.stack([np.tile(scenes.cells(500), (2, 2))] * 50)
    cases: list[tuple[str, str, Any, dict[str, Any]]] = [
        (
            "Deblur 512x512",
            "mm-mg",
            scenes.photograph(picture[:532, :532], psf, 3)[0],
            {"psf": psf},
        ),
        ("Denoise 2048x2048", "mm-mg", picture + rng.normal(0, 15, picture.shape), {}),
        ("Denoise 1024x1024", "mocod", rng.normal(picture[:1024, :1024], 15), {}),
        ("Denoise 50x1000x1000", "mm-mg", rng.normal(stack + 100, 15), {}),
    ]
    with tempfile.TemporaryDirectory() as folder, local_service() as url, Client(url) as client:
        path = Path(folder) / "data.tif"

        def run(solver: str, others: dict[str, Any]) -> tuple[float, float]:
            began, job = time.perf_counter(), client.submit(solver, path, **others)
            job.save(path.with_stem("result"))
            seconds = time.perf_counter() - began
            job.delete()
            return seconds, job.report["seconds"]

        for name, solver, data, others in cases:
            samples = np.clip(np.rint(data), 0, None).astype("u2")
            tifffile.imwrite(path, samples, metadata={"axes": "ZYX"[-data.ndim :]})
            whole, own = min(run(solver, others) for _ in range(3 if data.ndim == 2 else 1))
            size = f"{path.stat().st_size / 1e6:.3g} MB"
            table.add(
                f"{name}, {solver}", size, duration(own), duration(whole), f"{whole / own - 1:.1%}"
            )
    return table


def starting(_: Datasets) -> Table:
    table = Table(
        "Starting",
        "From the command `recon serve` until `/readyz` answers 200.",
        ["First start, which compiles", "Later starts"],
    )

    def start() -> float:
        began = time.perf_counter()
        with local_service():
            return time.perf_counter() - began

    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        table.add(duration(start()), duration(min(start() for _ in range(3))))
    return table


def command(_: Datasets) -> Table:
    table = Table(
        "A command without a service",
        "`recon run mm-mg --local` on a 128x128 TIFF with its PSF and no parameters, from start "
        "to exit.",
        ["First call, which compiles", "Later calls"],
    )
    psf = scenes.gaussian(9, 1.5)
    words = [
        "run",
        "mm-mg",
        "--data",
        "data.tif",
        "--psf",
        "psf.tif",
        "-o",
        "result.tif",
        "--local",
    ]
    with tempfile.TemporaryDirectory() as folder:
        tifffile.imwrite(f"{folder}/data.tif", scenes.photograph(scenes.leaves(136), psf, 2)[0])
        tifffile.imwrite(f"{folder}/psf.tif", psf)
        environment = environment_for({}) | {"NUMBA_CACHE_DIR": folder}
        call = partial(
            subprocess.run,
            [*RECON, *words],
            cwd=folder,
            env=environment,
            check=True,
            capture_output=True,
        )
        table.add(duration(timed(call, 1)[0]), duration(timed(call)[0]))
    return table


def _curl(url: str, *options: str) -> str:
    command = ["curl", "-sS", "--fail", "--noproxy", "*", "-o", os.devnull, *options, url]
    location = subprocess.check_output([*command, "-w", "%header{location}"], text=True)
    return location.rpartition("/")[2]


TABLES = [small_jobs, polling, budget, overhead, starting, command]
