"""Checks what the user said of the noise, and reads the rest once for channels that share it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from solvers.compute.crops import middle
from solvers.compute.layout import Layout
from solvers.errors import InputError
from solvers.estimation.noise.colours import in_opponent
from solvers.estimation.noise.estimate import measure_noise
from solvers.estimation.noise.growth import NoiseFamily
from solvers.estimation.noise.measured import Measured
from solvers.estimation.noise.patterns import find_patterns, subtracted
from solvers.estimation.noise.settling import GivenNoise
from solvers.estimation.noise.white import noise_ratio
from solvers.estimation.planes.prediction import band_noises, with_flicker
from solvers.imaging.relations import MANY_BANDS, Relations
from solvers.noise.model import NoiseCurve
from solvers.noise.spectrum import WHITE, Spectrum
from solvers.parallel import serial_blas
from solvers.result import Array

PerChannel = float | Sequence[float | None] | None

# A series is read from at most so many frames, with so many samples in all.
_MOST_FRAMES, _MOST_SAMPLES = 16, 1 << 21
# A frame whose finest detail is this many times stronger or weaker than the series's was taken with
# other settings. Chance moves that by 3 % in a frame of 64 by 64 pixels.
_UNLIKE = 1.3
# A smaller frame has too few frequencies for a spectrum.
_LEAST_SIDE = 48


class NoiseArguments(NamedTuple):
    """The parameters that describe the noise, as the user gave them."""

    noise: NoiseFamily | Sequence[NoiseFamily | None] = "auto"
    sigma: PerChannel = None
    gain: PerChannel = None
    offset: PerChannel = None
    correlation: PerChannel = None
    background: PerChannel = None
    noise_spectrum: Spectrum | Sequence[Spectrum | None] | None = None
    noise_curve: NoiseCurve | Sequence[NoiseCurve | None] | None = None

    def per_channel(self, layout: Layout) -> list[GivenNoise]:
        channels = [c._replace(noise=c.noise or "auto") for c in layout.split(GivenNoise, self)]
        if any(channel.noise == "gaussian" and channel.gain for channel in channels):
            raise InputError("conflict", "Parameter 'gain' only applies to poisson noise.")
        return channels


class Survey:
    """The noise of a job. The colours of a picture are read together, and so are a series's frames.

    Many related bands show each other's noise. `absent` gives a channel's missing samples.
    """

    def __init__(
        self, volumes: Sequence[Array], absent: Callable[[int], Array], relations: Relations
    ) -> None:
        self._volumes, self._absent, self._relations = volumes, absent, relations
        self._layout, self._colour, self._time = relations.layout, relations.colour, relations.time
        self._bands: dict[tuple[int, Spectrum | None], list[Measured] | None] = {}
        self._known: dict[Any, list[Measured]] = {}
        self._ratios: dict[tuple[int, int], float] = {}
        self._flickering: dict[tuple[int, bool], Measured] = {}
        self._unrotated: Survey | None = None

    def follow(self, unrotated: "Survey") -> None:
        """These channels are the opponent colours of those that `unrotated` reads."""
        self._unrotated, self._colour = unrotated, None

    def measure(
        self, index: int, psf: Array | None, known: Spectrum | None, faulty: Array
    ) -> Measured:
        """Channel `index`, under its blur. In a series, its `faulty` samples hardly count."""
        if (sent := self._unrotated) and not known:
            colours = self._layout.along(index, sent._colour)
            return in_opponent(
                [sent.measure(c, psf, None, faulty) for c in colours], colours.index(index)
            )
        if found := self._among_bands(index, psf is not None, known):
            return found
        frames = self._layout.along(index, self._time)
        if len(frames) > 1:
            count = min(len(frames), _MOST_FRAMES, max(_MOST_SAMPLES // self._volumes[0].size, 1))
            frames = [frames[int((n + 0.5) * len(frames) / count)] for n in range(count)]
            found = self._of_frames(frames, psf, known, faulty[:0])
            own, *others = (self._ratio(frame, found, frames) for frame in (index, *frames))
            if own / _UNLIKE <= np.median(others) <= own * _UNLIKE:
                return found if known else self._with_flicker(found, frames[len(frames) // 2], psf)
        return self._of_frames([index], psf, known, faulty)

    def _among_bands(self, index: int, is_blurred: bool, known: Spectrum | None) -> Measured | None:
        relations = self._relations
        # Frames under a blur, and pictures in any case, are better served by one model for all.
        is_pooled = relations.is_lapse or (relations.is_series and is_blurred)
        if is_pooled or len(family := relations.family(index)) < MANY_BANDS:
            return None
        if (key := (family[0], known and known.with_offsets(WHITE))) not in self._bands:
            planes, seen = relations.read(family, relations.crop(family))
            with serial_blas():
                self._bands = dict(list(self._bands.items())[-3:])
                self._bands[key] = band_noises(planes, np.asarray(seen.all(axis=0)), key[1])
        if not (found := self._bands[key]):
            return None
        own, seen_here = found[family.index(index)], ~self._absent(index)
        offsets = known or Spectrum.model_validate(
            find_patterns(self._volumes[index], seen_here, is_blurred)
        )
        return replace(own, spectrum=own.spectrum.with_offsets(offsets))

    def _with_flicker(self, found: Measured, middle: int, psf: Array | None) -> Measured:
        """What the run of frames round this one adds to the noise `found` for their series."""
        relations = self._relations
        if not (relations.is_lapse and relations.asked) or found.spectrum.colours:
            return found
        if (key := (middle, psf is None)) not in self._flickering:
            run = relations.family(middle)[:_MOST_FRAMES]
            frames, seen = relations.read(run, relations.crop(run))
            is_usable = len(run) > 2 and seen.all() and min(frames.shape[2:]) >= _LEAST_SIDE
            self._flickering[key] = with_flicker(found, frames) if is_usable else found
        return self._flickering[key]

    def _ratio(self, index: int, found: Measured, frames: list[int]) -> float:
        """The finest detail of a frame, over what the noise `found` in these `frames` gives it."""
        if (key := (index, frames[0])) not in self._ratios:
            box = middle(self._volumes[index].shape, (2, 128, 128))
            noise = found.noise(may_bend=False).scaled(1 / found.unit)
            crop, seen = self._volumes[index][box] / found.unit, ~self._absent(index)[box]
            self._ratios[key] = noise_ratio(crop, seen, noise)
        return self._ratios[key]

    def _of_frames(
        self, frames: list[int], psf: Array | None, known: Spectrum | None, faulty: Array
    ) -> Measured:
        pictures = np.array([self._layout.along(frame, self._colour) for frame in frames])
        key = known, *(None if own is None else own.tobytes() for own in (pictures, psf, faulty))
        if key not in self._known:
            # Channels come in order, so what is old is seldom needed again.
            self._known = dict(list(self._known.items())[-7:])
            self._known[key] = self._read(pictures, psf, known, faulty)
        return self._known[key][pictures[0].tolist().index(frames[0])]

    def _read(
        self, pictures: Array, psf: Array | None, known: Spectrum | None, faulty: Array
    ) -> list[Measured]:
        """`pictures` has the numbers of the channels, as frames by colours."""
        masks = [~np.any([self._absent(index) for index in own], axis=0) for own in pictures]
        masks[0].flat[faulty] = False
        if len(pictures[0]) > 1 and min(mask.mean() for mask in masks) < 0.9:
            return [self._read(own[:, None], psf, known, faulty)[0] for own in pictures.T]
        lead = self._volumes[pictures[0, len(pictures[0]) // 2]]
        offsets = known or Spectrum.model_validate(find_patterns(lead, masks[0], psf is not None))
        colours = []
        for numbers in pictures.T:
            frames = [self._volumes[index] for index in numbers]
            if offsets.has_patterns:
                frames = [subtracted(*pair, offsets) for pair in zip(frames, masks, strict=True)]
            colours.append(frames[0] if len(frames) == 1 else np.concatenate(frames))
        seen = None if all(mask.all() for mask in masks) else np.concatenate(masks)
        found = measure_noise(colours, seen, psf, known)
        return [replace(own, spectrum=own.spectrum.with_offsets(offsets)) for own in found]
