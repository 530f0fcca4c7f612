"""Warnings about a basis that cannot tell its components apart, or does not explain the cube."""

import math
from collections.abc import Iterator

import numpy as np

from solvers.methods.gmrf_admm.fit import Fit
from solvers.result import Array, Notice

# These were set by trial, and decide only whether there is a warning.
_WORST_CONDITION = 300
_FAINTEST = 1e-3
# The shares of the cube's norm that may go unexplained, beyond noise: by any mixture of the
# spectra, and by the result. Real scenes with good endmembers leave about 0.04 and 0.14.
_MOST_OUTSIDE = 0.1
_MOST_MISFIT = 0.3
# Abundances whose sum is further than this factor from 1 are hardly fractions.
_UNIT_RANGE = 50


def conditioning(basis: Array) -> Iterator[Notice]:
    bands, count = basis.shape
    norms = np.linalg.norm(basis, axis=0)
    if norms.min() < _FAINTEST * norms.max():
        cause = f"spectrum {norms.argmin()} is {norms.min() / norms.max():.2g} times the largest"
    elif count > bands:
        cause = f"it has {count} components but only {bands} bands"
    else:
        _, values, mixtures = np.linalg.svd(basis / norms, full_matrices=False)
        if values[0] < _WORST_CONDITION * values[-1]:
            return
        weakest = np.abs(mixtures[-1])
        culprits = ", ".join(map(str, np.flatnonzero(weakest > weakest.max() / 3)))
        cause = f"spectra {culprits} are nearly dependent"
    message = (
        f"The basis is ill-conditioned: {cause} (counting from 0). The prior and the constraint, "
        "more than the data, decide those maps. Remove or merge spectra, or set `components` to "
        "`auto` to keep only those that are present."
    )
    yield Notice("ill_conditioned_basis", message)


def misfit(fit: Fit, squares: Array, maps: Array) -> Iterator[Notice]:
    """`squares` are the result's squared residuals, and `maps` the result in the user's units."""
    energy = float(np.sum(fit.squared_residuals(np.zeros((len(maps), squares.size)))))
    if not energy:
        return
    noise = _noise_variance(fit)
    freedom = np.maximum(fit.counts - len(fit.mixing), 0).sum()
    outside = math.sqrt(max(fit.outside.sum() - noise * freedom, 0) / energy)
    left = math.sqrt(max(squares.sum() - noise * fit.counts.sum(), 0) / energy)
    typical = float(np.abs(maps).sum(dtype=float)) / squares.size
    if outside > _MOST_OUTSIDE or left > _MOST_MISFIT:
        advice = (
            "A spectrum may be missing, or the bands may not match."
            if outside > _MOST_OUTSIDE
            else "The constraint keeps it from fitting: the two may be in different units."
        )
        share = max(outside, left)
        message = f"The basis does not explain the cube: {share:.0%} is left, beyond noise."
        yield Notice("basis_misfit", f"{message} {advice}")
    elif not 1 / _UNIT_RANGE < typical < _UNIT_RANGE:
        message = (
            f"A pixel's abundances add up to about {typical:.3g}. If they should be fractions, "
            "the basis and the cube are in different units."
        )
        yield Notice("basis_units", message)


def _noise_variance(fit: Fit) -> float:
    """The variance outside the span in a typical direction. A missing spectrum fills only one."""
    freedom, pixels = fit.bands - len(fit.mixing), fit.outside_sample.shape[1]
    if not (freedom and pixels):
        return float(fit.outside.sum()) / max(fit.counts.sum(), 1)
    variances = np.linalg.svd(fit.outside_sample, compute_uv=False)[:freedom] ** 2
    # A sample's middle variance falls short of the true one, by a third if the sample is square.
    return 1.5 * float(variances[len(variances) // 2]) / max(pixels, freedom)
