"""MOCOD under a blur: MM-MG's result, refined with groups of similar patches.

The refinement is ADMM with the group filter in the place of a proximal step:

    x <- argmin |Hx - y|^2 / variance + |x - (v - u)|^2 / level^2
    v <- the group filter of x + u, with v as its pilot
    u <- u + x - v
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from solvers.channel import Channel
from solvers.compute.filling import local_mean
from solvers.compute.vectors import dot
from solvers.division import Reach
from solvers.errors import InputError
from solvers.imaging.arguments import DeconvolutionArguments
from solvers.methods.mm_mg.arguments import MmMgArguments
from solvers.methods.mm_mg.stages import MmMg, MmMgPlan
from solvers.methods.mocod.arguments import MocodArguments
from solvers.optimizers.conjugate_gradient import conjugate_gradient
from solvers.parallel import serial_blas
from solvers.priors.group_filter import Grouping, filter_groups, from_opponent, to_opponent
from solvers.progress import Monitor
from solvers.result import Array, Result
from solvers.stages import Run

# These were set on crops of three of Set12's pictures, under camera shake and Gaussian blur with
# noise from 1 to 20. Over sigma, the level is this multiple of the root of the scene's spread over
# sigma, and the filter takes this share of its square for noise.
_LEVEL, _NOISE_SHARE = 1.3, 0.6
_ROUNDS = {"fast": 1, "normal": 3, "best": 6}
_GRADIENT_STEPS = 8
# A share of the progress bar for the refinement.
_REFINING = 0.4
# What MM-MG chose for the first estimate, which are no parameters of MOCOD.
_OF_THE_START = ("potential", "transform", "weight", "delta", "colour")
_OF_A_DICTIONARY = ("signals", "dictionary", "training", "atoms", "patch_size")


class MocodDeblurring(MmMg):
    """The first estimate is planned, solved and verified as any run of MM-MG is."""

    def __init__(self, arguments: MocodArguments) -> None:
        for name in (name for name in _OF_A_DICTIONARY if getattr(arguments, name) is not None):
            message = f"Under a blur, `mocod` learns no dictionary, so leave out {name!r}."
            raise InputError("conflict", message)
        if arguments.data is None:
            raise InputError("conflict", "A PSF needs 'data' to deblur.")
        shared = (field.name for field in fields(DeconvolutionArguments))
        given = {name: getattr(arguments, name) for name in shared if hasattr(arguments, name)}
        if isinstance(scale := arguments.noise_scale, Sequence):
            message = "Under a blur, 'noise_scale' is one number for all channels."
            raise InputError("invalid_parameter", message)
        self._chosen = {} if scale else {"noise_scale": math.sqrt(arguments.strength)}
        given["strength"] = (scale or self._chosen["noise_scale"]) ** 2
        super().__init__(MmMgArguments(**given, colour="apart", tol=arguments.tol))
        self._rounds = _ROUNDS[arguments.effort or "normal"] * arguments.groups
        self._solved: dict[int, tuple[MmMgPlan, Monitor]] = {}

    def workspace(self) -> float:
        _, scene, _ = self.observation.sizes()
        return super().workspace() + 14 * scene * self._bundles()[0].size

    def reach(self, plans: Sequence[MmMgPlan]) -> Reach:
        is_lapse = self._time is not None and len(self.observation.layout.spatial_shape) == 2
        return super().reach(plans)._replace(frames=2 * is_lapse)

    def solve(self, part: int, plan: MmMgPlan, monitor: Monitor) -> Run:
        self._solved[part] = plan, monitor
        monitor.enter_part(part, round(self.parts / (1 - _REFINING) + 0.4))
        return super().solve(part, plan, monitor)

    def gather(self, runs: Iterable[Run]) -> Result:
        result = super().gather(runs)
        frames, bundles = self.observation.layout.volumes(result.result), self._bundles()
        # A rehearsal solves only crops, and leaves nothing to refine.
        for done, bundle in enumerate(bundles if len(self._solved) == self.parts else ()):
            plans = [self._solved[part][0] for part in bundle.flat]
            monitor = self._solved[0][1]
            monitor.enter_part(0, 1)

            def interrupt(share: float, done: int = done, monitor: Monitor = monitor) -> bool:
                fraction = 1 - _REFINING * (1 - (done + share) / len(bundles))
                return monitor.report("refining", result.iterations, fraction)

            # Over a floor, objects are too sparse to have their like, and the floor must hold.
            if self._rounds and all(plan.calibration.floor is None for plan in plans):
                channel_of = self.observation.channel
                steps = [
                    _DataStep(channel_of(part, plan.calibration), frames[part])
                    for part, plan in zip(bundle.flat, plans, strict=True)
                ]
                strength = self._arguments.strength * 4 ** max(plan.caution for plan in plans)
                with serial_blas():
                    scenes = _refine(steps, bundle.shape, self._rounds, strength, interrupt)
                for part, step, scene in zip(bundle.flat, steps, scenes, strict=False):
                    frames[part][...] = step.channel.to_frame(scene)
        chosen = {name: v for name, v in result.chosen.items() if name not in _OF_THE_START}
        is_stopped = any(monitor.stopped for _, monitor in self._solved.values())
        stopped: dict[str, Any] = {"converged": False, "stop_reason": "callback"}
        return replace(result, chosen=chosen | self._chosen, **(stopped if is_stopped else {}))

    def _bundles(self) -> list[Array]:
        return self.observation.layout.bundles(self._colour, self._time)


class _DataStep:
    """The fit of one channel's scene to its data.

    Attributes:
        sigma: The root of the noise's mean variance.
        variances: That of the noise at each place of the scene, over sigma squared.
    """

    def __init__(self, channel: Channel, frame: Array) -> None:
        self.channel, self.scene = channel, channel.to_scene(frame)
        self._image = np.empty_like(channel.data)
        variances = channel.noise.variance(local_mean(channel.data, channel.weights))
        variances = np.maximum(variances, max(0.05 * float(np.mean(variances)), 1e-12))
        self.sigma = math.sqrt(
            float(variances.mean()) * channel.noise.coarse_power(frame.shape) ** 0.5
        )
        variances = (variances / variances.mean()).astype(channel.data.dtype)
        self._weights = (1 if channel.weights is None else channel.weights) / variances
        self.variances = channel.extend(variances)
        # The first estimate has only the frame, so its margins are fitted before anything else.
        outside = np.ones_like(self.scene)
        outside[channel.operator.frame] = 0
        self.scene = self.towards(self.scene, self.scene, 1e-3, outside)

    def towards(
        self, start: Array, target: Array, pull: Array | float, free: Array | float = 1.0
    ) -> Array:
        """From `start`, lower |Hx - y|^2 + pull |x - target|^2 over the samples that are `free`."""
        operator = self.channel.operator

        def back(residual: Array) -> Array:
            return operator.adjoint(residual * self._weights, np.empty_like(start)) * free

        def apply(direction: Array, _: float) -> tuple[Array, float]:
            product = back(operator.forward(direction, self._image)) + pull * direction
            return product, dot(direction, product)

        x = start.copy()
        residual = back(self.channel.data - operator.forward(x, self._image)) + pull * (target - x)
        conjugate_gradient(apply, lambda r: r, x, residual, most=_GRADIENT_STEPS)
        return x


def _refine(
    steps: Sequence[_DataStep], shape: tuple[int, ...], rounds: int, strength: float, interrupt: Any
) -> list[Array]:
    """The scenes of a bundle of colours by time points, or none if their shapes differ."""
    if len({step.scene.shape for step in steps}) > 1:
        alone = (_refine([step], (1, 1), rounds, strength, interrupt) for step in steps)
        return [scene for scenes in alone for scene in scenes]
    # The channels are in the user's units, over one sigma, so that colours and frames compare.
    sigma = float(np.mean([step.sigma * step.channel.scene_unit for step in steps]))
    units = [steps[0].scene.dtype.type(sigma / step.channel.scene_unit) for step in steps]

    def joined(scenes: Iterable[Array], units: Sequence[Any] = units) -> Array:
        stack = np.stack([scene / unit for scene, unit in zip(scenes, units, strict=True)])
        return stack.reshape(shape[0], -1, *stack.shape[2:])

    def apart(volume: Array) -> list[Array]:
        scenes = volume.reshape(len(steps), *steps[0].scene.shape)
        return [scene * unit for scene, unit in zip(scenes, units, strict=True)]

    x = [step.scene for step in steps]
    estimate, dual = joined(x), np.zeros_like(joined(x))
    level = _LEVEL * math.sqrt(max(float(estimate.std(axis=(1, 2, 3)).mean()), 1))
    relative = joined((step.variances for step in steps), [1] * len(steps)).mean(axis=0)
    grouping = Grouping.for_volume(estimate.shape[1:], is_lapse=shape[1] > 1)
    centre = int(np.ravel_multi_index([n // 2 for n in grouping.patch], relative.shape))
    shares = _NOISE_SHARE * strength * level**2 * np.array([1, 2, 2][: shape[0]])

    def variances(members: Array) -> Array:
        return relative.flat[members[:, :1] + centre].mean(axis=-1) * shares

    for index in range(rounds):
        pulls = (
            (step.sigma / unit / level) ** 2 / step.variances
            for step, unit in zip(steps, units, strict=True)
        )
        x = [
            step.towards(start, target, pull.astype(start.dtype))
            for step, start, target, pull in zip(
                steps, x, apart(estimate - dual), pulls, strict=True
            )
        ]
        dual += joined(x)
        pilot, report = to_opponent(estimate), partial(_report, interrupt, index, rounds)
        filtered = filter_groups(
            to_opponent(dual), pilot, pilot, variances, grouping, index, report
        )
        if report(1.0):
            break
        estimate = from_opponent(filtered)
        dual -= estimate
    return apart(estimate)


def _report(interrupt: Any, index: int, rounds: int, done: float) -> bool:
    return bool(interrupt((index + done) / rounds))
