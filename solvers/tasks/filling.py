"""The task `fill`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from solvers.compute.layout import Layout
from solvers.declaration import Method, declared, staged
from solvers.errors import InputError
from solvers.methods import mm_mg, mocod
from solvers.result import Array
from solvers.tasks.delegation import AS_COMPONENTS, Assignment, Delegation, ImageTaskArguments


@declared
class FillArguments(ImageTaskArguments):
    """Fill in the missing or dead samples of an image, and leave all others as they are.

    A sample is missing if it is NaN or infinite, or if `missing` marks it. Pictures and signals
    go to MOCOD, and stacks to MM-MG.

    Returns:
        A `Result`. Its `solver` and `reason` say which method ran and why.

    Example:
        >>> from solvers import fill
        >>> fill([1, 2, 3, float("nan"), 5, 6, 7]).result.round().tolist()
        [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0]

    Reference:
        `mocod` and `mm_mg` cite their papers.
    """


class _Fill(Delegation):
    keeps_gaps = False

    def __init__(self, arguments: FillArguments) -> None:
        super().__init__(arguments)
        missing = arguments.missing
        marked = np.False_ if missing is None else self.layout.align_mask(missing)
        if not (marked.any() or not np.isfinite([self.data.min(), self.data.max()]).all()):
            message = (
                "Nothing is missing, so there is nothing to fill in. Send a mask as `missing`, in "
                "which non-zero marks the samples to fill, or give the file's no-data value as the "
                "read option 'nodata'. To remove hot pixels, use `denoise`."
            )
            raise InputError("nothing_missing", message)

    def assignment(self) -> Assignment:
        if self.has_many_bands:
            return Assignment(mocod.METHOD, self.patch_settings, AS_COMPONENTS)
        if self.effort == "fast":
            return Assignment(mm_mg.METHOD, {}, "it is the quickest")
        if not self.suits_patches:
            return Assignment(mm_mg.METHOD, {}, "it suits stacks, short signals and small images")
        reason = "it carries texture and slopes into the gaps"
        return Assignment(mocod.METHOD, self.patch_settings, reason)

    @staticmethod
    def finish(result: Array, given: Mapping[str, Any]) -> Array:
        data, missing = given["data"], given.get("missing")
        layout = Layout.of(data, given.get("channel_axis"))
        is_known = np.isfinite(data) & (missing is None or layout.align_mask(missing) == 0)
        np.copyto(result, data, "unsafe", where=is_known)
        return result


fill = staged("fill", FillArguments, _Fill)

_OUTPUTS = {**mocod.METHOD.outputs, **mm_mg.METHOD.outputs}
TASK = Method.for_task(fill, _OUTPUTS, replace(mocod.FILL, rank=3))
