"""The task `denoise`."""

import numpy as np

from solvers import scenes
from solvers.declaration import Example, Method, Task, declared, staged
from solvers.imaging import arguments as shared
from solvers.methods import mm_mg, mocod
from solvers.tasks.delegation import AS_COMPONENTS, Assignment, Delegation, ImageTaskArguments


@declared
class DenoiseArguments(ImageTaskArguments):
    """Remove the noise from a picture, micrograph, stack or signal, and keep its detail.

    The kind and the level of the noise are found from the data. Pictures and signals go to MOCOD,
    and stacks to MM-MG. Samples that are NaN stay so.

    Returns:
        A `Result`. Its `solver` and `reason` say which method ran and why.

    Example:
        >>> from solvers import denoise, scenes
        >>> noisy, truth = scenes.photograph(scenes.leaves(96), scenes.gaussian(1, 1), sigma=20)
        >>> bool((denoise(noisy).result - truth).std() < 10)
        True

    Reference:
        `mocod` and `mm_mg` cite their papers.
    """

    sigma_map: shared.SigmaMap = None
    correlation: shared.NoiseCorrelation = None


class Denoise(Delegation):
    def assignment(self) -> Assignment:
        if self._given["sigma_map"] is not None:
            reason = "it can weigh each sample by its own noise"
        elif self.has_many_bands:
            return Assignment(mocod.METHOD, self.patch_settings, AS_COMPONENTS)
        elif self.effort == "fast":
            reason = "it is the quickest"
        elif not self.suits_patches:
            reason = "it suits stacks, short signals and small images"
        elif not self.affords_patches:
            reason = "the image is large, and the better method would take much longer"
        else:
            reason = (
                "groups of similar patches denoise best, after a first estimate by the dictionary"
            )
            return Assignment(mocod.METHOD, self.patch_settings, reason)
        return Assignment(mm_mg.METHOD, {}, reason)


denoise = staged("denoise", DenoiseArguments, Denoise)


def _example() -> Example:
    truth = scenes.cells(256)
    noisy = truth + np.random.default_rng(0).normal(0, 15, truth.shape)
    return Example("Denoise a field of cells", {"data": noisy}, truth, noisy)


TASK = Method.for_task(
    denoise,
    {**mocod.METHOD.outputs, **mm_mg.METHOD.outputs},
    Task("denoise", "Denoise", "Remove noise and keep detail.", ("data",), _example, rank=2),
)
