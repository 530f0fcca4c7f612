"""A filter that roughly inverts the curvature of a deblurring's cost."""

import math

import numpy as np
from scipy import fft

from solvers.operators import spectra
from solvers.operators.convolution import Convolution
from solvers.operators.shift_invariant import ShiftInvariant
from solvers.priors.penalty import EdgePrior
from solvers.priors.transforms import penalty_for

# These affect only speed. The filter reaches so far, and the penalty is taken to have this share of
# the curvature that it has in a flat scene.
_REACH, _USUAL_SHARE = 15, 0.5
# Bounds the filter's gain where neither the data nor the penalty have a say.
_LEAST_CURVATURE = 1e-4


def preconditioner(blur: ShiftInvariant, prior: EdgePrior, ridge: float, dtype: str) -> Convolution:
    """It takes a scene to a scene, and is positive definite."""
    reaches = np.minimum(np.array(blur.scene_shape) // 2, _REACH)
    grid = tuple((4 * reaches + (reaches == 0)).tolist())
    # So faint a point shows the penalty's curvature, whatever its transform.
    point, response = np.zeros((2, *grid), dtype)
    point[*2 * reaches] = height = 1e-3 * prior.delta
    penalty_for(prior, point).add_gradient(point, response)
    curvature = _USUAL_SHARE * np.abs(fft.rfftn(response / height)) + ridge**2
    curvature += spectra.otf(blur.psf, grid) ** 2 + _LEAST_CURVATURE
    lags = [np.arange(-reach, reach + 1) for reach in reaches]
    # A triangular window keeps the spectrum positive.
    window = math.prod(np.ix_(*(1 - np.abs(lag) / (lag[-1] + 1) for lag in lags)))
    kernel = fft.irfftn(1 / curvature, grid)[np.ix_(*lags)] * window
    return Convolution(kernel, blur.scene_shape, "zero", dtype)
