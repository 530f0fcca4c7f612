"""Maximum entropy: the positive image that assumes least and still fits the data."""

from solvers import scenes
from solvers.declaration import Example, Method, Output
from solvers.methods.max_entropy.solver import max_entropy

__all__ = ["METHOD", "max_entropy"]


def _example() -> Example:
    psf = scenes.gaussian(13, 1.5)
    blurred, truth = scenes.photograph(scenes.stars(204, decades=3), psf, sigma=1)
    return Example("Resolve a star field", {"data": blurred, "psf": psf}, truth, blurred)


def _warm_up() -> None:
    image, psf = scenes.stars(24), scenes.gaussian(3, 1)
    for dtype in ("float32", "float64"):
        max_entropy(image, psf=psf, sigma=1, total=image.sum(), max_iter=3, dtype=dtype)


METHOD = Method(
    name="max-entropy",
    title="Maximum entropy",
    function=max_entropy,
    outputs={
        "result": Output("The positive image, in the data's units.", "image"),
        "psf": Output("The PSF that was used, if any.", "psf"),
        "history": Output("Lambda, Q and the entropy at each step of the path.", "table"),
    },
    example=_example,
    warm_up=_warm_up,
)
