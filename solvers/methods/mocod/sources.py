"""The two things to learn from and restore: a matrix of signals, or images cut into patches."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from solvers.arrays import numeric
from solvers.compute.filling import fill_missing
from solvers.compute.layout import merge, volume_shape
from solvers.compute.vectors import dot
from solvers.errors import InputError
from solvers.estimation.planes.prediction import fill_across
from solvers.imaging.observation import Calibration, Estimable, Observation
from solvers.imaging.report import data_metrics
from solvers.methods.mocod.arguments import MocodArguments
from solvers.methods.mocod.bands import restore_bands
from solvers.methods.mocod.coding import Coder, Rule
from solvers.methods.mocod.dictionary import cosines, sampled
from solvers.methods.mocod.restoration import Restorer
from solvers.noise.model import Noise
from solvers.noise.spectrum import Spectrum
from solvers.noise.stabilising import Stabiliser
from solvers.noise.whitening import coloured
from solvers.priors.group_filter import USUAL_GROUP
from solvers.priors.patches import Patches
from solvers.result import Array
from solvers.stages.division import Place

Report = Callable[[float], bool]

# The patches to learn from, their sides and the defaults in both classes were set by trial.
# The least sigma is a safeguard.
_SAMPLE = 8000
_COLOURS, _MOST_PICTURES = 3, 8
_ROUNDS = {"fast": 0, "normal": 3, "best": 8}
# The side of a patch, by its number of axes: in grey, and in colour.
_SIDES = {0: (1, 1), 1: (16, 16), 2: (7, 5), 3: (4, 4)}
_LEAST_SIGMA = 1e-6
# A scene whose spread is below this many sigmas gets groups of this size.
_NOISY, _LARGE_GROUP = 1.4, 48


class ChannelScale(NamedTuple):
    calibration: Calibration
    unit: float
    noise_scale: float


@dataclass(frozen=True)
class Scaling:
    """How the data are brought to working units.

    Attributes:
        unit: What 1 in those is worth to the user. For images, the mean of the channels' sigmas.
        channels: For images, each channel's calibration, binary unit and `noise_scale`.
    """

    unit: float
    channels: tuple[ChannelScale, ...] = ()
    group_size: int = USUAL_GROUP


class _Bundle(NamedTuple):
    """The channels that share patches, in working units and with a first guess in their gaps."""

    volume: Array
    seen: Array | None
    spectra: list[Spectrum]
    stabilisers: list[Stabiliser]


class Signals:
    """Signals as columns. In working units, their root-mean-square norm is 1.

    Attributes:
        length: That of a signal.
        gaps: True for the samples that are missing, with a row for each signal; None if none is.
        count: How many of them are learned from.
        zeta: Its default, as a share of their `energy`. It was set as in `mocod_paper.learning`.
        tol: Its default.
        learning_share: About how much of a run is learning.
        scratch: The bytes that restoring works in, once the sample is gone.
    """

    zeta, tol, learning_share, scratch = 7e-5, 3e-4, 0.95, 0.0

    def __init__(self, signals: ArrayLike, missing: ArrayLike | None, dtype: str) -> None:
        array = numeric("signals", signals)
        if array.ndim > 2:
            remedy = "it must have one signal per column"
            raise InputError("bad_shape", f"Input 'signals' has shape {array.shape}; {remedy}.")
        self.gaps, self.missing_samples = None, 0
        if missing is not None or not (np.isfinite(array.min()) and np.isfinite(array.max())):
            marked = False if missing is None else numeric("missing", missing) != 0
            if np.shape(marked) not in ((), array.shape):
                message = (
                    f"Input 'missing' has shape {np.shape(marked)}, and 'signals' {array.shape}."
                )
                raise InputError("bad_shape", message)
            gaps = (~np.isfinite(array) | marked).reshape(len(array), -1).T
            if gaps.all(axis=1).any():
                message = (
                    "One of the 'signals' has no sample left. NaN and infinity count as missing."
                )
                raise InputError("all_missing", message)
            self.gaps, self.missing_samples = gaps if gaps.any() else None, int(gaps.sum())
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

    def energy(self, sample: Array) -> float:
        """What lies outside their strongest quarter of directions.

        Incoherence turns atoms towards the weak directions, which is a loss where those are empty.
        """
        powers = np.linalg.svd(sample[:: len(sample) // 1000 | 1], compute_uv=False) ** 2.0
        weak = powers[len(powers) // 4 :].sum() / (powers.sum() or 1)
        return float(np.sum(sample**2, dtype=float) * weak)

    def restore(self, scaling: Scaling, atoms: Array, rule: Rule, _: Report) -> dict[str, Array]:
        """The outputs that coding over `atoms` gives."""
        rows, coder = self.sample(scaling), Coder(atoms, rule, self._dtype)
        codes = coder.code(rows) if self.gaps is None else coder.code_seen(rows, ~self.gaps)
        codes = codes * scaling.unit
        result = (codes @ atoms).T.astype(self._dtype, order="C").reshape(self._array.shape)
        return {"result": result, "codes": codes.T.toarray().astype(self._dtype, copy=False)}

    def metrics(self, scaling: Scaling, result: Array) -> dict[str, Any]:
        residual = result.reshape(self.length, -1).T - self._rows()
        seen = True if self.gaps is None else ~self.gaps
        return {"residual_rms": math.sqrt(np.mean(residual**2, where=seen))}

    def _rows(self) -> Array:
        """With each signal's mean in its gaps."""
        rows = self._array.reshape(self.length, -1).T.astype(float, order="C")
        if self.gaps is not None:
            np.copyto(rows, rows.mean(axis=1, where=~self.gaps, keepdims=True), where=self.gaps)
        return rows


