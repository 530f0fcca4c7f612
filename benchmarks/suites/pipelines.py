"""What a pipeline gets for a plate: like results, little planning, and its turn."""

import subprocess
import tempfile
import time
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from app.stack.local import environment_for, local_service
from app.stack.serve import RECON
from benchmarks import plate
from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, timed
from recon import Client, Job
from solvers import deblur, denoise, scenes

_PLANNING = ("preparing", "choosing")


def one_recipe(_: Datasets) -> Table:
    table = Table(
        "One object in every well",
        "Each well of 64x64 pixels holds the same punctum and disc, beside nothing, bright points, "
        "a large disc or a texture. `recon deblur` sends the folder and its PSF to a service. The "
        "figures are the standard deviation over the mean, of the punctum's peak and of the "
        "disc's centre. The last rows try the recipe of each of the 24 wells on all of them.",
        ["Wells", "Treated by", "Peak", "Disc", "Time"],
    )
    with local_service() as url:
        for count in (24, 200):
            for name, words in {"No recipe": [], "`--recipe auto`": ["--recipe=auto"]}.items():
                seconds, results = _through_the_command(url, count, words)
                table.add(count, name, *_shares(plate.variation(results)), duration(seconds))
    wells = list(map(plate.well, range(24)))
    recipes = [deblur(well, plate.PSF).recipe for well in wells]
    spreads = np.array(
        [plate.variation([deblur(well, recipe=own).result for well in wells]) for own in recipes]
    )
    for what, number in zip(("peak", "disc"), spreads.argmax(axis=0), strict=True):
        name = f"The worst recipe for the {what}: well {number}'s, `{recipes[number]['solver']}`"
        table.add(24, name, *_shares(spreads[number]), "")
    return table


def _shares(values: Any) -> list[str]:
    return [f"{100 * value:.1f} %" for value in values]


def _through_the_command(url: str, count: int, words: list[str]) -> tuple[float, list[Any]]:
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name) / "plate").mkdir()
        for number in range(count):
            np.save(folder / f"{number:03}.npy", plate.well(number))
        np.save(folder.with_name("psf.npy"), plate.PSF)
        command = [*RECON, "deblur", "plate", "--psf=psf.npy", "-o", "out", *words]
        options: Any = {"cwd": name, "env": environment_for({"url": url}), "capture_output": True}
        seconds, _ = timed(lambda: subprocess.run(command, check=True, **options), 1)
        return seconds, [np.load(path) for path in folder.with_name("out").iterdir()]


def planning(_: Datasets) -> Table:
    table = Table(
        "The time before solving",
        "A task on generated data, with no parameters and then under its own recipe. The share is "
        "that of the time up to the optimiser's first report, in the best of five runs.",
        ["Job", "With no recipe", "Under its recipe", "Of that, before solving"],
    )
    psf = scenes.gaussian(15, 1.6)
    blurred, _truth = scenes.photograph(scenes.leaves(512), psf, 2)
    noisy = scenes.leaves(512) + np.random.default_rng(0).normal(0, 15, (512, 512))
    jobs: dict[str, Any] = {
        "`deblur`, a well of 64x64": (deblur, plate.well(2), plate.PSF),
        "`deblur`, a well of 512x512": (deblur, np.tile(plate.well(2), (8, 8)), plate.PSF),
        "`deblur`, a picture of 512x512": (deblur, blurred, psf),
        "The same with no PSF": (deblur, blurred),
        "`denoise`, a picture of 512x512": (denoise, noisy),
    }
    for name, (task, data, *more) in jobs.items():
        alone, first = timed(lambda: task(data, *more), 2)  # noqa: B023
        before, whole = min(_before_solving(task, data, first.recipe) for _ in range(5))
        table.add(name, duration(alone), duration(whole), *_shares([before / whole]))
    return table


def _before_solving(task: Any, data: Any, recipe: Any) -> tuple[float, float]:
    began, reports = time.perf_counter(), list[tuple[float, Any]]()
    task(data, recipe=recipe, callback=lambda now: reports.append((time.perf_counter(), now)))
    solving = next(when for when, progress in reports if progress.stage not in _PLANNING)
    return solving - began, time.perf_counter() - began


def turns(_: Datasets) -> Table:
    table = Table(
        "Behind another key's queue",
        "One worker process has 200 jobs of one key waiting. Another key then sends ten jobs, one "
        "after the other. A job's time is the mean from one start to the next.",
        ["A job's time", "The other key's mean wait", "Its longest", "Most jobs started meanwhile"],
    )
    image = scenes.leaves(128) + np.random.default_rng(0).normal(0, 10, (128, 128))
    work: Any = {"weight": 1e3, "delta": 1e-6, "tol": 0, "max_iter": 1500}
    with (
        local_service(api_keys="many:a,one:b", concurrency=1) as url,
        Client(url, "a") as many,
        Client(url, "b") as one,
    ):
        queue = [many.submit("mm-mg", image, **work) for _ in range(260)]
        jobs = [one.submit("mm-mg", image, **work).wait() for _ in range(10)]
        started = [job for job in queue if job.refresh().record["started_at"]]
    assert len(queue) - len(started) >= 200
    others = np.array([_when(job, "started_at") for job in started])
    sent, begun = (
        np.array([_when(job, f"{e}_at") for job in jobs]) for e in ("created", "started")
    )
    period = np.diff(np.sort([*others, *begun])).mean()
    passed = ((sent[:, None] < others) & (others < begun[:, None])).sum(axis=1).max()
    waits = begun - sent
    table.add(duration(period), duration(waits.mean()), duration(waits.max()), int(passed))
    return table


def _when(job: Job, event: str) -> float:
    return datetime.fromisoformat(job.record[event]).timestamp()


TABLES = [one_recipe, planning, turns]
