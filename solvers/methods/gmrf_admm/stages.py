"""GMRF-ADMM's stages. The whole cube is one part."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from solvers.arrays import PlainArray, numeric
from solvers.errors import InputError
from solvers.methods.gmrf_admm import diagnosis
from solvers.methods.gmrf_admm.admm import Admm, AdmmStep, natural_gamma
from solvers.methods.gmrf_admm.arguments import ConstraintName, GmrfAdmmArguments
from solvers.methods.gmrf_admm.constraint import Constraint
from solvers.methods.gmrf_admm.cube import NAME_THE_BANDS, Cube, band_axis
from solvers.methods.gmrf_admm.fit import Fit, plain_squares
from solvers.methods.gmrf_admm.library import narrowed, per_band, read_library
from solvers.methods.gmrf_admm.planning import light
from solvers.methods.gmrf_admm.planning.prior import estimate_prior, noise_sigma, share_left
from solvers.methods.gmrf_admm.planning.spectra import SAMPLE, complete_spectra, estimate_band_noise
from solvers.methods.gmrf_admm.planning.subspace import MOST_COMPONENTS
from solvers.parallel import serial_blas
from solvers.priors.bounds import clip_exactly, interval
from solvers.priors.markov import MarkovPrior, read_stencils, read_weights
from solvers.progress import Monitor, fraction_of_decay
from solvers.result import Array, Notice, Result, iteration_limit
from solvers.stages import Plan, Run, Stages, combine
from solvers.stages.division import Reach

# A rough share of the progress bar for reading the bands.
_READING = 0.2
# A map's prior reaches a few pixels, and farther only where the data say next to nothing.
_MARGIN = 16


@dataclass(frozen=True, kw_only=True)
class GmrfAdmmPlan(Plan):
    """`basis` has a row for each of the cube's bands, of which those in `bands` count."""

    basis: PlainArray
    bands: tuple[int, ...]
    band_noise: PlainArray | None
    stencils: PlainArray
    weights: PlainArray
    gamma: float
    notices: tuple[Notice, ...] = ()
    white: PlainArray | None = None

    @property
    def spectra(self) -> Array:
        """The basis, with NaN in the bands that do not count."""
        counts = np.isin(np.arange(len(self.basis)), self.bands)
        return np.where(counts[:, None], self.basis, np.nan)


