"""What the verify stage says of a result that the data do not bear out."""

from typing import Literal

import numpy as np

from solvers.result import Notice, Shape
from solvers.selection.misfit import Misfit

# In the field trial, results stayed below this misfit overall, in a region and in a band of
# frequencies, unless the PSF had the wrong shape.
POOR_FIT, _POOR_REGION, POOR_BAND = 1.5, 3.0, 2.0

Model = Literal["PSF", "operator"]
_REMEDIES = {
    "PSF": "Measure the PSF again, try a narrower one, or set `refine_psf` to true.",
    "operator": "Check the operator, and the order of its rows and columns.",
}


def ringing_notice(model: Model) -> Notice:
    message = (
        f"A first result rang across the frame, at the finest frequencies that the {model} passes, "
        f"so this one was smoothed more than usual. Probably the {model} does not describe the "
        f"data. {_REMEDIES[model]} A `strength` below 1 gives a sharper result."
    )
    return Notice("poor_fit", message)


def no_blur_notice(has_other_channels: bool) -> Notice:
    which = "in at least one channel, so that" if has_other_channels else "so the result"
    message = (
        f"No blur could be found with confidence, {which} is only denoised. The data may be "
        "sharp already, or too noisy or too plain to show their blur. If you know the blur, send "
        "it as `psf`, or give its size in `psf_model`."
    )
    return Notice("no_blur_found", message)


def misfit_notices(misfit: Misfit, shape: Shape, model: Model = "PSF") -> list[Notice]:
    """A warning if the result rings, or if some of the data, of this `shape`, stay unexplained."""
    regions = misfit.unexplained.reshape(misfit.unexplained.shape[-len(shape) :])
    poor, worst = regions > _POOR_REGION, float(regions.max())
    if poor.any() and poor.mean() < 0.2:
        region = np.array(np.unravel_index(np.argmax(regions), regions.shape))
        place = (region + 0.5) * shape / regions.shape
        message = (
            f"The data stay unexplained in {np.count_nonzero(poor)} of {poor.size} regions, worst "
            f"near index ({', '.join(f'{index:.0f}' for index in place)}), where the misfit is "
            f"{worst:.2g} times the noise. Probably something there is saturated or faulty, or is "
            f"a bright source that the {model} describes only roughly. The output `misfit` shows "
            "the regions. Mark them in `missing` to leave them out."
        )
        return [Notice("poor_fit", message, is_local=True)]
    if poor.any() and not misfit.bands.size:
        message = (
            f"The data stay unexplained in {poor.mean():.0%} of the regions. Probably the PSF or "
            "the noise differs across the frame. The output `misfit` shows the regions."
        )
    elif poor.any() or misfit.bands.max(initial=0) > POOR_BAND:
        band = int(np.argmax(misfit.bands))
        low, high = (edge / (2 * misfit.bands.size) for edge in (band, band + 1))
        message = (
            f"The data stay unexplained across the frame, most of all from {low:.2g} to {high:.2g} "
            f"cycles per sample, where the misfit is {misfit.bands[band]:.2g} times the noise. "
            f"Probably the {model} has the wrong shape, or the noise has a pattern. "
            + _REMEDIES[model]
        )
    elif misfit.rings:
        message = (
            "The result has far more fine detail than the data suggest, so it probably rings. "
            f"{_REMEDIES[model]}"
        )
    else:
        return []
    return [Notice("poor_fit", message)]
