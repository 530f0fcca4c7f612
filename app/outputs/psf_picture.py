"""A PSF through its peak, from above and from the side."""

import io
from collections.abc import Sequence

import numpy as np
from PIL import Image

from solvers.result import Array

_WIDTH, _GAP = 320, 8
# Brightness follows this power of the light, so that faint rings show beside the peak.
_GAMMA = 1 / 3


def psf_picture(psfs: Sequence[Array], spacing: Sequence[float]) -> bytes:
    """A PNG with a row for each PSF. With a `spacing`, side views have true proportions."""
    rows = [_views(psf, spacing) for psf in psfs]
    height = max(view.height for row in rows for view in row) + _GAP
    sheet = Image.new("L", ((_WIDTH + _GAP) * len(rows[0]) - _GAP, height * len(rows) - _GAP), 255)
    for down, row in enumerate(rows):
        for across, view in enumerate(row):
            sheet.paste(view, (across * (_WIDTH + _GAP), down * height))
    sheet.save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def _views(psf: Array, spacing: Sequence[float]) -> list[Image.Image]:
    volume = psf.reshape((1,) * (3 - psf.ndim) + psf.shape)
    z, y, x = np.unravel_index(np.argmax(volume), volume.shape)
    depth = spacing[0] / spacing[-1] if len(spacing) == 3 else 1
    planes = [(volume[z], 1.0), (volume[:, y], depth), (volume[:, :, x], depth)]
    views = []
    for plane, aspect in planes[: 3 if len(volume) > 1 else 1]:
        grey = 255 * (plane.clip(0) / volume.max()) ** _GAMMA
        height = round(_WIDTH * aspect * plane.shape[0] / plane.shape[1])
        size = _WIDTH, min(max(height, 16), 3 * _WIDTH)
        views.append(Image.fromarray(grey.astype("u1")).resize(size, Image.Resampling.NEAREST))
    return views