class GmrfAdmm(Stages[GmrfAdmmPlan]):
    def __init__(self, arguments: GmrfAdmmArguments) -> None:
        self._arguments = given = arguments
        arrays = {"data": numeric("data", given.data)}
        if given.basis is not None:
            arrays["basis"] = numeric("basis", given.basis)
        cube = self._cube = Cube(
            arrays["data"], given.missing, band_axis(vars(given) | arrays), given.background
        )
        self._library, self._notices = None, list[Notice]()
        if given.basis is not None:
            sampling = given.wavelengths, given.basis_wavelengths, given.band_widths
            self._library, self._notices = read_library(arrays["basis"], cube, *sampling)
        self._library, self._components = narrowed(
            self._library, given.spectra, given.components, cube
        )
        is_plain = len(set(sides := cube.spatial_shape)) == 1 and len(sides) > 1
        if given.basis is given.wavelengths is given.channel_axis is None and not is_plain:
            message = (
                f"The bands of 'data' were taken to be its axis of {cube.bands}. {NAME_THE_BANDS}"
            )
            self._notices.append(Notice("axes_guessed", message))
        noise = given.band_noise
        self._band_noise = None if isinstance(noise, str) else per_band("band_noise", noise, cube)
        if given.white is not None:
            if given.light == "emitted":
                raise InputError("conflict", "Parameter 'white' only applies to absorbed light.")
            listed = (
                given.white if isinstance(given.white, Sequence) else [given.white] * cube.bands
            )
            cube.white = per_band("white", listed, cube)
        self._given_prior(self._most_components)
        self._limits = _limits(given.constraint, given.bounds)
        self._fit: tuple[bytes, Fit] | None = None

    @property
    def _most_components(self) -> int:
        if self._components is None and self._library is not None:
            return self._library.shape[1]
        if isinstance(self._components, int):
            return self._components
        # Values for each component say how many there are to be.
        given = self._arguments
        listed = [
            len(v)
            for v, rank in ((given.weight, 1), (given.stencils, 3))
            if isinstance(v, Sequence) and np.ndim(v) == rank
        ]
        return listed[0] if listed else min(MOST_COMPONENTS, len(self._cube.live))

    def _given_prior(self, count: int) -> tuple[Array | None, Array | None]:
        stencils, weight = self._arguments.stencils, self._arguments.weight
        return (
            None if stencils is None else read_stencils(stencils, count),
            None if weight is None else read_weights(weight, count),
        )

    def workspace(self) -> float:
        bands, pixels, given = self._cube.bands, math.prod(self._cube.grid), self._arguments
        width, masked = np.dtype(given.dtype).itemsize, given.missing is not None
        per_pixel = self._most_components * (40 + 7 * width) + 42 + 3 * bands * masked
        sample = min(pixels, SAMPLE if self._components else SAMPLE // 4)
        planning = (
            8 * bands * (5 * sample + 8 * bands * (sample >= 2 * bands or bool(self._components)))
        )
        return max(pixels * per_pixel, planning) + 60e6

    def plan(self, part: int, monitor: Monitor) -> GmrfAdmmPlan:
        given, cube = self._arguments, self._cube
        searching = partial(monitor.report, "finding the spectra", 0)
        with serial_blas():
            of_light = self._settle_light()
            basis, noise, chosen, notices = complete_spectra(
                cube, self._library, self._components, self._band_noise, searching
            )
        chosen, notices = of_light | chosen, (light.ABSORBED,) * ("light" in of_light) + notices
        if given.spectra is not None and "spectra" in chosen:
            chosen["spectra"] = [given.spectra[index] for index in chosen["spectra"]]
        may_weigh = given.band_noise == "auto" and given.sigma is None and given.weight is None
        if may_weigh and (noise := estimate_band_noise(cube, basis)) is not None:
            chosen["band_noise"] = noise.tolist()
        fit, term = self._read(basis, noise, monitor)
        (taps, weights), weight_unit = self._given_prior(basis.shape[1]), fit.basis_unit**2
        if taps is None or weights is None:
            if (sigma := given.sigma) is None:
                sigma = chosen["sigma"] = noise_sigma(fit) * fit.data_unit
            stop, size = partial(monitor.report, "estimating the prior", 0), given.stencil_size
            taps, likeliest = estimate_prior(fit, sigma / fit.data_unit, taps, size, stop)
            if given.stencils is None:
                chosen["stencils"] = taps.tolist()
            if weights is None:
                prior = MarkovPrior(taps, likeliest, fit.grid, "periodic")
                share = share_left(fit, prior, term, stop)
                weights = given.strength * weight_unit * likeliest * share
                chosen["weight"] = weights.tolist()
        if (gamma := given.gamma) is None:
            prior = MarkovPrior(taps, weights / weight_unit, fit.grid, "periodic")
            gamma = chosen["gamma"] = natural_gamma(fit, prior) * weight_unit
        return GmrfAdmmPlan(
            chosen=chosen,
            basis=np.nan_to_num(basis, posinf=0, neginf=0),
            bands=tuple(cube.usable(basis).tolist()),
            band_noise=noise,
            stencils=taps,
            weights=weights,
            gamma=gamma,
            notices=notices,
            white=cube.white,
        )

    def _settle_light(self) -> dict[str, Any]:
        """Give the cube its white if its light is absorbed, and return what that has chosen.

        With a given `weight`, the objective stays the one that the user has written.
        """
        given, cube, library = self._arguments, self._cube, self._library
        is_open = given.light == "auto" and given.weight is None
        if given.white is not None or not (is_open or given.light == "absorbed"):
            return {}
        cube.white = None
        pixels = light.sample_of(cube, bands := cube.usable(library))
        basis = None if library is None or self._components else library[bands]
        if is_open and not light.is_absorbed(pixels, basis):
            return {}
        cube.white = np.ones(cube.bands)
        cube.white[bands] = light.blank(pixels)[:, 0] if pixels.size else 0
        if cube.white.min() <= 0:
            message = "Absorbed light needs pixels that are bright in every band. Give `white`."
            raise InputError("bad_values", message)
        return {"white": cube.white.tolist()} | ({"light": "absorbed"} if is_open else {})

    def solve(self, part: int, plan: GmrfAdmmPlan, monitor: Monitor) -> Run:
        self._cube.white = plan.white
        (fit, term), given = self._read(plan.spectra, plan.band_noise, monitor), self._arguments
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
        weighted, outputs = squares, {"basis": plan.spectra}
        if plan.band_noise is not None:
            squares = plain_squares(self._cube, plan.spectra, maps.reshape(len(maps), -1))
            squares /= fit.data_unit**2
        outputs["residual"] = np.sqrt(squares / np.maximum(fit.counts, 1)) * fit.data_unit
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
                "missing_samples": int(np.sum(self._cube.bands - fit.counts)),
                "missing_pixels": int(np.count_nonzero(fit.counts == 0)),
            },
            notices=[iteration_limit(given.max_iter)] if reason == "max_iter" else [],
            outputs=outputs,
            findings=weighted,
        )

    def verify(self, part: int, plan: GmrfAdmmPlan, run: Run, monitor: Monitor) -> Run:
        fit, _ = self._read(plan.spectra, plan.band_noise, monitor)
        notices = [*plan.notices, *diagnosis.conditioning(fit.basis)]
        if run.stop_reason != "callback":
            notices += diagnosis.misfit(fit, run.findings, run.scene)
        return replace(run, notices=[*notices, *run.notices])

    def gather(self, runs: Iterable[Run]) -> Result:
        [run], cube = runs, self._cube
        maps, images = run.scene, {"residual": run.outputs["residual"]}
        if self._arguments.constraint == "scaled":
            images["brightness"] = maps.sum(axis=0, dtype=float)
            maps = _feasible(maps, 1.0, 0.0, math.inf, simplex=True)
        outputs = {
            "result": cube.from_grid(maps),
            **{
                name: a.astype(maps.dtype).reshape(cube.spatial_shape or 1)
                for name, a in images.items()
            },
            "basis": run.outputs["basis"],
        }
        return combine([run], outputs, AdmmStep._fields, notices=self._notices)

    def reach(self, plans: Sequence[GmrfAdmmPlan]) -> Reach:
        return Reach((0, _MARGIN, _MARGIN))

    def _read(self, basis: Array, noise: Array | None, monitor: Monitor) -> tuple[Fit, Constraint]:
        """The data term, for which the bands are read only once, and g in its working units."""
        used = self._cube.usable(basis)
        if not len(used):
            raise InputError("all_missing", "The data have no sample in the bands of the spectra.")
        key = (basis[used] / (1 if noise is None else noise[used, None])).tobytes()
        if self._fit is None or self._fit[0] != key:
            self._fit = (
                key,
                Fit(
                    self._cube,
                    basis,
                    noise,
                    lambda done: monitor.report("reading", 0, _READING * done),
                ),
            )
        fit = self._fit[1]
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
