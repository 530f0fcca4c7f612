"""What the instruments' formats share: choosing a scene, and arranging the axes of a stack."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from app.formats.format import FormatError, Selection, Shape, is_plausible
from worker.dataset import AXES, Array, Dataset, Metadata

# Clocks jitter, so intervals count as equal if they agree this well.
_EVEN_TIMES = 0.1


def choose_scene(scenes: Sequence[tuple[str, Shape]], selection: Selection) -> int:
    """The index of the scene that the key means, by its name or its place, or of the only one."""
    names = [name for name, _ in scenes]
    counts = collections.Counter(names)
    are_apt = [bool(name) and counts[name] == 1 for name in names]
    # Beside scenes that go by their places, a name that is a number would be taken for one.
    keys = [
        name if is_apt and (all(are_apt) or not name.isdecimal()) else str(place)
        for place, (name, is_apt) in enumerate(zip(names, are_apt, strict=True))
    ]
    shapes = {key: shape for key, (_, shape) in zip(keys, scenes, strict=True)}
    if len(scenes) > 1 and selection.key is None:
        raise selection.ask_for_key(shapes)
    return keys.index(selection.choose(shapes))


def even_step(intervals: ArrayLike, selection: Selection) -> float:
    """The usual one among the seconds between time points, with a warning if they differ."""
    step = float(np.median(intervals := np.ravel(intervals)))
    if np.ptp(intervals) > _EVEN_TIMES * step:
        message = f"the time points are unevenly spaced, and only their usual step of {step:.4g} s"
        selection.note("not_kept", f"{message} is kept.")
    return round(step, 6)


def assemble(
    array: Array, letters: str, steps: Mapping[str, Any], unit: str | None, **facts: Any
) -> Dataset:
    """A dataset without the axes of length 1. `S` stands for red, green and blue.

    Where several axes are channels, they become one. `facts` are further fields of `Metadata`.
    """
    kept = [index for index, a in enumerate(letters) if array.shape[index] > 1 or a in "YX"]
    array, letters = (
        array[tuple(slice(None) if i in kept else 0 for i in range(array.ndim))],
        "".join(letters[i] for i in kept),
    )
    if unknown := set(letters) - set(AXES + "S"):
        raise FormatError(
            f"it has {len(unknown)} kind(s) of axis besides time, channel and space, such as views "
            "or phases. Export one of them on its own."
        )
    channels = [index for index, axis in enumerate(letters) if axis in "CS"]
    is_colour = [letters[index] for index in channels] == ["S"]
    if len(channels) > 1:
        if "S" in letters and (names := facts.get("channel_names")):
            facts["channel_names"] = [f"{n} {c}" for n in names for c in ("red", "green", "blue")]
        array = np.moveaxis(array, channels, range(len(channels)))
        array = array.reshape(-1, *array.shape[len(channels) :])
        letters = "C" + "".join(axis for axis in letters if axis not in "CS")
    letters = letters.replace("S", "C")
    count = array.shape[letters.index("C")] if "C" in letters else 1
    for name in ("channel_names", "channel_colours"):
        facts[name] = [str(label or "") for label in facts.get(name) or ()]
    if facts.get("optics") and len(facts["optics"].emission) != count:
        facts["optics"] = facts["optics"].model_copy(update={"emission": (), "excitation": ()})
    known = {a: float(s) for a, s in steps.items() if a in letters and s and is_plausible(s)}
    time_step = known.pop("T", None)
    meta = Metadata(
        axes=letters,
        colour=is_colour,
        alpha=is_colour and count == 4,
        voxel_size=known,
        unit=unit if known else None,
        time_step=time_step,
        **facts,
    )
    return Dataset(array, meta).with_checked_channels()


def in_order(dataset: Dataset, order: str, kind: str) -> tuple[Array, str]:
    """The array with its axes in this `order`, and the letters of those that it has."""
    array, axes = dataset.array, dataset.meta.axes or ""
    if not {"Y", "X"} <= set(axes) <= set(order) or array.dtype.kind == "c":
        raise FormatError(
            f"{kind} holds real images with axes from {order}, and this is {array.dtype} with "
            f"the axes {axes or 'unknown'}. Ask for tif or npy."
        )
    letters = "".join(axis for axis in order if axis in axes)
    array = array.transpose([axes.index(axis) for axis in letters])
    return array.astype(np.uint8) if array.dtype == bool else array, letters
