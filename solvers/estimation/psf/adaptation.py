"""Brings the PSF that a user has onto the data's grid. The data themselves have no say here."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from solvers.estimation.psf.beads import clean_bead
from solvers.psf.resampling import has_widths, stretch, with_widths
from solvers.result import Array, Notice


class Adaptation(NamedTuple):
    """What to do to one channel's PSF. `spacing` and `widths` have a value for Z, Y and X."""

    clean: bool
    spacing: tuple[float, ...]
    widths: tuple[float, ...] | None


def adapt(psf: Array, adaptation: Adaptation, axes: int) -> tuple[Array, list[Notice]]:
    """The adapted PSF, which is `psf` itself if nothing was done, and a warning if anything was."""
    wanted = None if adaptation.widths is None else np.array(adaptation.widths)
    if not psf.any() or (wanted is not None and has_widths(psf, wanted)):
        return psf, []
    changes = []
    if (adaptation.clean or wanted is not None) and (bead := clean_bead(psf)):
        psf = bead.psf
        centred = f"it was centred from {listed(bead.centre, axes)} samples away"
        what, last = (
            ("a bead", centred)
            if bead.beads == 1
            else (f"{bead.beads} beads", "their common shape was fitted")
        )
        changes.append(
            f"It is an image of {what}, so a camera offset of {bead.offset:.4g} and the noise "
            f"round the bead were taken off, and {last}."
        )
    if not np.allclose(adaptation.spacing, 1):
        psf = stretch(psf, adaptation.spacing)
        changes.append(
            f"Its samples were {listed(adaptation.spacing, axes)} times as large as the data's, so "
            "it was resampled."
        )
    notices = [adjusted(*changes)] if changes else []
    return psf if wanted is None else with_widths(psf, wanted), notices


def adjusted(*changes: str) -> Notice:
    advice = "The output `psf` is the one that was used. To keep yours, set `refine_psf` to false."
    return Notice("psf_adjusted", " ".join(["The PSF was adjusted.", *changes, advice]))


def listed(values: Sequence[float] | Array, axes: int) -> str:
    """The values for the data's `axes`, as text."""
    return f"({', '.join(f'{value + 0:.3g}' for value in np.round(values, 3)[-axes:])})"