class Images:
    """An image to restore, and others to learn from. In working units, the noise's sigma is 1 at
    every level.

    The colours of a picture share their patches, the frames of a time-lapse their groups, and
    related bands their components. Other channels are restored one by one, with one dictionary.

    Attributes:
        patch: Channels, Z, Y and X.
    """

    gaps, scratch = None, 20e6
    zeta, tol, learning_share, count = 1e-6, 5e-3, 0.3, 2 * _SAMPLE

    def __init__(
        self,
        observation: Observation,
        training: Sequence[Observation],
        given: MocodArguments,
        atom_length: int | None,
    ) -> None:
        self.observation, self._training, self._groups = observation, training, given.groups
        layout, patch_size = observation.layout, given.patch_size
        self._group_size, self._screens = given.group_size, given.sigma is None
        self._scales = layout.per_channel("noise_scale", given.noise_scale)
        # A run with the user's own patches or dictionary stays what they have written out.
        is_fixed = patch_size is not None or atom_length is not None
        self._effort = given.effort or ("fast" if is_fixed else "normal")
        relations, self.missing_samples = observation.relations, observation.missing_samples
        depth = 1 if relations.colour is None or relations.asked is False else _COLOURS
        extent = volume_shape(layout.spatial_shape)
        axes = sum(n > 1 for n in extent)
        side = patch_size
        if side is None and atom_length is not None:
            side = round((atom_length / depth) ** (1 / max(axes, 1)))
        if side is not None and any(1 < n < side for n in extent):
            image = f"the image, of shape {layout.spatial_shape}"
            raise InputError("bad_shape", f"patch_size {side} is larger than {image}.")
        side = side or min([_SIDES[axes][depth > 1], *(n for n in extent if n > 1)])
        self._chosen: dict[str, Any] = {} if patch_size else {"patch_size": side}
        self._chosen |= {} if given.effort else {"effort": self._effort}
        self.patch = (depth, *(min(n, side) for n in extent))
        self.length = math.prod(self.patch)
        for other in training:
            shape = volume_shape(other.layout.spatial_shape)
            is_alike = depth == 1 or other.relations.colour is not None
            if not is_alike or np.less(shape, self.patch[1:]).any():
                image = f"A 'training' image of shape {other.layout.shape}"
                raise InputError("bad_shape", f"{image} has no {self.patch} patch.")

    def workspace(self, atoms: int) -> float:
        fixed, _, frame = max(image.sizes() for image in (self.observation, *self._training))
        planes = max(
            self.observation.relations.largest_bundle,
            min(self.observation.relations.longest, _COLOURS),
        )
        return fixed + (6.5 if self._effort == "fast" else 13) * planes * frame

    def scale(self, strength: float) -> tuple[Scaling, dict[str, Any]]:
        channels, tables, sigmas, powers = [], [], [], []
        for index, scale in enumerate(self._scales):
            latitude = Estimable(self._screens and "auto", is_automatic=scale is None)
            calibration = self.observation.calibrate(index, latitude=latitude)
            channel, table = (
                self.observation.channel(index, calibration, alone=True),
                dict(calibration.chosen),
            )
            if scale is None:
                scale = table["noise_scale"] = math.sqrt(strength)
            variance = _working_noise(calibration, channel.data_unit).variance(channel.seen)
            sigmas.append(scale * channel.data_unit * math.sqrt(variance.mean()))
            powers.append((channel.seen.var() / variance.mean() - 1) / scale**2)
            channels.append(ChannelScale(calibration, channel.data_unit, scale))
            tables.append(table)
        size = self._group_size or (_LARGE_GROUP if np.mean(powers) < _NOISY**2 else USUAL_GROUP)
        chosen = merge(tables) | self._chosen | ({} if self._group_size else {"group_size": size})
        return Scaling(float(np.mean(sigmas)), tuple(channels), size), chosen

    def localise(self, scaling: Scaling, place: Place) -> Scaling:
        """The scaling of a sample of the job, for this tile."""
        localise, shared = self.observation.localise, (scaling.channels[c] for c in place.channels)
        channels = (
            own._replace(calibration=localise(index, own.calibration, place.window))
            for index, own in enumerate(shared)
        )
        return replace(scaling, channels=tuple(channels))

    def sample(self, scaling: Scaling, rng: np.random.Generator) -> Array:
        places = []
        for source in (self.observation, *self._training):
            depth, layout = self.patch[0], source.layout
            role = source.relations.colour if depth > 1 else None
            pictures = sorted(
                {tuple(layout.along(index, role)) for index in range(layout.channels)}
            )
            step = math.ceil(len(pictures) / _MOST_PICTURES)
            places += [(source, np.array(own)[:, None]) for own in pictures[step // 2 :: step]]
        share = math.ceil(_SAMPLE * (2 if self._training else 1) / len(places))
        bundles = (self._bundle(scaling, *place, alone=True) for place in places)
        volumes = (coloured(bundle.volume, bundle.spectra, -1) for bundle in bundles)
        return np.concatenate([Patches(v, self.patch).sample(share, rng) for v in volumes])

    def first_atoms(self, sample: Array, count: int, rng: np.random.Generator) -> Array:
        return cosines(self.patch, count)

    def energy(self, sample: Array) -> float:
        return float(np.sum(sample**2, dtype=float))

    def restore(
        self, scaling: Scaling, atoms: Array, rule: Rule, report: Report
    ) -> dict[str, Array]:
        layout, relations = self.observation.layout, self.observation.relations
        bundles = relations.bundles(with_bands=True)
        self.observation.sharing.check_cancel = lambda: report(0)
        image = np.empty(layout.shape, self.observation.dtype)
        frames, rounds = layout.volumes(image), _ROUNDS[self._effort]
        restorer = Restorer(
            atoms, rule, self.patch, self._groups, rounds, relations.is_lapse, scaling.group_size
        )
        for number, bundle in enumerate(bundles):

            def interrupt(done: float, number: int = number) -> bool:
                return report((number + done) / len(bundles))

            are_bands = len(bundle) > 1 and not relations.joins_colours
            volume, seen, spectra, stabilisers = self._bundle(
                scaling, self.observation, bundle, are_bands
            )
            restore = partial(restore_bands, restorer) if are_bands else restorer.restore
            restored = restore(volume, seen, spectra, interrupt)
            for index, channel, stabiliser in zip(
                bundle.flat, restored.reshape(-1, *frames[0].shape), stabilisers, strict=True
            ):
                _, unit, scale = scaling.channels[index]
                np.multiply(stabiliser.back(channel * scale), np.float64(unit), out=frames[index])
        return {"result": image}

    def metrics(self, scaling: Scaling, result: Array) -> dict[str, Any]:
        tables, frames = [], self.observation.layout.volumes(result)
        for index, ((calibration, _, _), frame) in enumerate(
            zip(scaling.channels, frames, strict=True)
        ):
            channel = self.observation.channel(index, calibration, alone=True)
            residual = np.multiply(frame, 1 / channel.data_unit, order="C") - channel.data
            rms = math.sqrt(dot(residual, residual, channel.weights) / channel.mask.sum())
            tables.append(
                {"residual_rms": rms * channel.data_unit, **data_metrics(channel, calibration)}
            )
        return merge(tables)

    def _bundle(self, scaling: Scaling, source: Observation, bundle: Array, alone: bool) -> _Bundle:
        """Frames have been shared already, unless they are wanted `alone`."""
        scales = [scaling.channels[index % len(scaling.channels)] for index in bundle.flat]
        shape = volume_shape(source.layout.spatial_shape)
        planes = np.empty((bundle.size, *shape), source.dtype)
        seen, noises, weights = np.empty(planes.shape, bool), [], []
        for place, (calibration, unit, _) in enumerate(scales):
            own = calibration if source is self.observation else Calibration(calibration.noise)
            channel = source.channel(int(bundle.flat[place]), own, alone)
            seen[place] = channel.mask
            planes[place] = fill_missing(channel.data, seen[place]) * (channel.data_unit / unit)
            # A few faulty samples are not worth the passes that fill real gaps.
            seen[place].flat[own.faulty.astype(np.intp)] = True
            noises.append(_working_noise(calibration, unit).lessened(channel.noise_left))
            weights.append(channel.weights if channel.noise_left < 1 else None)
        if source.relations.asked and bundle.shape[1] == 1 and not seen.all():
            fill_across(planes, seen, source.sharing.check_cancel)
            seen[...] = seen.any(axis=0)
        stabilisers = list(map(Stabiliser, noises, planes, weights))
        even = [
            own.forward() / scale for own, (_, _, scale) in zip(stabilisers, scales, strict=True)
        ]
        shape = len(bundle), -1, *shape[1:]
        spectra = [noise.shaping for noise in noises[:: bundle.shape[1]]]
        return _Bundle(
            np.stack(even).reshape(shape),
            None if seen.all() else seen.reshape(shape),
            spectra,
            stabilisers,
        )


Source = Signals | Images


def _working_noise(calibration: Calibration, unit: float) -> Noise:
    noise = calibration.noise.scaled(1 / unit)
    return replace(noise, sigma=max(noise.sigma, _LEAST_SIGMA))
