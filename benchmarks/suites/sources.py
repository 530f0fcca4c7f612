"""EEG: free dipoles under a lead field from MNE's sphere model, against MNE's mixed norm."""

import warnings
from functools import partial
from typing import Any

import mne
import numpy as np

from benchmarks.datasets import Datasets
from benchmarks.measure import Table, duration, timed
from solvers import focuss
from solvers.result import Array

_DRAWS, _NOISE = 30, 0.02
# In per cent of the weight at which the mixed norm keeps no source.
_WEIGHTS = (2, 5, 10, 20, 40, 70)


def _head(step: float) -> tuple[Any, Any]:
    """A 64-electrode cap, and its forward solution on a grid of `step` millimetres."""
    montage = mne.channels.make_standard_montage("biosemi64")
    info = mne.create_info(montage.ch_names, 100, "eeg").set_montage(montage)
    sphere = mne.make_sphere_model("auto", "auto", info)
    grid = mne.setup_volume_source_space(sphere=sphere, pos=step, exclude=20.0)
    return info, mne.make_forward_solution(info, None, grid, sphere)


def _mixed_norm(info: Any, forward: Any, y: Array, sigma: float, weight: float) -> Array:
    """Each place's source strength."""
    evoked = mne.EvokedArray(y[:, None], info).set_eeg_reference(projection=True)
    noise = mne.make_ad_hoc_cov(evoked.info, {"eeg": sigma})
    with warnings.catch_warnings(action="ignore"):
        found = mne.inverse_sparse.mixed_norm(evoked, forward, noise, weight, loose=1.0, depth=1.0)
    strengths = np.zeros(forward["nsource"])
    places = np.searchsorted(forward["src"][0]["vertno"], found.vertices[0])
    strengths[places] = np.abs(found.data[:, 0])
    return strengths


def _placed(strengths: Array, places: Array) -> int:
    """How many of the true places are among as many of the strongest sources."""
    strongest = np.argsort(-strengths)[: len(places)]
    return len(set(strongest[strengths[strongest] > 0]) & set(places))


def dipoles(_: Datasets) -> Table:
    mne.set_log_level("error")
    table = Table(
        "Free dipoles under 64 electrodes",
        f"One time sample with {_NOISE:.0%} noise, {_DRAWS} draws of places and orientations. A "
        "dipole is placed right if its own grid point is among as many of the strongest sources. "
        "Ours has only `group_size` 3. MNE's `mixed_norm` is told the noise, and has the best of "
        f"{len(_WEIGHTS)} weights for each row. The last column is the share of draws in which no "
        "places that were found fit the data better than the true ones, which limits any method.",
        [
            "Grid",
            "Dipoles",
            "Ours: dipoles right",
            "Draws all right",
            "Our time",
            "`mixed_norm`: dipoles right",
            "Its time",
            "Truth fits best",
        ],
    )
    for step in (15.0, 10.0):
        info, forward = _head(step)
        lead = np.asarray(forward["sol"]["data"], float)
        lead -= lead.mean(axis=0)
        blocks = lead.reshape(len(lead), -1, 3)
        for count in (2, 3):
            ours, theirs, fair = [], [], []
            for seed in range(_DRAWS):
                random = np.random.default_rng(seed)
                places, moments = (
                    random.choice(blocks.shape[1], count, False),
                    random.normal(size=(count, 3)),
                )
                moments *= 2e-8 / np.linalg.norm(moments, axis=1, keepdims=True)
                y = np.einsum("spk,pk->s", blocks[:, places], moments)
                y += random.normal(0, sigma := _NOISE * y.std(), len(y))
                y -= y.mean()
                seconds, run = timed(partial(focuss, y, operator=lead, group_size=3), 1)
                strengths = np.linalg.norm(run.result.reshape(-1, 3), axis=1)
                ours.append((_placed(strengths, places), seconds))
                peers = (
                    timed(partial(_mixed_norm, info, forward, y, sigma, w), 1) for w in _WEIGHTS
                )
                theirs.append([(_placed(found, places), seconds) for seconds, found in peers])
                left = [
                    np.linalg.lstsq(blocks[:, own].reshape(len(y), -1), y)[1].sum()
                    for own in (np.sort(places), np.sort(np.argsort(-strengths)[:count]))
                ]
                fair.append(left[0] <= left[1])
            placed, times = np.transpose(ours)
            best = max(np.mean(theirs, axis=0).tolist())
            table.add(
                f"{step:.0f} mm, {blocks.shape[1]:,} places",
                count,
                f"{placed.mean() / count:.0%}",
                f"{np.mean(placed == count):.0%}",
                duration(float(np.median(times))),
                f"{best[0] / count:.0%}",
                duration(best[1]),
                f"{np.mean(fair):.0%}",
            )
    return table


TABLES = [dipoles]
