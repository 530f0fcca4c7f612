"""Maximum entropy: the positive image that assumes least and still fits the data.

The benchmark `field.with_max_entropy` judges the numbers for images, and `matrices.trial` those for
matrices.
"""

from solvers import scenes
from solvers.declaration import Example, Method, Output, Task, staged
from solvers.imaging.report import BLUR_OUTPUTS
from solvers.methods.max_entropy.arguments import MaxEntropyArguments
from solvers.methods.max_entropy.stages import MaxEntropy
from solvers.stages.division import image_roles

__all__ = ["METHOD", "max_entropy"]

max_entropy = staged("max_entropy", MaxEntropyArguments, MaxEntropy)


def _example() -> Example:
    psf = scenes.gaussian(13, 1.5)
    blurred, truth = scenes.photograph(scenes.stars(204, decades=3), psf, sigma=1)
    return Example("Resolve a star field", {"data": blurred, "psf": psf}, truth, blurred)


def _warm_up() -> None:
    image, psf = scenes.stars(24), scenes.gaussian(3, 1)
    for dtype in ("float32", "float64"):
        for total in (None, image.sum()):
            max_entropy(image, psf=psf, sigma=0.1, total=total, max_iter=3, dtype=dtype)


METHOD = Method(
    name="max-entropy",
    title="Maximum entropy",
    function=max_entropy,
    outputs={
        "result": Output("The positive image, in the data's units.", "image"),
        **BLUR_OUTPUTS,
        "history": Output("Lambda, Q and the entropy at each step of the path.", "table"),
    },
    tasks=[
        Task(
            "resolve",
            "Resolve stars",
            "Sharpen compact sources on a dark sky.",
            ("data", "psf", "psf_model"),
            _example,
            rank=40,
        )
    ],
    warm_up=_warm_up,
    roles=image_roles,
)
