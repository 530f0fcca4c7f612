"""The task `deblur`."""

from collections.abc import Sequence
from dataclasses import field
from typing import Any, cast

from solvers import scenes
from solvers.declaration import Example, Method, Task, declared, staged
from solvers.imaging import arguments as shared
from solvers.imaging.deconvolution import Deconvolution
from solvers.methods import max_entropy, mm_mg, mocod
from solvers.progress import Monitor
from solvers.psf.models import NoBlur
from solvers.result import Result
from solvers.stages import Stages
from solvers.tasks.delegation import Assignment, Delegation, ImageTaskArguments

# The tolerance of mm-mg is 0.01 for most images.
_HURRIED = {"tol": 0.06, "max_iter": 20}
# With nothing but stars, there is no extended light for entropy to keep smooth. The field trial's
# star fields gained about 0.5 dB from this share of the usual strength, and little more from less.
_STAR_STRENGTH = 0.2
_NONE = NoBlur(type="none").describe()


@declared
class DeblurArguments(ImageTaskArguments):
    """Sharpen a blurred picture, micrograph, stack or star field, with or without its PSF.

    With no `psf` and no `psf_model`, the blur is found from the data. A field of stars goes to
    maximum entropy, other images to MOCOD, and stacks and signals to MM-MG. Samples that are NaN
    stay so.

    Returns:
        A `Result`. Its `solver` and `reason` say which method ran and why, and its outputs `psf`
        and `misfit` show the blur that was undone and how well the result explains the data.

    Example:
        >>> from solvers import deblur, scenes
        >>> blurred, truth = scenes.photograph(scenes.leaves(160), scenes.camera_shake(13), sigma=2)
        >>> bool((deblur(blurred).result - truth).std() < (blurred - truth).std())
        True

    Reference:
        `mm_mg`, `mocod` and `max_entropy` cite their papers.
    """

    psf: shared.FindablePsf = field(default=None, kw_only=False)
    sigma_map: shared.SigmaMap = None
    psf_model: shared.PsfModel = None
    refine_psf: shared.RefinePsf = "auto"
    recenter_psf: shared.RecenterPsf = False
    psf_spacing: shared.PsfSpacing = None
    transfer: shared.Encoding = "auto"


class _Deblur(Delegation):
    def __init__(self, arguments: DeblurArguments) -> None:
        super().__init__(arguments)
        self._strength, self._has_map = arguments.strength, arguments.sigma_map is not None
        self._is_blind = arguments.psf is None and arguments.psf_model is None

    def candidates(self) -> Sequence[Assignment]:
        blur = {"psf_model": {"type": "auto"}} if self._is_blind else {}
        reason = "the data show extended structure, whose edges it keeps sharp"
        edges = Assignment(mm_mg.METHOD, blur | (_HURRIED if self.effort == "fast" else {}), reason)
        if len(self.layout.spatial_shape) != 2:
            edges = edges._replace(reason="it restores stacks and signals best")
        if self.suits_patches and self.affords_patches and not self._has_map:
            reason = "the data show extended structure, which similar patches restore best"
            edges = Assignment(mocod.METHOD, blur | {"effort": self.effort}, reason)
        if len(self.layout.spatial_shape) != 2:
            return [edges]
        strength = max(self._strength * _STAR_STRENGTH, 1e-3)
        reason = "the data show stars or other points on a dark background"
        return [edges, Assignment(max_entropy.METHOD, blur | {"strength": strength}, reason)]

    def pick(self, monitor: Monitor) -> tuple[Assignment, Stages[Any]]:
        usual, *others = self.candidates()
        job = cast(Deconvolution[Any], self.stages(usual))
        if not (others and job.shows_stars(monitor)):
            return usual, job
        rival = cast(Deconvolution[Any], self.stages(others[0]))
        rival.adopt_blurs(job)
        return others[0], rival

    def review(self, assignment: Assignment, result: Result) -> tuple[Assignment, Result]:
        if result.chosen.get("psf_model") == {"type": "none"}:
            return assignment._replace(
                reason="no blur was found, and the data were only denoised"
            ), result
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
