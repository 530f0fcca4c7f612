"""The task `deblur`."""

import copy
from dataclasses import field, replace
from typing import Any

from solvers import scenes
from solvers.declaration import Example, Method, Task, declared, staged
from solvers.imaging import arguments as shared
from solvers.imaging.deconvolution import Deconvolution
from solvers.methods import mm_mg, mocod
from solvers.methods.mocod.unblurred import NONE
from solvers.progress import Monitor
from solvers.result import Notice, Result
from solvers.stages import Stages
from solvers.tasks.delegation import Assignment, ImageTaskArguments
from solvers.tasks.denoising import Denoise

# The tolerance of mm-mg is 0.01 for most images.
_HURRIED = {"tol": 0.06, "max_iter": 20}


@declared
class DeblurArguments(shared.PsfArguments, ImageTaskArguments):
    """Sharpen a blurred picture, micrograph, stack or star field, with or without its PSF.

    With no `psf` and no `psf_model`, the blur is found from the data. MM-MG undoes it, and in
    an image that is not mostly dark MOCOD's patch groups refine that. Data with no blur get what
    `denoise` gives. Samples that are NaN stay so.

    Returns:
        A `Result`. Its `solver` and `reason` say which method ran and why, and its outputs `psf`
        and `misfit` show the blur that was undone and how well the result explains the data.

    Example:
        >>> from solvers import deblur, scenes
        >>> blurred, truth = scenes.photograph(scenes.leaves(160), scenes.camera_shake(13), sigma=2)
        >>> bool((deblur(blurred).result - truth).std() < (blurred - truth).std())
        True

    Reference:
        `mm_mg` and `mocod` cite their papers.
    """

    psf: shared.FindablePsf = field(default=None, kw_only=False)
    sigma_map: shared.SigmaMap = None
    psf_model: shared.FindablePsfModel = None
    sources: shared.Sources = "auto"


class _Deblur(Denoise):
    """Data that have no blur get what `denoise` gives."""

    fallback = "it suits objects on a dark background"
    deblurs = True
    _if_sharp: list[Notice] | None = None

    def settled(self, monitor: Monitor) -> Stages[Any]:
        if isinstance(stages := self.stages(), Deconvolution):
            self._if_sharp = stages.if_sharp(monitor)
        return stages if self._if_sharp is None else self.stages()

    def workspace(self) -> float:
        if self._recipe or self._given["psf_model"] is None:
            return super().workspace()
        sharp = copy.copy(self)
        sharp._if_sharp = []
        return max(super().workspace(), Denoise.workspace(sharp))

    def assignment(self) -> Assignment:
        if self._if_sharp is not None or self._given["psf_model"] == NONE:
            method, settings, _ = super().assignment()
            reason = "no blur was found, and the data were only denoised"
            return Assignment(
                method, {**settings, "psf_model": NONE.members(), "sources": False}, reason
            )
        if self.suits_patches and self.affords_patches and self._given["sigma_map"] is None:
            reason = (
                "its groups of similar patches restore best; under a blur it uses no dictionary"
            )
            return Assignment(mocod.METHOD, {"effort": self.effort}, reason)
        is_stack = len(self.layout.spatial_shape) == 3
        reason = "it restores stacks best" if is_stack else "it keeps edges sharp"
        return Assignment(mm_mg.METHOD, _HURRIED if self.effort == "fast" else {}, reason)

    def review(self, assignment: Assignment, result: Result) -> tuple[Assignment, Result]:
        result = replace(result, warnings=(*(self._if_sharp or ()), *result.warnings))
        blurs = str(result.metrics.get("blur", "")).split("; ")
        if blur := ", and ".join(words for words in blurs if words not in ("", NONE.describe())):
            return assignment._replace(reason=f"{assignment.reason}; it undid {blur}"), result
        return assignment, result


deblur = staged("deblur", DeblurArguments, _Deblur)


def _example() -> Example:
    blurred, truth = scenes.photograph(scenes.page(340), scenes.camera_shake(19, seed=3), sigma=1.5)
    return Example("Undo camera shake, with no PSF", {"data": blurred}, truth, blurred)


TASK = Method.for_task(
    deblur,
    {**mocod.METHOD.outputs, **mm_mg.METHOD.outputs},
    Task(
        "deblur",
        "Deblur",
        "Sharpen a blurred image or stack. With no PSF, the blur is found.",
        ("data", "psf", "psf_model"),
        _example,
        rank=1,
    ),
)
