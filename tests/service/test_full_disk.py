"""`recon serve` with its data folder on a small file system."""

import contextlib
import errno
import shutil
import tempfile

import numpy as np
import pytest

from app.cli.terminal import complain
from app.outputs.export import export
from app.stack.local import local_stack
from benchmarks.small_disk import empty, fill, small_disk
from worker.dataset import Dataset, Metadata
from worker.machine import is_full
from worker.settings import SetupError


@pytest.fixture(scope="module")
def disk():
    with contextlib.ExitStack() as mounted:
        try:
            yield mounted.enter_context(small_disk(32 << 20))
        except (SetupError, FileNotFoundError):
            pytest.skip("the tests of a full disk need Linux with user namespaces")


@pytest.fixture(scope="module")
def stack(disk):
    with local_stack({"concurrency": 1, "data_dir": disk}) as stack:
        yield stack


def test_arrays_leave_room_for_redis_so_that_jobs_can_be_deleted(api, stack, disk):
    jobs, request = [], {"data": np.ones((256, 256)), "params": {"sigma": 1}}
    while (response := api.submit(**request)).is_success:
        jobs.append(response.json())
    assert (response.status_code, response.json()["code"]) == (503, "storage_unavailable")
    assert len(jobs) > 30
    assert shutil.disk_usage(disk).free > 1 << 20
    assert all(api.delete(f"/v1/jobs/{job['id']}").is_success for job in jobs[:-1])
    assert api.poll(jobs[-1], wait=60)["status"] == "succeeded"
    assert "Redis server ended" not in stack.log.read_text()


def test_the_service_outlasts_a_disk_that_another_program_fills(
    api, stack, disk, eventually, image
):
    running, queued = api.start_endless(), api.submit(data=image).json()
    fill(disk)
    # The supervisor gives up on a command that ends five times without ever having worked.
    eventually(lambda: fill(disk) or stack.log.read_text().count("Redis server ended") > 5)
    assert api.submit(data=image).status_code == 503
    empty(disk)
    stack.wait_until_ready()
    eventually(lambda: api.post(f"/v1/jobs/{running['id']}/cancel").is_success)
    assert api.poll(running)["status"] == "canceled"
    assert api.poll(queued, wait=60)["status"] == "succeeded"


@pytest.mark.parametrize("extension", ["fits", "tif", "h5", "npy"])
def test_a_download_that_finds_no_room_says_that_storage_is_full(disk, extension):
    dataset = Dataset(np.ones((512, 512), "f4"), Metadata(axes="YX"))
    with contextlib.suppress(OSError), tempfile.TemporaryFile(dir=disk) as file:
        fill(disk)
        with pytest.raises(OSError, match="No space left") as caught:
            export(file, "result", dataset, extension)
    empty(disk)
    assert is_full(caught.value)


def test_the_command_says_so_too(capsys):
    complain(OSError(errno.ENOSPC, None))
    assert capsys.readouterr().err.strip().startswith("recon: Storage is full")
