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
from scipy import ndimage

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
# For each guide, whether the files that it leaves are near the truth that it saved.
PROMISES = {
    "photographs": lambda: _gain(_picture("card.png"), _picture("card-deblurred.png")) > 6,
    # The exact PSF gains 8 dB. Beads are to give 80 % of that, and the optics alone 60 %.
    "microscopy": lambda: (
        _gain(*map(tifffile.imread, ("cell.ome.tif", "cell-deblurred.ome.tif"))) > 6.4
        and _gain(*map(tifffile.imread, ("cell.ome.tif", "from-optics.ome.tif"))) > 4.8
    ),
    "astronomy": lambda: _has_the_stars_and_no_rings(),
    "spectral-cubes": lambda: (
        np.std(tifffile.imread("fractions.tif") - np.load("truth.npy")) < 0.05
        and np.corrcoef(
            tifffile.imread("scene-unmixed.tif").reshape(3, -1), np.load("truth.npy").reshape(3, -1)
        )[:3, 3:]
        .max(axis=0)
        .min()
        > 0.98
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


def _picture(name):
    with Image.open(name) as picture:
        return np.asarray(picture, float)


def _gain(data, result):
    before, after = (np.mean((own - np.load("truth.npy")) ** 2) for own in (data, result))
    return 10 * np.log10(before / after)


def _has_the_stars_and_no_rings():
    stars, sky = np.genfromtxt("stars.csv", delimiter=",", names=True), 100
    truth = ndimage.uniform_filter(np.load("truth.npy") - sky, 3) * 9
    fluxes = truth[tuple(np.rint(stars[axis]).astype(int).clip(0, len(truth) - 1) for axis in "yx")]
    errors = np.abs(fluxes / stars["flux"] - 1)
    is_level = fits.getdata("field-deblurred.fits").min() > 0.9 * sky
    return len(stars) > 50 and np.median(errors) < 0.05 and np.mean(errors < 0.5) > 0.9 and is_level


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


def test_the_benchmarks_that_the_solvers_name_are_published():
    published = set(re.findall(r"<!-- (\w+\.\w+) -->", (ROOT / "docs/benchmarks.md").read_text()))
    suites = "|".join({name.partition(".")[0] for name in published})
    source = "".join(path.read_text() for path in (ROOT / "solvers").rglob("__init__.py"))
    named = set(re.findall(rf"`((?:{suites})\.\w+)`", source))
    assert named
    assert named <= published


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
