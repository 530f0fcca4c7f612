"""The two things to learn from and restore: a matrix of signals, or images cut into patches."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from solvers.arrays import numeric
from solvers.errors import InputError
from solvers.imaging.filling import fill_missing
from solvers.imaging.noise import PerChannel
from solvers.imaging.observation import Observation
from solvers.imaging.report import merge
from solvers.methods.mocod.coding import Coder, Rule
from solvers.methods.mocod.dictionary import cosines, sampled
from solvers.methods.mocod.patches import Patches
from solvers.methods.mocod.restoration import Restorer
from solvers.noise.model import Noise
from solvers.operators.interface import volume_shape
from solvers.result import Array

_SAMPLE = 8000
_COLOURS = 3
# The side of a patch, by its number of axes: in grey, and in colour.
_SIDES = {0: (1, 1), 1: (16, 16), 2: (7, 5), 3: (4, 4)}
_LEAST_SIGMA = 1e-6
# Correlated noise has more power where images have theirs. It counts as white noise whose sigma
# is larger by this power of that excess.
_GRAIN_POWER = 0.33


class Source(Protocol):
    """What a run needs of either.

    Attributes:
        length: That of a signal or a patch.
        unit: What 1 in working units is worth to the user, once `prepare` has run.
        zeta: Its default, as a share of the sample's energy.
        tol: Its default.
        learning_share: About how much of a run is learning.
    """

    length: int
    dtype: str
    unit: float
    missing_samples: int
    zeta: float
    tol: float
    learning_share: float

    def prepare(self, strength: float) -> dict[str, Any]:
        """Settle the units, and return what was chosen."""

    def sample(self, rng: np.random.Generator) -> Array:
        """The rows to learn from."""

    def first_atoms(self, count: int, rng: np.random.Generator) -> Array:
        """Where learning starts."""

    def restore(
        self, atoms: Array, rule: Rule, report: Callable[[float], bool], /
    ) -> dict[str, Array]:
        """The outputs that coding over `atoms` gives."""


class Signals:
    """Signals as columns. In working units, their root-mean-square norm is 1."""

    zeta, tol, learning_share, missing_samples = 7e-5, 3e-4, 0.95, 0

    def __init__(self, signals: ArrayLike, dtype: str) -> None:
        array = numeric("signals", signals)
        if array.ndim > 2:
            message = (
                f"Input 'signals' has shape {array.shape}; it must have one signal per column."
            )
            raise InputError("bad_shape", message)
        if not np.isfinite(array).all():
            message = "Input 'signals' holds NaN or infinity. Remove those signals."
            raise InputError("bad_values", message)
        self._shape, self.length, self.dtype = array.shape, len(array), dtype
        rows = array.reshape(len(array), -1).T.astype(float, order="C")
        self.unit = float(np.linalg.norm(rows)) / math.sqrt(len(rows)) or 1.0
        self._rows = (rows / self.unit).astype(dtype)

    def prepare(self, strength: float) -> dict[str, Any]:
        return {}

    def sample(self, rng: np.random.Generator) -> Array:
        return self._rows

    def first_atoms(self, count: int, rng: np.random.Generator) -> Array:
        return sampled(self._rows, count, rng)

    def restore(self, atoms: Array, rule: Rule, _: Callable[[float], bool]) -> dict[str, Array]:
        codes = Coder(atoms, rule, self.dtype).code(self._rows) * self.unit
        result = (codes @ atoms).T.astype(self.dtype, order="C").reshape(self._shape)
        return {"result": result, "codes": codes.T.toarray().astype(self.dtype, copy=False)}


class Images:
    """An image to restore, and others to learn from. In working units, the noise's sigma is 1 at
    every level.

    Three channels are taken for colours and share their patches. Any other number are restored one
    by one, with one dictionary.

    Attributes:
        patch: Channels, Z, Y and X.
        unit: The mean of the channels' sigmas.
    """

    zeta, tol, learning_share = 1e-6, 5e-3, 0.3

    def __init__(
        self,
        observation: Observation,
        training: Sequence[Observation],
        patch_size: int | None,
        atom_length: int | None,
        groups: bool,
        noise_scale: PerChannel,
    ) -> None:
        self._observation, self._training, self._groups = observation, training, groups
        self.dtype, layout = observation.dtype, observation.layout
        self._scales = layout.per_channel("noise_scale", noise_scale)
        self._units: list[float] = []
        self.missing_samples = observation.missing_samples
        depth = _COLOURS if layout.channel_shape == (_COLOURS,) else 1
        extent = volume_shape(layout.spatial_shape)
        axes = sum(n > 1 for n in extent)
        side = patch_size
        if side is None and atom_length is not None:
            side = round((atom_length / depth) ** (1 / max(axes, 1)))
        if side is not None and any(1 < n < side for n in extent):
            message = (
                f"patch_size {side} is larger than the image, of shape {layout.spatial_shape}."
            )
            raise InputError("bad_shape", message)
        side = side or min([_SIDES[axes][depth > 1], *(n for n in extent if n > 1)])
        self._chosen = {} if patch_size else {"patch_size": side}
        self.patch = (depth, *(min(n, side) for n in extent))
        self.length = math.prod(self.patch)
        for other in training:
            shape = volume_shape(other.layout.spatial_shape)
            if other.layout.channels % depth or np.less(shape, self.patch[1:]).any():
                message = (
                    f"A 'training' image of shape {other.layout.shape} has no {self.patch} patch."
                )
                raise InputError("bad_shape", message)

    def prepare(self, strength: float) -> dict[str, Any]:
        self._noises: list[tuple[Noise, float]] = []
        tables, sigmas = [], []
        for index, scale in enumerate(self._scales):
            channel = self._observation.channel(index)
            noise, unit, table = channel.noise, channel.data_unit, dict(channel.chosen)
            if scale is None:
                grain = noise.coarse_power(channel.data.shape) ** _GRAIN_POWER
                scale = table["noise_scale"] = math.sqrt(strength) * grain
            noise = replace(noise, sigma=max(noise.sigma, _LEAST_SIGMA))
            self._noises.append((noise, scale))
            self._units.append(unit)
            sigmas.append(scale * unit * math.sqrt(noise.variance(channel.seen).mean()))
            tables.append(table)
        self.unit = float(np.mean(sigmas))
        return merge(tables) | self._chosen

    def sample(self, rng: np.random.Generator) -> Array:
        places = [
            (source, first)
            for source in (self._observation, *self._training)
            for first in range(0, source.layout.channels, self.patch[0])
        ]
        share = math.ceil(_SAMPLE * (2 if self._training else 1) / len(places))
        volumes = (self._volume(*place)[0] for place in places)
        return np.concatenate([Patches(v, self.patch).sample(share, rng) for v in volumes])

    def first_atoms(self, count: int, rng: np.random.Generator) -> Array:
        return cosines(self.patch, count)

    def restore(
        self, atoms: Array, rule: Rule, report: Callable[[float], bool]
    ) -> dict[str, Array]:
        layout, depth = self._observation.layout, self.patch[0]
        image = np.empty(layout.shape, self.dtype)
        frames, restorer = layout.volumes(image), Restorer(atoms, rule, self.patch, self._groups)
        for first in range(0, layout.channels, depth):

            def interrupt(done: float, first: int = first) -> bool:
                return report((first + depth * done) / layout.channels)

            restored = restorer.restore(*self._volume(self._observation, first), interrupt)
            for index, channel in enumerate(restored, first):
                noise, scale = self._noises[index]
                level = noise.restore(channel * scale)
                np.multiply(level, np.float64(self._units[index]), out=frames[index])
        return {"result": image}

    def _volume(self, source: Observation, first: int) -> tuple[Array, Array | None]:
        """The channels that share patches, with a first guess in their gaps; and what was seen."""
        planes, masks = [], []
        for index in range(first, first + self.patch[0]):
            channel = source.channel(index)
            seen = (
                np.ones(channel.data.shape, bool)
                if channel.weights is None
                else channel.weights > 0
            )
            twin = index % len(self._noises)
            noise, scale = self._noises[twin]
            filled = fill_missing(channel.data, seen) * (channel.data_unit / self._units[twin])
            planes.append(noise.stabilise(filled) / scale)
            masks.append(seen)
        return np.stack(planes), None if all(mask.all() for mask in masks) else np.stack(masks)
