import os
import re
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

    environment = os.environ | {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": ""}
    demo = [sys.executable, "-m", "app", "demo"]
    output = subprocess.check_output(demo, cwd=tmp_path, env=environment, text=True)

    errors = re.findall(r"before +([\d.]+)%\n.*after +([\d.]+)%", output)
    assert len(errors) == len(CATALOG) + 1
    assert all(float(after) < float(before) for before, after in errors)
    assert {path.stem for path in (tmp_path / "recon-demo").iterdir()} == {"deblur", *CATALOG}
    # The kernels were cached there, so it was the wheel's code that ran.
    assert list(site.rglob("*.nbi"))
