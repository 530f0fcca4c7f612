"""`denoise` with no parameters, under the noise of real cameras and on spectra."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy import signal

from benchmarks.datasets import Datasets
from benchmarks.measure import Table, on_all_cores
from solvers import denoise
from solvers.result import Array

_DRAWS = 8
_LINES = {300: 3000, 520: 900, 560: 600, 900: 300, 1300: 1500, 1650: 200}


def cameras(data: Datasets) -> Table:
    table = Table(
        "Photographs at high ISO",
        "The gain in dB of `denoise` on crops of 512x512 pixels, against the mean of many frames. "
        "The model of a camera's noise was tuned on these pictures.",
        ["Set", "Pictures", "Mean gain", "Least gain"],
    )
    for name in ("CC", "PolyU"):
        paths = sorted(data.path(f"camera_noise/{name.lower()}").glob("*_real.*"))
        gains = on_all_cores(_camera_gain, paths)
        table.add(name, len(gains), f"{np.mean(gains):.2f}", f"{min(gains):.2f}")
    return table


def lines(_: Datasets) -> Table:
    table = Table(
        "Lines on a baseline",
        f"Six Lorentzian lines on a curved baseline of 2,000 samples, under {_DRAWS} draws of "
        "photon noise. The gains are means in dB. The cubic Savitzky-Golay filter has the window "
        "that is best for each draw.",
        ["Width of the lines", "`denoise`", "Savitzky-Golay", "Our least lead"],
    )
    x, rng = np.arange(2000), np.random.default_rng(0)
    for width in (4, 12, 40):
        truth = 2000 + 1500 * np.exp(-(((x - 700) / 900) ** 2))
        truth += sum(height / (1 + (2 * (x - at) / width) ** 2) for at, height in _LINES.items())
        gains = []
        for counts in rng.poisson(truth, (_DRAWS, x.size)):
            smoothed = (signal.savgol_filter(counts, window, 3) for window in range(5, 101, 2))
            peer = max(_gain(own, counts, truth) for own in smoothed)
            gains.append((_gain(denoise(counts).result, counts, truth), peer))
        ours, peers = np.transpose(gains)
        table.add(width, *(f"{v:.1f}" for v in (ours.mean(), peers.mean(), min(ours - peers))))
    return table


def _camera_gain(path: Path) -> float:
    mean = path.with_name(path.name.replace("_real.", "_mean."))
    noisy, truth = (np.array(Image.open(own)) for own in (path, mean))
    return _gain(denoise(noisy).result.clip(0, 255), noisy, truth.astype(float))


def _gain(result: Array, data: Array, truth: Array) -> float:
    return float(10 * np.log10(np.mean((data - truth) ** 2) / np.mean((result - truth) ** 2)))


TABLES = [cameras, lines]
