"""Processes that die, freeze or run out of room in the middle of a job."""

import contextlib
import json
import signal
import socket
import sys

import httpx
import numpy as np
import psutil
import pytest

from app.stack.cluster import Cluster
from solvers import mm_mg, scenes

PARTS = ("redis", "api", "worker")
DATA = scenes.leaves(192) + np.random.default_rng(0).normal(0, 9, (192, 192))
# About a second of work, whose result depends on every iteration.
SLOW = {"weight": 1e3, "delta": 1e-6, "tol": 0, "max_iter": 2500, "dtype": "float64"}

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")


@pytest.fixture(scope="module")
def running_cluster(tmp_path_factory):
    settings = {"lease_seconds": 1, "concurrency": 1, "drain_seconds": 0.2, "max_attempts": 2}
    settings |= {"storage_patience_seconds": 2}
    with contextlib.closing(Cluster(tmp_path_factory.mktemp("cluster"), **settings)) as cluster:
        yield cluster


@pytest.fixture
def cluster(running_cluster):
    running_cluster.start(*(part for part in PARTS if part not in running_cluster.processes))
    running_cluster.wait_until_ready()
    return running_cluster


@pytest.fixture
def api(cluster, connect):
    with connect(cluster.url()) as api:
        yield api


@pytest.fixture(scope="module")
def undisturbed():
    return mm_mg(DATA, **SLOW).result


def child(cluster):
    """Under `spawn`, a worker has a further child, which only tracks semaphores."""
    children = psutil.Process(cluster.processes["worker"].pid).children()
    return next(each for each in children if "_tracker import" not in " ".join(each.cmdline()))


def start_slow(api, eventually):
    job = api.submit(data=DATA, params=SLOW).json()
    eventually(lambda: api.poll(job)["progress"]["iteration"])
    return job


def successes(api):
    lines = api.get("/metrics").text.splitlines()
    return sum(float(line.split()[-1]) for line in lines if 'outcome="succeeded"' in line)


def files(cluster):
    return set((cluster.folder / "blobs").rglob("*"))


@pytest.mark.parametrize(
    "victims", [["child"], ["worker"], ["api"], ["redis"], list(PARTS)], ids="+".join
)
def test_after_a_kill_each_job_ends_once_with_the_undisturbed_result(
    cluster, api, eventually, undisturbed, victims
):
    before, query = successes(api), {"ended_after": "now"}
    query["ended_after"] = api.get("/v1/jobs", params=query).json()["next_cursor"]
    jobs = [start_slow(api, eventually), api.submit(data=DATA, params=SLOW).json()]
    if victims == ["child"]:
        child(cluster).kill()
    else:
        cluster.kill(*victims)
        cluster.start(*victims)
    cluster.wait_until_ready()
    for job in jobs:
        assert api.poll(job, wait=60)["status"] == "succeeded"
        np.testing.assert_array_equal(api.array(job), undisturbed)
    assert successes(api) == before + 2
    feed = api.get("/v1/jobs", params=query).json()["jobs"]
    assert sorted(job["id"] for job in feed) == sorted(job["id"] for job in jobs)


def test_a_frozen_worker_cannot_overwrite_its_successor(cluster, api, eventually, undisturbed):
    job = start_slow(api, eventually)
    cluster.signal("worker", signal.SIGSTOP)
    cluster.start("worker-2")
    ended = api.poll(job, wait=60)
    assert (ended["status"], ended["attempts"]) == ("succeeded", 2)
    kept = files(cluster)
    cluster.kill("worker-2")
    cluster.signal("worker", signal.SIGCONT)
    eventually(lambda: f"{job['id']} has ended" in (cluster.folder / "worker.log").read_text())
    assert (api.poll(job), files(cluster)) == (ended, kept)
    np.testing.assert_array_equal(api.array(job), undisturbed)


def test_a_job_that_keeps_killing_its_process_fails_with_the_signal(
    cluster, api, eventually, image
):
    cluster.kill("worker")
    # So long a lease that only the worker's parent can have told.
    cluster.start("worker", lease_seconds=600)
    job = api.start_endless()
    for attempt in (1, 2):
        eventually(
            lambda n=attempt: (j := api.poll(job))["attempts"] == n and j["progress"]["iteration"]
        )
        child(cluster).kill()
    error = api.poll(job, wait=60)["error"]
    assert error["code"] == "worker_lost"
    assert "SIGKILL" in error["message"]
    api.solve(data=image)
    cluster.kill("worker")


