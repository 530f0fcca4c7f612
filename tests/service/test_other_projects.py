"""`app` and `worker` are common names, so a user's project may have packages of its own by them."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

from app.stack.local import LocalStack, environment_for, free_port
from recon import mm_mg

COMMAND = Path(sys.executable).with_name("recon")
SCRIPT = """
import app, worker
import numpy as np
from tifffile import imread
from recon import Client, mm_mg

assert app.IS_THEIRS and worker.IS_THEIRS
with Client() as client:
    np.save("remote.npy", client.solve("mm-mg", "in.tif"))
np.save("local.npy", mm_mg(imread("in.tif")).result)
"""


@pytest.fixture
def project(tmp_path, image):
    for package in ("app", "worker"):
        (tmp_path / package).mkdir()
        (tmp_path / package / "__init__.py").write_text("IS_THEIRS = True\n")
    tifffile.imwrite(tmp_path / "in.tif", image)
    return tmp_path


def assert_both_results_are_right(project, image):
    expected = mm_mg(image).result
    for name in ("remote.npy", "local.npy"):
        np.testing.assert_allclose(np.load(project / name), expected, rtol=1e-4, atol=1e-4)


def test_the_client_and_the_functions_work_there(stack, project, image):
    (project / "main.py").write_text(SCRIPT)
    environment = environment_for({"url": stack.url})
    subprocess.run([sys.executable, "main.py"], cwd=project, env=environment, check=True)
    assert_both_results_are_right(project, image)


def test_the_command_serves_and_runs_there(project, image):
    port, log = free_port(), project / "serve.log"
    url = f"http://127.0.0.1:{port}"
    there = {"cwd": project, "env": environment_for({"url": url, "port": port, "concurrency": 1})}
    with (
        log.open("wb") as output,
        subprocess.Popen([COMMAND, "serve"], stdout=output, stderr=output, **there) as server,
    ):
        try:
            LocalStack(url, project / "recon-data", server, log).wait_until_ready()
            run = [COMMAND, "run", "mm-mg", "--data", "in.tif", "-o"]
            subprocess.run([*run, "remote.npy"], check=True, **there)
            subprocess.run([*run, "local.npy", "--local"], check=True, **there)
        finally:
            server.terminate()
    assert_both_results_are_right(project, image)
