"""A data folder whose Redis has been lost, as its operator meets it."""

import contextlib
import shutil
import subprocess

import pytest

from app.stack.cluster import Cluster
from app.stack.local import environment_for, free_port, local_stack
from app.stack.serve import RECON


def recon(*words, **settings):
    environment = environment_for({"concurrency": 1, "port": free_port(), **settings})
    return subprocess.run(
        [*RECON, *words], env=environment, capture_output=True, text=True, timeout=120
    )


@pytest.fixture(scope="module")
def bereft(tmp_path_factory, connect):
    """A data folder with the arrays of one job, and without the files of Redis."""
    folder = tmp_path_factory.mktemp("bereft")
    with local_stack({"concurrency": 1, "data_dir": folder}) as stack, connect(stack.url) as api:
        jobs = [api.solve(data=b"1,2,4,8,16,32,64,32,16,8,4,2") for _ in range(2)]
        api.delete(f"/v1/jobs/{jobs[0]['id']}").raise_for_status()
        assert any(
            jobs[0]["id"] in line and "emoved" in line for line in stack.log.read_text().split("\n")
        )
    shutil.rmtree(folder / "redis")
    assert arrays(folder)
    return folder


def arrays(folder):
    return sorted(folder.rglob("*.npy"))


@pytest.mark.parametrize("part", ["api", "worker"])
def test_no_part_starts_with_another_redis(bereft, tmp_path, part, eventually):
    before = arrays(bereft)
    with contextlib.closing(Cluster(tmp_path)) as cluster:
        cluster.start("redis")
        eventually(lambda: "Ready to accept" in (tmp_path / "redis.log").read_text())
        run = recon(part, data_dir=bereft, redis_url=cluster.redis_url)
    assert run.returncode == 78
    assert "nothing has been removed" in run.stderr
    assert arrays(bereft) == before


def test_the_command_that_the_refusal_names_lets_the_service_start(bereft, connect, tmp_path):
    folder = shutil.copytree(bereft, tmp_path / "data")
    before, refusal = arrays(folder), recon("serve", data_dir=folder)
    assert refusal.returncode
    assert "Traceback" not in refusal.stderr
    program, *words = refusal.stderr.split("`")[-2].split()
    assert (program, recon(*words).returncode) == ("recon", 0)
    with local_stack({"concurrency": 1, "data_dir": folder}) as stack, connect(stack.url) as api:
        assert api.get("/v1/jobs").json()["jobs"] == []
    assert arrays(folder) == before
    assert "1 job(s)" in recon(*words, "--remove-arrays").stdout
    assert not arrays(folder)
