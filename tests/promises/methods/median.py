"""The example of `docs/contributing.md` in release 0.1.0, word for word. Do not update it."""

from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import ndimage

from solvers import scenes
from solvers.arrays import numeric
from solvers.declaration import Example, Method, Output, Task, validated
from solvers.imaging.arguments import Data
from solvers.progress import Callback, Monitor
from solvers.result import Result


@validated
def median(
    data: Data,
    *,
    size: Annotated[int, Field(ge=1, le=9, description="The side of the window.")] = 3,
    callback: Callback | None = None,
) -> Result:
    """Remove hot pixels."""
    image = numeric("data", data)
    Monitor(callback)
    result = ndimage.median_filter(image.astype("float32"), size)
    return Result(
        outputs={"result": result, "history": np.array([[1, np.abs(result - image).mean()]])},
        columns={"history": ("iteration", "change")},
        converged=True,
        stop_reason="done",
        iterations=1,
        chosen={},
        metrics={},
        warnings=(),
    )


def _example() -> Example:
    truth = scenes.cells(128)
    spotted = truth + 255 * (np.random.default_rng(0).random(truth.shape) < 0.02)
    return Example("Clean a spotted frame", {"data": spotted}, truth, spotted)


METHOD = Method(
    name="median",
    title="Median filter",
    function=median,
    outputs={
        "result": Output("The filtered image.", "image"),
        "history": Output("The mean change.", "table"),
    },
    tasks=[Task("despeckle", "Despeckle", "Remove hot pixels.", ("data",), _example)],
    warm_up=lambda: None,
    workspace=lambda arguments: 16 * np.size(arguments["data"]),
)
