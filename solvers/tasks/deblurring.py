"""The task `deblur`."""

from dataclasses import field

from solvers import scenes
from solvers.declaration import Example, Method, Task, declared, staged
from solvers.imaging import arguments as shared
from solvers.methods import mm_mg, mocod
from solvers.psf.models import NoBlur
from solvers.result import Result
from solvers.tasks.delegation import Assignment, Delegation, ImageTaskArguments

# The tolerance of mm-mg is 0.01 for most images.
_HURRIED = {"tol": 0.06, "max_iter": 20}
_NONE = NoBlur(type="none").describe()


@declared
class DeblurArguments(shared.PsfArguments, ImageTaskArguments):
    """Sharpen a blurred picture, micrograph, stack or star field, with or without its PSF.

    With no `psf` and no `psf_model`, the blur is found from the data. MM-MG undoes it, and in
    an image that is not mostly dark MOCOD's patch groups refine that. Samples that are NaN stay so.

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


class _Deblur(Delegation):
    fallback = "it suits objects on a dark background"
    deblurs = True

    def assignment(self) -> Assignment:
        if self.suits_patches and self.affords_patches and self._given["sigma_map"] is None:
            reason = "the similar patches of an image restore it best"
            return Assignment(mocod.METHOD, {"effort": self.effort}, reason)
        is_image = len(self.layout.spatial_shape) == 2
        reason = "it keeps edges sharp" if is_image else "it restores stacks and signals best"
        return Assignment(mm_mg.METHOD, _HURRIED if self.effort == "fast" else {}, reason)

    def review(self, assignment: Assignment, result: Result) -> tuple[Assignment, Result]:
        if result.chosen.get("psf_model") == {"type": "none"}:
            reason = "no blur was found, and the data were only denoised"
            return assignment._replace(reason=reason), result
        blurs = str(result.metrics.get("blur", "")).split("; ")
        if blur := ", and ".join(words for words in blurs if words not in ("", _NONE)):
            return assignment._replace(reason=f"{assignment.reason}; it undid {blur}"), result
        return assignment, result


deblur = staged("deblur", DeblurArguments, _Deblur)


def _example() -> Example:
    blurred, truth = scenes.photograph(scenes.page(340), scenes.camera_shake(19, seed=3), sigma=1.5)
    return Example("Undo camera shake, with no PSF", {"data": blurred}, truth, blurred)


TASK = Method.for_task(
    deblur,
    mm_mg.METHOD.outputs,
    Task(
        "deblur",
        "Deblur",
        "Sharpen a blurred image or stack. With no PSF, the blur is found.",
        ("data", "psf", "psf_model"),
        _example,
        rank=1,
    ),
)
