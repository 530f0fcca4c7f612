"""Starting, stopping and losing the service's processes."""

import contextlib
import os
import signal
import subprocess
import sys

import httpx
import numpy as np
import psutil
import pytest

from app.stack.local import local_stack
from app.stack.serve import RECON


def descendants(stack):
    return psutil.Process(stack.process.pid).children(recursive=True)


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_the_supervisor_revives_every_child(connect, eventually, image):
    with local_stack({"concurrency": 1, "lease_seconds": 1}) as stack, connect(stack.url) as api:
        running = api.start_endless()
        queued = api.submit(data=image).json()
        victims = descendants(stack)
        for victim in reversed(victims):
            victim.kill()
        eventually(lambda: not any(map(is_alive, victims)))
        stack.wait_until_ready()
        assert api.poll(queued, wait=60)["status"] == "succeeded"
        eventually(lambda: api.poll(running)["attempts"] == 2)

        family = descendants(stack)
        stack.process.send_signal(signal.SIGTERM)
        assert stack.process.wait() == 0
        assert not any(map(is_alive, family))


def test_a_restart_after_ctrl_c_keeps_the_jobs(connect, tmp_path, image):
    settings = {"concurrency": 1, "data_dir": tmp_path / ("long" * 40)}
    with local_stack(settings) as stack, connect(stack.url) as api:
        job = api.solve(data=image)
        result = api.array(job)
        family = descendants(stack)
        stack.process.send_signal(signal.SIGINT)
        assert stack.process.wait(60) == 0
        assert not any(map(is_alive, family))
        assert "Traceback" not in stack.log.read_text()
    with local_stack(settings) as stack, connect(stack.url) as api:
        assert api.poll(job) == job
        np.testing.assert_array_equal(api.array(job), result)


@pytest.mark.parametrize(
    ("words", "mention"),
    [
        (["serve", "--port", "{port}"], "--port"),
        (["serve", "--concurrency", "0"], "RECON_CONCURRENCY"),
        (["serve", "--host", "0.0.0.0"], "RECON_API_KEYS"),
        (["worker"], "RECON_REDIS_URL"),
    ],
)
def test_a_bad_start_says_what_to_change(stack, tmp_path, words, mention):
    command = [*RECON, *(word.format(port=httpx.URL(stack.url).port) for word in words)]
    environment = os.environ | {"RECON_REDIS_URL": ""}
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 1
    assert mention in run.stderr
    assert "Traceback" not in run.stderr


def test_the_processes_that_fork_never_load_numba():
    code = "import sys, app.cli, app.stack.serve, worker.processes; print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
