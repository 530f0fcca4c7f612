"""The service opens a data folder that any release wrote, and finishes the jobs left in it."""

import json
import shutil
from datetime import datetime

import httpx
import numpy as np
import pytest

from app.stack.local import local_stack
from solvers.declaration.recipes import Recipe
from tests.promises.comparison import changed_values
from tests.promises.served import describe_files, download_array, submit


@pytest.fixture(scope="module")
def served(release):
    """What the release served just before it stopped."""
    return json.loads((release / "jobs.json").read_text())


@pytest.fixture(scope="module")
def api(release, tmp_path_factory):
    folder = shutil.copytree(release / "data", tmp_path_factory.mktemp("release") / "data")
    with (
        local_stack({"data_dir": folder, "concurrency": 1}) as stack,
        httpx.Client(base_url=stack.url, trust_env=False, timeout=90) as api,
    ):
        yield api


def test_every_job_is_listed_in_its_order(api, served):
    ids = [job["record"]["id"] for job in served["jobs"].values()]
    assert [job["id"] for job in api.get("/v1/jobs").json()["jobs"]] == ids[::-1]
    canceled = api.get("/v1/jobs", params={"status": "canceled", "solver": "mm-mg"}).json()["jobs"]
    assert [job["id"] for job in canceled] == [served["jobs"]["canceled"]["record"]["id"]]


def test_an_ended_job_has_its_record(api, served):
    for name in served["jobs"].keys() - served["same result"].keys():
        record = served["jobs"][name]["record"]
        assert not changed_values(record, api.get(f"/v1/jobs/{record['id']}").json(), (name,))
        # The service removes a job that has expired, which would end these tests.
        assert datetime.fromisoformat(record["expires_at"]).year > 2100


def test_every_array_has_its_values_and_metadata(api, served):
    for name, job in served["jobs"].items():
        assert not changed_values(job["files"], describe_files(api, job["record"]), (name,))


def test_an_idempotency_key_still_finds_its_job(api, served, release):
    keyed, uploads = served["keyed"], release / "uploads"
    request, headers = keyed["request"], {"Idempotency-Key": keyed["key"]}
    repeat = submit(api, uploads, request, headers=headers).raise_for_status()
    assert repeat.json()["id"] == served["jobs"][keyed["job"]]["record"]["id"]
    other = submit(api, uploads, request | {"params": {}}, headers=headers)
    assert other.json()["code"] == "idempotency_conflict"


def test_the_queue_finishes(api, served):
    for status in served["same result"]:
        finishes(api, served, status)


def finishes(api, served, status):
    before = served["jobs"][status]["record"]
    job = api.get(f"/v1/jobs/{before['id']}", headers={"Prefer": "wait=60"}).json()
    assert job["status"] == "succeeded", job
    assert job["attempts"] == before["attempts"] + 1
    fixed = {key: before[key] for key in ("solver", "created_at", "params", "inputs")}
    assert not changed_values(fixed, job)

    twin = served["jobs"][served["same result"][status]]["record"]
    assert job["outputs"]["result"].get("voxel_size") == twin["outputs"]["result"].get("voxel_size")
    result, expected = (download_array(api, record, "outputs/result") for record in (job, twin))
    np.testing.assert_allclose(result, expected, rtol=0, atol=1e-4 * expected.max())


def test_every_job_comes_once_in_the_feed_of_endings(api, served):
    ids = [job["record"]["id"] for job in served["jobs"].values()]
    for job_id in ids:
        api.get(f"/v1/jobs/{job_id}", headers={"Prefer": "wait=60"})
    feed = api.get("/v1/jobs", params={"ended_after": "0"}).json()["jobs"]
    assert sorted(job["id"] for job in feed if job["id"] in ids) == sorted(ids)


def test_every_job_that_succeeded_gives_a_recipe(api, served):
    for name, job in served["jobs"].items():
        if job["record"]["status"] == "succeeded":
            recipe = api.get(f"/v1/jobs/{job['record']['id']}/recipe").json()
            assert Recipe.read(recipe).params, name
