"""The two things to learn from and restore: a matrix of signals, or images cut into patches."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from solvers.arrays import numeric
from solvers.compute.filling import fill_missing
from solvers.division import Place
from solvers.errors import InputError
from solvers.imaging.noise import PerChannel
from solvers.imaging.observation import Calibration, Observation
from solvers.layout import merge, volume_shape
from solvers.methods.mocod.coding import Coder, Rule
from solvers.methods.mocod.dictionary import cosines, sampled
from solvers.methods.mocod.restoration import Restorer
from solvers.noise.model import Noise
from solvers.priors.patches import Patches
from solvers.result import Array

Report = Callable[[float], bool]

# The patches to learn from, their sides, the power below and the defaults in both classes were set
# by trial. The least sigma is a safeguard.
_SAMPLE = 8000
_COLOURS = 3
# The side of a patch, by its number of axes: in grey, and in colour.
_SIDES = {0: (1, 1), 1: (16, 16), 2: (7, 5), 3: (4, 4)}
_LEAST_SIGMA = 1e-6
# Correlated noise has more power where images have theirs. It counts as white noise whose sigma
# is larger by this power of that excess.
_GRAIN_POWER = 0.33


@dataclass(frozen=True)
class Scaling:
    """How the data are brought to working units.

    Attributes:
        unit: What 1 in those is worth to the user. For images, the mean of the channels' sigmas.
        channels: For images, each channel's calibration, binary unit and `noise_scale`.
    """

    unit: float
    channels: tuple[tuple[Calibration, float, float], ...] = ()


class Signals:
    """Signals as columns. In working units, their root-mean-square norm is 1.

    Attributes:
        length: That of a signal.
        count: How many of them are learned from.
        zeta: Its default, as a share of their energy.
        tol: Its default.
        learning_share: About how much of a run is learning.
    """

    zeta, tol, learning_share, missing_samples = 7e-5, 3e-4, 0.95, 0

    def __init__(self, signals: ArrayLike, dtype: str) -> None:
        array = numeric("signals", signals)
        if array.ndim > 2:
            remedy = "it must have one signal per column"
            raise InputError("bad_shape", f"Input 'signals' has shape {array.shape}; {remedy}.")
        if not (np.isfinite(array.min()) and np.isfinite(array.max())):
            message = "Input 'signals' holds NaN or infinity. Remove those signals."
            raise InputError("bad_values", message)
        self._array, self._dtype = array, dtype
        self.length, self.count = len(array), array.size // len(array)

    def workspace(self, atoms: int) -> float:
        return 1.5 * self.count * atoms * np.dtype(self._dtype).itemsize

    def scale(self, strength: float) -> tuple[Scaling, dict[str, Any]]:
        """The working units, and what was chosen for them."""
        return Scaling(float(np.linalg.norm(self._rows())) / math.sqrt(self.count) or 1.0), {}

    def sample(self, scaling: Scaling, rng: np.random.Generator | None = None) -> Array:
        """The rows to learn from."""
        return (self._rows() / scaling.unit).astype(self._dtype)

    def first_atoms(self, sample: Array, count: int, rng: np.random.Generator) -> Array:
        return sampled(sample, count, rng)

    def restore(self, scaling: Scaling, atoms: Array, rule: Rule, _: Report) -> dict[str, Array]:
        """The outputs that coding over `atoms` gives."""
        codes = Coder(atoms, rule, self._dtype).code(self.sample(scaling)) * scaling.unit
        result = (codes @ atoms).T.astype(self._dtype, order="C").reshape(self._array.shape)
        return {"result": result, "codes": codes.T.toarray().astype(self._dtype, copy=False)}

    def _rows(self) -> Array:
        return self._array.reshape(self.length, -1).T.astype(float, order="C")


class Images:
    """An image to restore, and others to learn from. In working units, the noise's sigma is 1 at
    every level.

    Three channels are taken for colours and share their patches. Any other number are restored one
    by one, with one dictionary.

    Attributes:
        patch: Channels, Z, Y and X.
    """

    zeta, tol, learning_share, count = 1e-6, 5e-3, 0.3, 2 * _SAMPLE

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
        layout = observation.layout
        self._scales = layout.per_channel("noise_scale", noise_scale)
        self.missing_samples = observation.missing_samples
        depth = _COLOURS if layout.channel_shape == (_COLOURS,) else 1
        extent = volume_shape(layout.spatial_shape)
        axes = sum(n > 1 for n in extent)
        side = patch_size
        if side is None and atom_length is not None:
            side = round((atom_length / depth) ** (1 / max(axes, 1)))
        if side is not None and any(1 < n < side for n in extent):
            image = f"the image, of shape {layout.spatial_shape}"
            raise InputError("bad_shape", f"patch_size {side} is larger than {image}.")
        side = side or min([_SIDES[axes][depth > 1], *(n for n in extent if n > 1)])
        self._chosen = {} if patch_size else {"patch_size": side}
        self.patch = (depth, *(min(n, side) for n in extent))
        self.length = math.prod(self.patch)
        for other in training:
            shape = volume_shape(other.layout.spatial_shape)
            if other.layout.channels % depth or np.less(shape, self.patch[1:]).any():
                image = f"A 'training' image of shape {other.layout.shape}"
                raise InputError("bad_shape", f"{image} has no {self.patch} patch.")

    def workspace(self, atoms: int) -> float:
        fixed, _, frame = max(image.sizes() for image in (self._observation, *self._training))
        return fixed + 6.5 * self.patch[0] * frame

    def scale(self, strength: float) -> tuple[Scaling, dict[str, Any]]:
        channels, tables, sigmas = [], [], []
        for index, scale in enumerate(self._scales):
            calibration = self._observation.calibrate(index)
            channel, table = self._observation.channel(index, calibration), dict(calibration.chosen)
            if scale is None:
                grain = channel.noise.coarse_power(channel.data.shape) ** _GRAIN_POWER
                scale = table["noise_scale"] = math.sqrt(strength) * grain
            variance = _working_noise(calibration, channel.data_unit).variance(channel.seen)
            sigmas.append(scale * channel.data_unit * math.sqrt(variance.mean()))
            channels.append((calibration, channel.data_unit, scale))
            tables.append(table)
        return Scaling(float(np.mean(sigmas)), tuple(channels)), merge(tables) | self._chosen

    def localise(self, scaling: Scaling, place: Place) -> Scaling:
        """The scaling of a sample of the job, for this tile."""
        channels = []
        for index, (shared, unit, scale) in enumerate(scaling.channels[c] for c in place.channels):
            channels.append((self._observation.localise(index, shared, place.window), unit, scale))
        return Scaling(scaling.unit, tuple(channels))

    def sample(self, scaling: Scaling, rng: np.random.Generator) -> Array:
        places = [
            (source, first)
            for source in (self._observation, *self._training)
            for first in range(0, source.layout.channels, self.patch[0])
        ]
        share = math.ceil(_SAMPLE * (2 if self._training else 1) / len(places))
        volumes = (self._volume(scaling, *place)[0] for place in places)
        return np.concatenate([Patches(v, self.patch).sample(share, rng) for v in volumes])

    def first_atoms(self, sample: Array, count: int, rng: np.random.Generator) -> Array:
        return cosines(self.patch, count)

    def restore(
        self, scaling: Scaling, atoms: Array, rule: Rule, report: Report
    ) -> dict[str, Array]:
        layout, depth = self._observation.layout, self.patch[0]
        image = np.empty(layout.shape, self._observation.dtype)
        frames, restorer = layout.volumes(image), Restorer(atoms, rule, self.patch, self._groups)
        for first in range(0, layout.channels, depth):

            def interrupt(done: float, first: int = first) -> bool:
                return report((first + depth * done) / layout.channels)

            restored = restorer.restore(*self._volume(scaling, self._observation, first), interrupt)
            for index, channel in enumerate(restored, first):
                calibration, unit, scale = scaling.channels[index]
                level = _working_noise(calibration, unit).restore(channel * scale)
                np.multiply(level, np.float64(unit), out=frames[index])
        return {"result": image}

    def _volume(
        self, scaling: Scaling, source: Observation, first: int
    ) -> tuple[Array, Array | None]:
        """The channels that share patches, with a first guess in their gaps; and what was seen."""
        planes, masks = [], []
        for index in range(first, first + self.patch[0]):
            calibration, unit, scale = scaling.channels[index % len(scaling.channels)]
            own = calibration if source is self._observation else Calibration(calibration.noise)
            channel = source.channel(index, own)
            masks.append(channel.mask)
            filled = fill_missing(channel.data, masks[-1]) * (channel.data_unit / unit)
            # A few faulty samples are not worth the passes that fill real gaps.
            masks[-1].flat[own.faulty.astype(np.intp)] = True
            planes.append(_working_noise(calibration, unit).stabilise(filled) / scale)
        return np.stack(planes), None if all(mask.all() for mask in masks) else np.stack(masks)


Source = Signals | Images


def _working_noise(calibration: Calibration, unit: float) -> Noise:
    noise = calibration.noise.scaled(1 / unit)
    return replace(noise, sigma=max(noise.sigma, _LEAST_SIGMA))
