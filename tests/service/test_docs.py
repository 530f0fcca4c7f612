"""The examples in the docs, run as they are written in a folder of generated files."""

import re
import runpy
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from app.stack.local import environment_for
from solvers import scenes

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"```(sh|python)\n(.*?)```", re.DOTALL)
# These install or start the service, which the tests of processes and deployments cover.
SETUP = re.compile(r"^(make|pip|docker|recon (serve|worker))\b", re.MULTILINE)
EXAMPLES = [
    pytest.param(language, code, id=f"{page.stem}-{language}")
    for page in PAGES
    for language, code in BLOCK.findall(page.read_text())
    if not SETUP.search(code) and page.parent.name != "guides"
]
# For each guide, whether the files that it leaves show what it says.
PROMISES = {
    "photographs": lambda: (
        _edges(Image.open("card-deblurred.png")) > 1.5 * _edges(Image.open("card.png"))
    ),
    "microscopy": lambda: (
        _error("cell-deblurred.ome.tif") < _error("cell.ome.tif") / 2.5
        and _error("from-optics.ome.tif") < _error("cell.ome.tif") / 1.7
    ),
    "astronomy": lambda: (
        fits.getdata("field-deblurred.fits").max() > 3 * fits.getdata("field.fits").max()
    ),
    "spectral-cubes": lambda: (
        tifffile.imread("scene-unmixed.tif").shape
        == tifffile.imread("fractions.tif").shape
        == (3, 96, 96)
    ),
    "pipelines": lambda: (
        sorted(_members("P8.zip"))
        == sorted(path.name for path in Path("restored").iterdir())
        == [f"C0{well}-deblurred.tif" for well in range(1, 7)]
    ),
    "eeg": lambda: (
        np.flatnonzero(np.load("sources.npy").reshape(-1, 120).any(axis=1)).tolist() == [40, 171]
    ),
}


def _edges(picture):
    with picture:
        return np.quantile(np.abs(np.diff(np.asarray(picture, float), axis=0)), 0.999)


def _error(name):
    return np.std(tifffile.imread(name) - np.load("truth.npy"))


def _members(name):
    with zipfile.ZipFile(name) as archive:
        return archive.namelist()


def _run(language, code, stack, folder):
    environment = environment_for({"url": stack.url}) | {"no_proxy": "127.0.0.1"}
    environment["PATH"] = f"{Path(sys.executable).parent}:{environment['PATH']}"
    code = code.replace("http://127.0.0.1:8000", stack.url).replace("curl ", "curl --fail ")
    command = ["sh", "-ec"] if language == "sh" else [sys.executable, "-c"]
    run = subprocess.run([*command, code], cwd=folder, env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()


@pytest.mark.parametrize(
    "page", sorted((ROOT / "docs/guides").glob("*.md")), ids=lambda page: page.stem
)
def test_a_guide_can_be_followed(stack, tmp_path, monkeypatch, page):
    for language, code in BLOCK.findall(page.read_text()):
        if not SETUP.search(code):
            _run(language, code, stack, tmp_path)
    monkeypatch.chdir(tmp_path)
    assert PROMISES[page.stem]()


@pytest.mark.parametrize(("language", "code"), EXAMPLES)
def test_an_example_runs(stack, tmp_path, language, code):
    psf = scenes.gaussian(5, 1)
    blurred, _ = scenes.photograph(scenes.leaves(40), psf, 2)
    (tmp_path / "frames").mkdir()
    for name, array in {"blurred": blurred, "frames/1": blurred, "psf": psf}.items():
        tifffile.imwrite(tmp_path / f"{name}.tif", array)
    Image.fromarray(blurred.clip(0, 255).astype("u1")).save(tmp_path / "photo.jpg")
    np.save(tmp_path / "stack.npy", np.stack([blurred] * 5))
    _run(language, code, stack, tmp_path)


def test_the_generated_pages_are_current():
    for path, text in runpy.run_path(str(ROOT / "docs/generate.py"))["pages"]().items():
        assert path.read_text() == text, "Run `make docs`."


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
