"""Who may call, how much they may ask for, and for how long it is kept."""

import socket
from datetime import datetime

import httpx
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from app.stack.local import local_stack
from worker.catalog import CATALOG


@pytest.fixture(scope="module")
def guarded():
    settings = {
        "api_keys": "ada:one,bo:two",
        "concurrency": 2,
        "memory_bytes": "100MB",
        "max_queued_jobs": 2,
    }
    with local_stack(settings) as stack:
        yield stack


@pytest.fixture
def ada(guarded, connect):
    with connect(guarded.url, "one") as api:
        yield api


@pytest.mark.parametrize("key", [None, "wrong", "ada:one"])
def test_only_health_and_pages_are_open_without_a_key(guarded, connect, key):
    with connect(guarded.url, key) as api:
        for path in ("/v1/jobs", "/v1/solvers", "/metrics"):
            response = api.get(path)
            assert (response.status_code, response.headers["WWW-Authenticate"]) == (401, "Bearer")
        assert all(api.answers(path) for path in ("/healthz", "/readyz", "/docs", "/openapi.json"))


def test_the_key_is_checked_before_the_body_is_sent(guarded):
    url = httpx.URL(guarded.url)
    with socket.create_connection((url.host, url.port), timeout=60) as connection:
        connection.sendall(
            b"POST /v1/solvers/mm-mg/jobs HTTP/1.1\r\nHost: x\r\nContent-Length: 999999\r\n\r\n"
        )
        assert b" 401 " in connection.recv(100)


def test_another_key_s_jobs_do_not_exist(guarded, connect, ada, image):
    headers = {"Idempotency-Key": "same", "Prefer": "wait=60"}
    job = ada.submit(data=image, headers=headers).json()
    path = f"/v1/jobs/{job['id']}"
    with connect(guarded.url, "two") as bo:
        answers = [
            bo.get(path + end)
            for end in ("", "/preview.png", "/inputs/data.npy", "/outputs/result.npy")
        ]
        assert {r.status_code for r in [*answers, bo.post(f"{path}/cancel"), bo.delete(path)]} == {
            404
        }
        assert bo.get("/v1/jobs").json()["jobs"] == []
        assert "no job" in bo.submit(data=f"job:{job['id']}/data").json()["detail"]
        assert ada.poll(job) == job
        assert bo.submit(data=image + 1, headers=headers).status_code == 201
    assert "one" not in guarded.log.read_text().split()


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "rebound.example"}, 403),
        ({"Origin": "https://other.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "image"}, 403),
        ({"Host": "localhost:9", "Origin": "http://localhost:9"}, 200),
        ({"Host": "[::1]:9"}, 200),
    ],
)
def test_with_no_keys_other_sites_are_refused(api, headers, status):
    assert api.get("/v1/jobs", headers=headers).status_code == status


@pytest.mark.parametrize("solver", CATALOG)
def test_a_job_that_can_neither_fit_nor_be_split_is_refused_with_the_estimate_and_the_limit(
    ada, solver
):
    large, periodic = np.ones((2500, 2500), "uint8"), {"boundary": "periodic"}
    inputs = {
        "gmrf-admm": {"data": large[None], "basis": np.ones((1, 1)), "params": periodic},
        "mocod": {"signals": np.ones((64, 100_000), "uint8")},
        "focuss": {"data": large[0], "operator": large},
    }.get(solver, {"data": large, "params": periodic})
    problem = ada.submit(solver, **inputs).json()
    assert (problem["status"], problem["code"]) == (422, "job_too_large")
    assert "MB of memory, and the limit is 100 MB" in problem["detail"]


def test_jobs_wait_for_memory_and_a_full_queue_says_when_to_come_back(ada, eventually):
    first = ada.start_endless()
    large = {"data": np.ones((1000, 1000), "uint8"), "params": {"sigma": 1}}
    waiting = [ada.submit(**large).json() for _ in range(2)]
    assert first["memory_bytes"] + waiting[0]["memory_bytes"] > 100e6
    assert ada.poll(waiting[0], wait=1)["status"] == "queued"
    refusal = ada.submit(**large)
    assert (refusal.status_code, refusal.headers["Retry-After"]) == (429, "5")

    families = text_string_to_metric_families(ada.get("/metrics").text)
    gauges = {family.name: family.samples[0].value for family in families}
    assert [gauges[f"recon_{name}"] for name in ("queue_depth", "jobs_running", "workers")] == [
        2,
        1,
        2,
    ]
    assert gauges["recon_queue_age_seconds"] > 1
    ada.post(f"/v1/jobs/{first['id']}/cancel")
    assert [ada.poll(job, wait=60)["status"] for job in waiting] == ["succeeded"] * 2


def test_an_ended_job_expires_with_its_arrays(connect, eventually, image):
    # On a shared stack, so short a retention would take jobs that other tests have yet to read.
    settings = {"concurrency": 1, "retention_hours": 3 / 3600}
    with local_stack(settings) as stack, connect(stack.url) as api:
        job = api.solve(data=image)
        finished, expires = (
            datetime.fromisoformat(job[name]) for name in ("finished_at", "expires_at")
        )
        assert (expires - finished).total_seconds() == pytest.approx(3)
        eventually(lambda: not (stack.data_dir / "blobs" / job["id"]).exists())
        assert api.poll(job)["code"] == "job_not_found"
