"""GMRF-ADMM's stages. The whole cube is one part."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from solvers.bounds import clip_exactly, interval
from solvers.division import Reach
from solvers.errors import InputError
from solvers.methods.gmrf_admm import diagnosis
from solvers.methods.gmrf_admm.admm import Admm, AdmmStep, natural_gamma
from solvers.methods.gmrf_admm.arguments import ConstraintName, GmrfAdmmArguments
from solvers.methods.gmrf_admm.constraint import Constraint
from solvers.methods.gmrf_admm.cube import Cube
from solvers.methods.gmrf_admm.fit import Fit
from solvers.methods.gmrf_admm.planning import estimate_prior, noise_sigma, share_left
from solvers.parallel import serial_blas
from solvers.priors.markov import MarkovPrior, read_stencils, read_weights
from solvers.progress import Monitor, fraction_of_decay
from solvers.result import Array, Result, iteration_limit
from solvers.stages import PlainArray, Plan, Run, Stages, combine

# A rough share of the progress bar for reading the bands.
_READING = 0.2
# A map's prior reaches a few pixels, and farther only where the data say next to nothing.
_MARGIN = 16


@dataclass(frozen=True, kw_only=True)
class GmrfAdmmPlan(Plan):
    stencils: PlainArray
    weights: PlainArray
    gamma: float


class GmrfAdmm(Stages[GmrfAdmmPlan]):
    def __init__(self, arguments: GmrfAdmmArguments) -> None:
        self._arguments, stencils, weight = arguments, arguments.stencils, arguments.weight
        cube = Cube(arguments.data, arguments.basis, arguments.missing, arguments.channel_axis)
        self._cube, count = cube, cube.basis.shape[1]
        self._stencils = None if stencils is None else read_stencils(stencils, count)
        self._weights = None if weight is None else read_weights(weight, count)
        self._limits = _limits(arguments.constraint, arguments.bounds)
        self._fit: Fit | None = None

    def workspace(self) -> float:
        (bands, components), given = self._cube.basis.shape, self._arguments
        width, masked = np.dtype(given.dtype).itemsize, given.missing is not None
        per_pixel = components * (40 + 7 * width) + 30 + 3 * bands * masked
        return math.prod(self._cube.grid) * per_pixel + 60e6

    def plan(self, part: int, monitor: Monitor) -> GmrfAdmmPlan:
        (fit, term), given = self._read(monitor), self._arguments
        taps, weights, weight_unit = self._stencils, self._weights, fit.basis_unit**2
        chosen: dict[str, Any] = {}
        if taps is None or weights is None:
            if (sigma := given.sigma) is None:
                sigma = chosen["sigma"] = noise_sigma(fit) * fit.data_unit
            stop, size = partial(monitor.report, "estimating the prior", 0), given.stencil_size
            taps, likeliest = estimate_prior(fit, sigma / fit.data_unit, taps, size, stop)
            if self._stencils is None:
                chosen["stencils"] = taps.tolist()
            if weights is None:
                prior = MarkovPrior(taps, likeliest, fit.grid, "periodic")
                share = share_left(fit, prior, term, stop)
                weights = given.strength * weight_unit * likeliest * share
                chosen["weight"] = weights.tolist()
        if (gamma := given.gamma) is None:
            prior = MarkovPrior(taps, weights / weight_unit, fit.grid, "periodic")
            gamma = chosen["gamma"] = natural_gamma(fit, prior) * weight_unit
        return GmrfAdmmPlan(chosen=chosen, stencils=taps, weights=weights, gamma=gamma)

    def solve(self, part: int, plan: GmrfAdmmPlan, monitor: Monitor) -> Run:
        (fit, term), given = self._read(monitor), self._arguments
        weight_unit = fit.basis_unit**2
        prior = MarkovPrior(plan.stencils, plan.weights / weight_unit, fit.grid, given.boundary)
        admm = Admm(fit, prior, term, given.dtype)

        def interrupt() -> bool:
            worst = [max(step.primal_residual, step.dual_residual) for step in admm.history[-1:]]
            decay = fraction_of_decay(1.0, min(worst, default=1.0), given.tol)
            return monitor.report("solving", len(admm.history), _READING + (1 - _READING) * decay)

        with serial_blas():
            gamma = plan.gamma / weight_unit
            reason = admm.run(gamma, given.adapt_gamma, given.tol, given.max_iter, interrupt)
        maps = _feasible(admm.split, fit.unit, *self._limits, given.constraint == "simplex")
        squares = fit.squared_residuals(admm.split.reshape(len(maps), -1))
        cost = (float(squares.sum()) / 2 + prior.value(admm.split)) * fit.data_unit**2
        return Run(
            scene=maps,
            converged=reason == "tolerance",
            stop_reason=reason,
            iterations=len(admm.history),
            history=np.array(admm.history) * [1, 1, 1, weight_unit],
            chosen=plan.chosen,
            metrics={
                "cost": cost + given.l1 * float(np.abs(maps).sum(dtype=float)),
                "residual_rms": math.sqrt(squares.sum() / fit.counts.sum()) * fit.data_unit,
                "missing_samples": int(np.sum(fit.bands + self._cube.dead_bands - fit.counts)),
                "missing_pixels": int(np.count_nonzero(fit.counts == 0)),
            },
            notices=[iteration_limit(given.max_iter)] if reason == "max_iter" else [],
            outputs={"residual": np.sqrt(squares / np.maximum(fit.counts, 1)) * fit.data_unit},
        )

    def verify(self, part: int, plan: GmrfAdmmPlan, run: Run, monitor: Monitor) -> Run:
        fit, _ = self._read(monitor)
        notices = list(diagnosis.conditioning(self._cube.basis))
        if run.stop_reason != "callback":
            squares = (run.outputs["residual"] / fit.data_unit) ** 2 * fit.counts
            notices += diagnosis.misfit(fit, squares, run.scene)
        return replace(run, notices=[*notices, *run.notices])

    def gather(self, runs: Iterable[Run]) -> Result:
        [run], cube = runs, self._cube
        residual = run.outputs["residual"].astype(run.scene.dtype).reshape(cube.spatial_shape or 1)
        outputs = {"result": cube.from_grid(run.scene), "residual": residual}
        return combine([run], outputs, AdmmStep._fields, notices=cube.notices)

    def reach(self, plans: Sequence[GmrfAdmmPlan]) -> Reach:
        return Reach((0, _MARGIN, _MARGIN))

    def _read(self, monitor: Monitor) -> tuple[Fit, Constraint]:
        """The data term, for which the bands are read only once, and g in its working units."""
        fit = self._fit = self._fit or Fit(
            self._cube, lambda done: monitor.report("reading", 0, _READING * done)
        )
        low, high = (limit / fit.unit for limit in self._limits)
        if self._arguments.constraint == "simplex":
            # On the simplex the l1 norm is a constant.
            return fit, Constraint(low, high, 1 / fit.unit, 0.0)
        return fit, Constraint(low, high, None, self._arguments.l1 / fit.unit / fit.basis_unit**2)


def _limits(
    constraint: ConstraintName, bounds: Sequence[float | None] | None
) -> tuple[float, float]:
    if constraint == "box":
        return interval((0, 1) if bounds is None else bounds) or (-math.inf, math.inf)
    if bounds is not None:
        message = f"Parameter 'bounds' needs the constraint 'box', but that is {constraint!r}."
        raise InputError("conflict", message)
    return -math.inf if constraint == "none" else 0.0, math.inf


def _feasible(split: Array, unit: float, low: float, high: float, simplex: bool) -> Array:
    """U in the user's units, rid of the rounding by which it might miss the constraint."""
    maps = split * np.float64(unit)
    if simplex:
        maps[:, ~maps.any(axis=0)] = 1
        maps /= maps.sum(axis=0)
    with np.errstate(over="ignore"):
        maps = maps.astype(split.dtype, copy=False)
    clip_exactly(maps, low, high)
    return maps
