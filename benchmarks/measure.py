"""How the benchmarks measure time, memory and quality, and the table they report in."""

import multiprocessing
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from solvers.parallel import set_thread_count
from solvers.result import Array

Item = TypeVar("Item")
Value = TypeVar("Value")


@dataclass
class Table:
    """Figures, with the method that gave them."""

    title: str
    method: str
    columns: Sequence[str]
    rows: list[Sequence[object]] = field(default_factory=list)

    def add(self, *cells: object) -> None:
        self.rows.append(cells)

    def markdown(self) -> str:
        lines = [self.columns, ["---"] * len(self.columns), *self.rows]
        grid = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
        return f"### {self.title}\n\n{self.method}\n\n{grid}\n"


def timed(function: Callable[[], Value], repeats: int = 5) -> tuple[float, Value]:
    """The best time of `function` in seconds, and what it returned.

    On a shared machine, others only ever add time, so the least is the steadiest figure.
    """
    times = []
    for _ in range(repeats):
        begin = time.perf_counter()
        value = function()
        times.append(time.perf_counter() - begin)
    return min(times), value


def on_all_cores(work: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """`work` on each item, in a process with one thread for each core."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(None, context, set_thread_count, (1,)) as pool:
        return list(pool.map(work, items))


def peak_memory(prepare: Callable[..., Callable[[], object]], *arguments: Any) -> tuple[int, float]:
    """In a new process, call what `prepare(*arguments)` returns. Needs Linux.

    Returns how many bytes that call added to the resident memory at its peak, and its time.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure_peak, prepare, arguments).result()


def _measure_peak(
    prepare: Callable[..., Callable[[], object]], arguments: Sequence[Any]
) -> tuple[int, float]:
    def status(name: str) -> int:
        text = Path("/proc/self/status").read_text()
        return 1024 * int(text.partition(f"{name}:")[2].split()[0])

    function = prepare(*arguments)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
    before = status("VmRSS")
    seconds, _ = timed(function, 1)
    return status("VmHWM") - before, seconds


def psnr(image: Array, truth: Array, peak: float = 255) -> float:
    """The peak signal-to-noise ratio in decibels."""
    return float(10 * np.log10(peak**2 / np.mean((np.asarray(image, float) - truth) ** 2)))


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def ratio(value: float) -> str:
    return f"{value:.3g}x" if value < 999.5 else f"{value:,.0f}x"
