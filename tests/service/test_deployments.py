"""Several machines' worth of processes, and the compose file's own commands."""

import contextlib
import itertools
import re
import shutil
import subprocess

import httpx
import numpy as np
import pytest
import yaml
from scipy import sparse

from app.stack.cluster import Cluster
from app.stack.local import environment_for, free_port
from app.stack.serve import RECON
from tests.app.samples import saved
from tests.service.buckets import start_s3
from worker.blobs.s3 import S3Blobs
from worker.catalog import CATALOG


def test_two_apis_and_two_workers_share_only_redis_and_a_bucket(
    tmp_path, connect, eventually, monkeypatch
):
    cluster = Cluster(
        tmp_path, storage_url="s3://bucket/recon", concurrency=1, input_roots="s3://inputs/lab"
    )
    variables = start_s3(cluster)
    with (
        contextlib.closing(cluster),
        connect(variables["AWS_ENDPOINT_URL_S3"]) as s3,
        connect(cluster.url("api-1")) as first,
        connect(cluster.url("api-2")) as second,
    ):
        cluster.start("redis", "api-1", "api-2", "worker-1", "worker-2", variables=variables)
        eventually(lambda: s3.answers("/"))
        s3.put("/bucket").raise_for_status()
        eventually(
            lambda: (
                first.answers()
                and second.answers()
                and "recon_workers 2" in first.get("/metrics").text
            )
        )

        examples = {name: method.example() for name, method in CATALOG.items()}
        jobs = [
            first.submit(n, **e.inputs, params=dict(e.params)).json() for n, e in examples.items()
        ]
        for job, example in zip(jobs, examples.values(), strict=True):
            assert second.poll(job, wait=60)["status"] == "succeeded"
            assert np.linalg.norm(second.array(job) - example.truth) < np.linalg.norm(
                example.before - example.truth
            )
        assert all("succeeded" in (tmp_path / f"worker-{n}.log").read_text() for n in "12")

        matrix = saved(sparse.save_npz, sparse.eye_array(4, format="csr"))
        jobs.append(first.solve("focuss", data=np.ones(4), operator=matrix))
        jobs.append(
            second.solve("focuss", data=np.ones(4), operator=f"job:{jobs[-1]['id']}/operator")
        )
        stack = np.random.default_rng(0).normal(size=(40, 128, 128))
        s3.put("/inputs").raise_for_status()
        for key in ("lab/stack.npy", "lab-2/stack.npy"):
            s3.put(f"/inputs/{key}", content=saved(np.save, stack)).raise_for_status()
        for key in ("lab-2/stack.npy", "lab/../lab-2/stack.npy", "lab/absent.npy"):
            assert first.submit(data=f"s3://inputs/{key}").json()["code"] == "invalid_reference"
        request = {
            "inputs": {"data": "s3://inputs/lab/stack.npy"},
            "params": {"weight": 1, "delta": 1},
        }
        jobs.append(first.post("/v1/solvers/mm-mg/jobs?tile=64", json=request).json())
        assert second.poll(jobs[-1], wait=60)["parts"] == {"total": 4, "done": 4}
        whole = CATALOG["mm-mg"].function(stack, weight=1, delta=1).result
        np.testing.assert_allclose(second.array(jobs[-1]), whole, atol=0.05)
        assert second.get(f"/v1/jobs/{jobs[-1]['id']}/preview.png").is_success

        assert "<Key>" in s3.get("/bucket").text
        for job, api in zip(jobs, itertools.cycle([first, second])):
            api.delete(f"/v1/jobs/{job['id']}")
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setattr("worker.blobs.s3.LARGEST_COPY", 1000)
        blobs, large = S3Blobs("s3://bucket/copies"), np.arange(2_000_000.0)
        blobs.write("a/first.npy", large)
        blobs.copy("a/first.npy", "a/second.npy")
        np.testing.assert_array_equal(blobs.read("a/second.npy"), large)
        assert "uploadId" in (tmp_path / "s3.log").read_text().partition("second.npy")[2]
        blobs.delete("a")
        assert re.findall("<Key>(.*?)</Key>", s3.get("/bucket").text) == ["recon/pairing.txt"]
        assert not list(tmp_path.rglob("*.npy"))


@pytest.mark.skipif(not shutil.which("redis-server"), reason="the compose test needs redis-server")
def test_the_compose_file_s_commands_and_health_checks(
    pytestconfig, tmp_path, connect, eventually, image
):
    services = yaml.safe_load((pytestconfig.rootpath / "docker-compose.yml").read_text())[
        "services"
    ]
    assert "ports" not in services["redis"]
    assert services["api"]["ports"] == ["127.0.0.1:8000:8000"]
    worker = services["worker"]
    assert worker["deploy"]["replicas"] == worker["environment"]["RECON_WORKERS_PER_HOST"]
    cluster, redis_port = Cluster(tmp_path), str(free_port())
    # What the containers' network and volume would provide.
    stand_ins = {
        "redis:6379": f"127.0.0.1:{redis_port}",
        "/data": str(tmp_path),
        "0.0.0.0": "127.0.0.1",
    }

    def local(text):
        text = re.sub(r"\$\{\w+:-(.*)\}", r"\1", text)
        return re.sub("|".join(map(re.escape, stand_ins)), lambda match: stand_ins[match[0]], text)

    def command(words):
        own = {"recon": RECON, "redis-cli": ["redis-cli", "-p", redis_port]}.get(
            words[0], words[:1]
        )
        port = ["--port", redis_port, "--bind", "127.0.0.1"] * (words[0] == "redis-server")
        return [*own, *map(local, words[1:]), *port]

    def environment(service):
        stated = {name: local(value) for name, value in service.get("environment", {}).items()}
        return environment_for({"port": httpx.URL(cluster.url()).port, "concurrency": 1}) | stated

    def is_healthy(service):
        check = command(service["healthcheck"]["test"][1:])
        return subprocess.run(check, env=environment(service), capture_output=True).returncode == 0

    with contextlib.closing(cluster), connect(cluster.url()) as api:
        cluster.run("redis", command(services["redis"]["command"]), environment(services["redis"]))
        eventually(lambda: is_healthy(services["redis"]))
        assert not is_healthy(services["worker"])
        for name in ("api", "worker"):
            cluster.run(name, command(services[name]["command"]), environment(services[name]))
        cluster.wait_until_ready()
        assert is_healthy(services["api"])
        assert is_healthy(services["worker"])
        assert (tmp_path / "blobs" / api.solve(data=image)["id"]).exists()
