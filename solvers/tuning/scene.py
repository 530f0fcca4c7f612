"""Tells a field of stars from an extended scene."""

from dataclasses import replace

from solvers.channel import Channel
from solvers.tuning.blind.likelihood import BlurLikelihood
from solvers.tuning.risk import typical_box
from solvers.tuning.survey import survey

_SAMPLES = 1 << 19
# The log likelihood that each patch gains if it may hold points. In the field trial, cells reached
# 4.6, and nine star fields in ten passed 8.
_POINTS = 6.0


def is_star_field(raw: Channel) -> bool:
    """Whether the scene has a floor, and what stands above it is as small as the PSF allows."""
    if not raw.operator.blurs:
        return False
    crop = raw.cropped(typical_box(raw, _SAMPLES))
    look = survey(crop, "auto", "auto")
    if look.floor is None:
        return False
    patches = BlurLikelihood(
        replace(crop.without(look.faulty), noise=look.noise), is_extended=False
    )
    return patches.need_for_points(raw.operator.psf) > _POINTS
