"""MOCOD's stages. The plan holds the dictionary, and solving codes with it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from solvers.arrays import numeric
from solvers.compute.layout import Layout, pick
from solvers.errors import InputError
from solvers.imaging.noise import NoiseArguments
from solvers.imaging.observation import Observation
from solvers.imaging.report import abridged, screening_notice
from solvers.methods.mocod.arguments import MOST_ATOMS, OF_A_BLUR, MocodArguments, unused
from solvers.methods.mocod.dictionary import coherence
from solvers.methods.mocod.learning import LearningStep
from solvers.methods.mocod.planning import MocodPlan, make_plan
from solvers.methods.mocod.sources import Images, Signals, Source
from solvers.parallel import serial_blas
from solvers.progress import Monitor
from solvers.result import Array, Result, iteration_limit
from solvers.stages import Run, Stages, combine
from solvers.stages.division import Place, Reach

# A patch, and the window in which similar ones are sought.
_MARGIN = 32


class Mocod(Stages[MocodPlan]):
    def __init__(self, arguments: MocodArguments) -> None:
        dictionary = arguments.dictionary
        self._atoms = None if dictionary is None else _read_dictionary(dictionary)
        self._take(arguments)

    def _take(self, arguments: MocodArguments) -> None:
        self._arguments = arguments
        self._source = _source(arguments, None if self._atoms is None else self._atoms.shape[1])
        length, most = self._source.length, arguments.max_nonzeros
        self._count = _count_atoms(arguments.atoms, self._atoms, length, most)

    def workspace(self) -> float:
        source, atoms, width = self._source, self._count, np.dtype(self._arguments.dtype).itemsize
        sample = source.count * source.length * (16 + 3 * width)
        learning = sample + 48 * atoms * (atoms + source.length)
        return source.workspace(atoms) + max(learning, source.scratch)

    def plan(self, part: int, monitor: Monitor) -> MocodPlan:
        chosen = (
            self._source.observation.relations.chosen if isinstance(self._source, Images) else {}
        )
        if chosen == {"together": False}:
            # Unrelated colours have patches, and so atoms, of their own.
            self._take(replace(self._arguments, together=False))
        with serial_blas():
            plan = make_plan(self._source, self._arguments, self._atoms, self._count, monitor)
        return replace(plan, chosen=plan.chosen | chosen)

    def solve(self, part: int, plan: MocodPlan, monitor: Monitor) -> Run:
        def report(done: float) -> bool:
            return monitor.report("restoring", len(plan.history), 0.3 + 0.7 * done)

        with serial_blas():
            outputs = self._source.restore(plan.scaling, plan.atoms, plan.rule, report)
        return self._run(plan, outputs, monitor)

    def try_out(self, part: int, plan: MocodPlan, monitor: Monitor) -> Run:
        shape = np.shape(self._arguments.data)  # type: ignore[arg-type]
        return self._run(plan, {"result": np.zeros(shape, self._arguments.dtype)}, monitor)

    def localise(self, plans: Sequence[MocodPlan], place: Place) -> list[MocodPlan]:
        [plan] = plans
        assert isinstance(self._source, Images)
        return [replace(plan, scaling=self._source.localise(plan.scaling, place))]

    def reach(self, plans: Sequence[MocodPlan]) -> Reach:
        assert isinstance(self._source, Images)
        relations = self._source.observation.relations
        return Reach(
            (_MARGIN // 4, _MARGIN, _MARGIN), 2 * relations.is_lapse, shared=relations.shared_axis
        )

    def _run(self, plan: MocodPlan, outputs: dict[str, Array], monitor: Monitor) -> Run:
        with serial_blas():
            metrics = {**coherence(plan.atoms), "missing_samples": self._source.missing_samples}
        metrics |= self._source.metrics(plan.scaling, outputs["result"])
        reason = "callback" if monitor.stopped else plan.stop_reason
        notices = [iteration_limit(self._arguments.max_iter)] if reason == "max_iter" else []
        notices += [notice for own in plan.calibrations for notice in own.notices]
        if count := sum(calibration.faulty.size for calibration, _, _ in plan.scaling.channels):
            notices.append(screening_notice(count))
        return Run(
            scene=outputs["result"],
            converged=reason in ("tolerance", "coded"),
            stop_reason=reason,
            iterations=len(plan.history),
            history=plan.history,
            chosen=plan.chosen,
            metrics=metrics,
            notices=notices,
            outputs=outputs | {"dictionary": plan.atoms.T.astype(self._arguments.dtype, order="C")},
        )

    def gather(self, runs: Iterable[Run]) -> Result:
        [run] = runs
        notices = unused(self._arguments, OF_A_BLUR, "There is no `psf` and no `psf_model`")
        return abridged(combine([run], run.outputs, LearningStep._fields, notices=notices))


def _source(given: MocodArguments, atom_length: int | None) -> Source:
    training = [given.training] if isinstance(given.training, np.ndarray) else given.training or ()
    images = [image for image in (given.data, *training) if image is not None]
    if images and given.signals is None:
        axis, dtype, noise = given.channel_axis, given.dtype, pick(NoiseArguments, given)
        layout = Layout.of(numeric("data", images[0]), axis)
        colour_axis, together = given.colour_axis, given.together
        if atom_length and 3 in layout.channel_shape:
            # A dictionary for three channels cannot be one for patches that are squares or cubes.
            axes = len(layout.spatial_shape)
            is_grey = round(atom_length ** (1 / axes)) ** axes == atom_length
            together = not is_grey if together == "auto" else together
            if not is_grey and layout.channels == 3:
                colour_axis = layout.channel_axes[0]
        first = Observation(
            images[0],
            noise=noise,
            missing=given.missing,
            screen=given.screen,
            channel_axis=axis,
            dtype=dtype,
            colour_axis=colour_axis,
            time_axis=given.time_axis,
            together=together,
        )
        others = [
            Observation(
                image,
                channel_axis=axis,
                dtype=dtype,
                colour_axis=colour_axis,
                time_axis=given.time_axis,
                together=together and None,
            )
            for image in images[1:]
        ]
        return Images(first, others, given, atom_length)
    if images or given.signals is None:
        message = "Send either 'data', perhaps with 'training', or else 'signals'."
        raise InputError("conflict", message)
    unsuited = given.noise == "poisson", given.gain, given.background, given.noise_scale
    if (
        isinstance(given.sigma, Sequence)
        or any(unsuited)
        or given.noise_spectrum
        or given.noise_curve
    ):
        message = "With 'signals', the noise is Gaussian, and one 'sigma' describes it."
        raise InputError("invalid_parameter", message)
    return Signals(given.signals, given.missing, given.dtype)


def _read_dictionary(dictionary: ArrayLike) -> Array:
    array = numeric("dictionary", dictionary)
    if array.ndim != 2 or array.shape[1] > MOST_ATOMS:
        message = (
            f"Input 'dictionary' has shape {array.shape}. It must hold up to {MOST_ATOMS} atoms "
            "as columns."
        )
        raise InputError("bad_shape", message)
    if not (np.isfinite(array).all() and array.any()):
        raise InputError("bad_values", "Input 'dictionary' must be finite, and not all zeros.")
    return array.T.astype(float, order="C")


def _count_atoms(atoms: int | None, given: Array | None, length: int, most: int | None) -> int:
    count = atoms or min(4 * length, max(256, 2 * length), MOST_ATOMS)
    if given is not None:
        count = len(given)
        if given.shape[1] != length or atoms not in (None, count):
            raise InputError(
                "bad_shape",
                f"Input 'dictionary' has shape {given.T.shape}, but {atoms or count} atoms for "
                f"signals or patches of {length} samples are needed.",
            )
    if most is not None and most > count:
        raise InputError("conflict", f"max_nonzeros is {most}, but there are only {count} atoms.")
    return count