@linux_only
def test_a_job_that_runs_out_of_memory_fails_and_the_next_runs(cluster, api, image):
    api.solve(data=image)
    process = child(cluster)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 300_000_000, -1))
    job = api.submit(data=np.zeros((4000, 4000), "uint8"), params={"dtype": "float64"}).json()
    assert api.poll(job, wait=60)["error"]["code"] == "out_of_memory"
    api.solve(data=image)
    process.rlimit(psutil.RLIMIT_AS, (-1, -1))


def test_a_job_outlasts_lease_and_visibility_timeout_and_runs_once_to_its_limit(api, cluster):
    data = np.random.default_rng(0).normal(size=(512, 512))
    body = {"inputs": {"data": data.tolist()}, "params": SLOW | {"max_iter": 10**6}}
    response = api.post(
        "/v1/solvers/mm-mg/jobs?time_limit=3.5", json=body, headers={"Prefer": "wait=60"}
    )
    job = response.json()
    assert (job["attempts"], job["error"]["code"]) == (1, "time_limit")
    events = [
        json.loads(line)
        for line in (cluster.folder / "worker.log").read_text().splitlines()
        if job["id"] in line
    ]
    assert (
        sum("starts" in event["message"] for event in events if event["job_id"] == job["id"]) == 1
    )


def test_a_stopping_worker_hands_its_job_back_at_no_cost(cluster, api, eventually):
    job = api.start_endless()
    for attempt in (1, 2):
        eventually(lambda n=attempt: api.poll(job)["attempts"] == n)
        cluster.processes["worker"].terminate()
        assert cluster.processes.pop("worker").wait() == 0
        assert api.poll(job)["status"] == "queued"
        cluster.start("worker")
    api.delete(f"/v1/jobs/{job['id']}")


def test_without_redis_a_submission_is_told_to_come_back(cluster, api, image):
    before = files(cluster)
    cluster.kill("redis")
    response = api.submit(data=image)
    assert (response.status_code, response.json()["code"]) == (503, "redis_unavailable")
    assert (response.headers["Retry-After"], files(cluster)) == ("2", before)


def test_an_upload_that_breaks_off_leaves_nothing(cluster, api, eventually):
    before, jobs, url = files(cluster), api.get("/v1/jobs").json(), httpx.URL(cluster.url())
    process = psutil.Process(cluster.processes["api"].pid)
    descriptors = process.num_fds()
    with socket.create_connection((url.host, url.port)) as connection:
        connection.sendall(
            b"POST /v1/solvers/mm-mg/jobs HTTP/1.1\r\nHost: localhost\r\n"
            b"Content-Length: 9000000\r\n"
            b"Content-Type: multipart/form-data; boundary=b\r\n\r\n--b\r\n"
            b'Content-Disposition: form-data; name="data"; filename="a"\r\n\r\n' + bytes(4_000_000)
        )
        eventually(lambda: process.num_fds() >= descriptors + 2)
    eventually(lambda: process.num_fds() <= descriptors)
    assert (files(cluster), api.get("/v1/jobs").json()) == (before, jobs)


@linux_only
def test_a_disk_that_fills_leaves_nothing_partial(cluster, api, image):
    """A limit on the size of files makes a write fail half way, as a full disk does."""
    before, processes = (
        files(cluster),
        [psutil.Process(cluster.processes["api"].pid), child(cluster)],
    )
    for process in processes:
        process.rlimit(psutil.RLIMIT_FSIZE, (400_000, -1))
    refusal = api.submit(psf=np.ones((1, 1)), data=np.ones((300, 300)))
    assert (refusal.status_code, refusal.headers["Retry-After"], files(cluster)) == (
        503,
        "2",
        before,
    )

    job = api.submit(data=np.ones((500, 500), "uint8"), params={"sigma": 1}).json()
    assert api.poll(job, wait=60)["error"]["code"] == "storage_error"
    assert {path.name for path in files(cluster) - before} == {job["id"], "inputs", "data.npy"}
    for process in processes:
        process.rlimit(psutil.RLIMIT_FSIZE, (-1, -1))
    api.solve(data=image)


@linux_only
def test_a_result_waits_for_a_full_disk_to_have_room(cluster, api, eventually):
    child(cluster).rlimit(psutil.RLIMIT_FSIZE, (400_000, -1))
    job = api.submit(data=np.ones((500, 500), "uint8"), params={"sigma": 1}).json()
    eventually(lambda: api.poll(job)["progress"]["stage"] == "waiting for storage")
    child(cluster).rlimit(psutil.RLIMIT_FSIZE, (-1, -1))
    ended = api.poll(job, wait=60)
    assert (ended["status"], ended["attempts"]) == ("succeeded", 1)
