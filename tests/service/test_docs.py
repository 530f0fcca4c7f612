"""The examples in the docs, run as they are written in a folder of generated files."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from app.stack.local import environment_for
from solvers import scenes

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# These install or start the service, which the tests of processes and deployments cover.
SETUP = re.compile(r"^(make|pip|docker|recon (serve|worker))\b", re.MULTILINE)
EXAMPLES = [
    pytest.param(language, code, id=f"{page.stem}-{language}")
    for page in PAGES
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", page.read_text(), re.DOTALL)
    if not SETUP.search(code)
]


@pytest.mark.parametrize(("language", "code"), EXAMPLES)
def test_an_example_runs(stack, tmp_path, language, code):
    psf = scenes.gaussian(5, 1)
    blurred, _ = scenes.photograph(scenes.leaves(40), psf, 2)
    (tmp_path / "frames").mkdir()
    for name, array in {"blurred": blurred, "frames/1": blurred, "psf": psf}.items():
        tifffile.imwrite(tmp_path / f"{name}.tif", array)
    Image.fromarray(blurred.clip(0, 255).astype("u1")).save(tmp_path / "photo.jpg")
    np.save(tmp_path / "stack.npy", np.stack([blurred] * 5))

    environment = environment_for({"url": stack.url}) | {"no_proxy": "127.0.0.1"}
    environment["PATH"] = f"{Path(sys.executable).parent}:{environment['PATH']}"
    code = code.replace("http://127.0.0.1:8000", stack.url).replace("curl ", "curl --fail ")
    command = ["sh", "-ec"] if language == "sh" else [sys.executable, "-c"]
    run = subprocess.run([*command, code], cwd=tmp_path, env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()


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
