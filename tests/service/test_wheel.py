import os
import re
import shutil
import subprocess
import sys
import zipfile

from worker.catalog import CATALOG


def test_a_wheel_runs_the_demo_outside_the_checkout(pytestconfig, tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run([*build, pytestconfig.rootpath], check=True, capture_output=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert (site / "recon/py.typed").exists()

    # Compiling again takes a minute. Numba uses a saved kernel if its source has the same time.
    for source in site.glob("solvers/**/*.py"):
        original = pytestconfig.rootpath / source.relative_to(site)
        shutil.copystat(original, source)
        (cache := source.parent / "__pycache__").mkdir(exist_ok=True)
        for saved in original.parent.glob(f"__pycache__/{source.stem}.*.nb[ic]"):
            shutil.copy(saved, cache)

    environment = os.environ | {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": ""}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    demo = [sys.executable, "-m", "app", "demo"]
    output = subprocess.check_output(demo, cwd=tmp_path, env=environment, text=True)

    errors = re.findall(r"before +([\d.]+)%\n.*after +([\d.]+)%", output)
    assert len(errors) == len(CATALOG) + 1
    assert all(float(after) < float(before) for before, after in errors)
    assert {path.stem for path in (tmp_path / "recon-demo").iterdir()} == {"deblur", *CATALOG}
    # Its bytecode was saved there, so it was the wheel's code that ran.
    assert list(site.glob("solvers/methods/mm_mg/__pycache__/stages.*.pyc"))
