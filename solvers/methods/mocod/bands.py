"""Restores related bands as their few components, and adds what single bands or places have."""

from collections.abc import Callable, Sequence

import numpy as np

from solvers.estimation.noise.white import estimate_sigma
from solvers.estimation.planes.components import leave_shared, principal_axes
from solvers.methods.mocod.restoration import Restorer
from solvers.noise.spectrum import WHITE, Spectrum
from solvers.noise.whitening import coloured
from solvers.result import Array

# Components are restored in threes, as the colours of a picture are.
_AT_ONCE = 3


def restore_bands(
    restorer: Restorer,
    bands: Array,
    seen: Array | None,
    spectra: Sequence[Spectrum],
    interrupt: Callable[[float], bool],
) -> Array:
    """As `Restorer.restore`, for bands that all have the same gaps.

    Filters that differ would part the bands, so one spectrum serves for all.
    """
    seen = None if seen is None else seen[0]
    spectra = [spectra[len(spectra) // 2].model_copy(update={"colours": None})] * len(bands)
    means = bands.mean(axis=(1, 2, 3), keepdims=True)
    rest = coloured(bands - means, spectra, -1)
    axes = _with_weakest(principal_axes(rest), len(bands)).astype(bands.dtype)
    components = np.tensordot(axes.T, rest, 1)
    rest -= np.tensordot(axes, components, 1)
    # Noise that is not left over in the rest is common to the bands, and adds up in a component.
    is_common = len(bands) > 1 and estimate_sigma(components[-1] + rest[0], seen) < 0.3
    sigma = max(estimate_sigma(components[0], seen), 1.0) if is_common else 1.0
    firsts = range(0, len(components), _AT_ONCE)
    for first in firsts:

        def report(done: float, first: int = first) -> bool:
            return interrupt((first / _AT_ONCE + done) / (len(firsts) + 1))

        own = components[first : first + _AT_ONCE]
        mask = None if seen is None else np.broadcast_to(seen, own.shape)
        own[...] = sigma * restorer.restore(own / sigma, mask, [WHITE] * len(own), report)
    if len(components) < len(bands):
        # A pattern near the edge was found only roughly. Its denoised image shows the rest of it.
        images = components.reshape(len(components), -1)
        gram = np.einsum("in,jn->ij", images, images, dtype=float) + np.eye(len(images))
        turns = np.linalg.solve(gram, images @ rest.reshape(len(rest), -1).T).T.astype(axes.dtype)
        rest -= np.tensordot(turns, components, 1)
        axes += turns
        ones = np.broadcast_to(np.float32(1), rest.shape)
        rest -= leave_shared(rest, ones, None, check_cancel=lambda: report(1.0))[0]
    rest += np.tensordot(axes, components, 1)
    return np.asarray(coloured(rest, spectra) + means)


def _with_weakest(axes: Array, bands: int) -> Array:
    """`axes`, or if they leave out fewer than one more restoration would take, all directions."""
    if bands - axes.shape[1] >= _AT_ONCE and axes.size:
        return axes
    return np.asarray(
        np.linalg.qr(np.hstack([axes, np.eye(bands)]))[0][:, : max(axes.shape[1], 1) + _AT_ONCE - 1]
    )
