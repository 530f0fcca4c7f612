"""Along which axes a job's data can be cut into parts."""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from solvers.compute.layout import Layout, Window
from solvers.errors import InputError
from solvers.result import Array, Shape


class Role(Enum):
    """What an axis of the data means for splitting."""

    SPACE = auto()
    """Neighbours depend on each other, so parts overlap."""
    TIME = auto()
    """Entries share one plan."""
    CHANNEL = auto()
    """Each entry has a plan of its own, which is made before the job is split."""
    MEASUREMENT = auto()
    """Each entry is a whole problem, which its part also plans."""
    WHOLE = auto()
    """Every part needs all of it."""


Roles = tuple[Role, ...]


class Place(NamedTuple):
    """Where a tile lies in the sample that was planned on.

    Attributes:
        channels: The sample's channel for each of the tile's.
        window: Its place in space, if the sample was the whole input.
    """

    channels: Sequence[int]
    window: Window | None


class Reach(NamedTuple):
    """How far the result at one place depends on the data round it.

    Attributes:
        margin: In samples along Z, Y and X.
        frames: In time points.
        psf: The largest PSF, which the memory of a tile depends on.
        shared: An axis whose planes help each other, and how many of them a tile should have.
    """

    margin: Shape = (0, 0, 0)
    frames: int = 0
    psf: Array | None = None
    shared: tuple[int, int] | None = None

    @property
    def gap(self) -> int:
        """The distance at which two samples share no light."""
        return 0 if self.psf is None else max(self.psf.shape[1:]) - 1


def cannot_split(reason: str) -> InputError:
    return InputError("cannot_split", f"It cannot be split into parts, because {reason}.")


def image_roles(arguments: Mapping[str, Any]) -> Roles:
    """The roles for a method or a task that restores images. Only shapes are looked at."""
    obstacles = {
        "an `operator` links every sample with every other": arguments.get("operator") is not None,
        "`total` is a sum over the whole image": arguments.get("total") is not None,
        "a periodic `boundary` links opposite edges": arguments.get("boundary") == "periodic",
        "it has no `data` to restore": arguments.get("data") is None,
    }
    for reason in (reason for reason, applies in obstacles.items() if applies):
        raise cannot_split(reason)
    layout = Layout.of(arguments["data"], arguments.get("channel_axis"))
    roles = [
        Role.CHANNEL if a in layout.channel_axes else Role.SPACE for a in range(len(layout.shape))
    ]
    if (
        colour := layout.colour_role(
            arguments.get("colour_axis", "auto"), arguments.get("time_axis")
        )
    ) is not None:
        roles[layout.channel_axes[colour]] = Role.WHOLE
    if (time := layout.role("time_axis", arguments.get("time_axis"))) is not None:
        axis, psf = layout.channel_axes[time], np.shape(arguments.get("psf", ()))
        if len(psf) != len(roles) or psf[axis] == 1:
            roles[axis] = Role.TIME
    return tuple(roles)
