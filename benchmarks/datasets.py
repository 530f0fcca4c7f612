"""Public data that some benchmarks use. docs/benchmarks.md says where each set comes from."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from solvers.result import Array


class MissingData(Exception):
    """A benchmark needs a file that the data folder lacks."""


@dataclass(frozen=True)
class Datasets:
    """The folder given as `--data`, if any."""

    folder: Path | None

    def path(self, name: str) -> Path:
        if self.folder is None or not (self.folder / name).exists():
            raise MissingData(name)
        return self.folder / name

    def picture(self, name: str) -> Array:
        with Image.open(self.path(name)) as image:
            return np.asarray(image, float)

    def stack(self, name: str) -> Array:
        return np.asarray(tifffile.imread(self.path(name)), float)

    def set12(self) -> list[Array]:
        return [self.picture(f"set12/{number:02}.png") for number in range(1, 13)]

    def levin_kernels(self) -> list[Array]:
        with np.load(self.path("kernels/derived_levin09.npz")) as kernels:
            return [kernels[f"k{number}"] for number in range(1, 9)]
