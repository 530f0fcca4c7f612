"""Draws the pictures of the guides, and those of faulty results. Run `make figures`."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from astropy.io import fits
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage

from solvers import deblur, max_entropy, mm_mg, scenes

DOCS = Path(__file__).parent
Panels = dict[str, Callable[[Any], object]]


def _image(array: Any, **look: Any) -> Callable[[Any], object]:
    return lambda axes: (axes.imshow(array, **{"cmap": "gray"} | look), axes.set_axis_off())


def _curves(*arrays: Any, xlabel: str) -> Callable[[Any], object]:
    return lambda axes: (axes.plot(*arrays, linewidth=0.8), axes.set_xlabel(xlabel))


def _photographs(folder: Path) -> Panels:
    before, after = (Image.open(folder / name) for name in ("card.png", "card-deblurred.png"))
    shake = tifffile.imread(folder / "shake.tif")
    return {"Before": _image(before), "After": _image(after), "The shake": _image(shake)}


def _microscopy(folder: Path) -> Panels:
    stacks = {"Before": "cell.ome.tif", "After": "cell-deblurred.ome.tif"}
    return {
        f"{name}, {view}": _image(tifffile.imread(folder / file).max(axis), aspect=aspect)
        for axis, view, aspect in ((0, "from above", 1), (1, "from the side", 0.25 / 0.08))
        for name, file in stacks.items()
    }


def _astronomy(folder: Path) -> Panels:
    look = {"norm": "log", "vmin": 130, "vmax": 4000}
    return {
        "Before": _image(fits.getdata(folder / "field.fits"), **look),
        "After": _image(fits.getdata(folder / "field-deblurred.fits"), **look),
        "The PSF": _image(fits.getdata(folder / "psf.fits")),
    }


def _spectral_cubes(folder: Path) -> Panels:
    band = np.fromfile(folder / "scene.img", "<f4").reshape(80, 96, 96)[20]
    maps = tifffile.imread(folder / "scene-unmixed.tif")
    table = np.loadtxt(folder / "found.csv", delimiter=",", skiprows=1)
    return {
        "One band": _image(band),
        **{f"Component {n}": _image(own, cmap="magma") for n, own in enumerate(maps, 1)},
        "Spectra": _curves(table[:, 0], table[:, 1:], xlabel="Wavelength (nm)"),
    }


def _eeg(folder: Path) -> Panels:
    sources = np.load(folder / "sources.npy")
    return {
        "The recording (µV)": _curves(1e6 * np.load(folder / "eeg.npy").T, xlabel="Sample"),
        "The dipoles' components (nA m)": _curves(
            1e9 * sources[sources.any(axis=1)].T, xlabel="Sample"
        ),
    }


def _follow(page: Path, folder: Path) -> None:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", page.read_text(), re.DOTALL):
        command = ["sh", "-ec"] if language == "sh" else [sys.executable, "-c"]
        subprocess.run([*command, code], cwd=folder, env=os.environ | {"PATH": path}, check=True)


def _faults() -> dict[str, Panels]:
    """For each kind of fault: the data, a result that has it, and one that does not."""
    lens, grey = scenes.gaussian(25, 2), {"vmin": 0, "vmax": 255}
    scene = scenes.leaves(184, seed=2)
    data, noisy = (scenes.photograph(scene, lens, sigma)[0] for sigma in (2, 6))
    wide = mm_mg(data, psf=scenes.gaussian(25, 2.5), refine_psf=False)
    shake = scenes.camera_shake(17, seed=3)
    shaken = scenes.photograph(scenes.leaves(176, seed=2), shake, 2)[0]
    turned = deblur(shaken, shake[::-1, ::-1], refine_psf=False)
    cells = scenes.photograph(ndimage.gaussian_filter(scenes.cells(184, seed=1), 3), lens, 8)[0]
    results = {
        "ringing": {
            "The data": data,
            "A PSF that is 25 % too wide": wide.result,
            "The right PSF": deblur(data, lens).result,
        },
        "smoothing": {
            "The data": noisy,
            "A strength of 30": deblur(noisy, lens, strength=30).result,
            "The default strength": deblur(noisy, lens).result,
        },
        "false-points": {
            "The data": cells,
            "Maximum entropy": max_entropy(cells, psf=lens).result,
            "deblur": deblur(cells, lens).result,
        },
        "wrong-psf": {
            "The data": shaken,
            "The PSF turned half round": turned.result,
            "The right PSF": deblur(shaken, shake).result,
        },
    }
    return {
        name: {title: _image(image, **grey) for title, image in images.items()}
        for name, images in results.items()
    }


def _draw(name: str, panels: Panels) -> None:
    figure = Figure((10, min(3.4, 0.6 + 10 / len(panels))), layout="constrained")
    for axes, (title, paint) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        paint(axes)
        axes.set_title(title)
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=90)


def main() -> None:
    for read in (_photographs, _microscopy, _astronomy, _spectral_cubes, _eeg):
        name = read.__name__.strip("_").replace("_", "-")
        with tempfile.TemporaryDirectory() as folder:
            _follow(DOCS / "guides" / f"{name}.md", Path(folder))
            _draw(name, read(Path(folder)))
    for name, panels in _faults().items():
        _draw(name, panels)


if __name__ == "__main__":
    main()
