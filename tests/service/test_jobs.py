"""Waiting, repeating, listing, canceling and deleting."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np


def test_a_job_is_accepted_then_awaited(api, image):
    response = api.submit(data=image)
    assert response.status_code == 202
    job = api.get(response.headers["Location"], headers={"Prefer": "respond-async, wait=60"}).json()
    assert (job["status"], job["attempts"], job["error"]) == ("succeeded", 1, None)
    assert api.post(f"/v1/jobs/{job['id']}/cancel").json() == job


def test_cancel_wakes_waiters_and_frees_the_worker(api, image):
    running = api.start_endless()
    queued = api.submit(data=image, headers={"Prefer": "wait=0.1"})
    assert (queued.status_code, queued.json()["status"]) == (202, "queued")
    assert api.get(f"/v1/jobs/{running['id']}/outputs/result.npy").status_code == 409
    # More waiters than the API has threads.
    with ThreadPoolExecutor(60) as pool:
        waiters = [pool.submit(api.poll, running, wait=60) for _ in range(60)]
        assert api.poll(running, wait=0.5)["status"] == "running"
        canceled = api.post(f"/v1/jobs/{running['id']}/cancel").json()
    assert canceled["status"] == "canceled"
    assert all(waiter.result() == canceled for waiter in waiters)
    assert api.poll(queued.json(), wait=60)["status"] == "succeeded"
    assert api.poll(running) == canceled


def test_deleting_a_running_job_leaves_nothing(api, stack, image):
    job = api.start_endless()
    assert api.delete(f"/v1/jobs/{job['id']}").status_code == 204
    # The one worker has finished with a job once it has run the next.
    api.solve(data=image)
    assert api.poll(job)["code"] == "job_not_found"
    assert not (stack.data_dir / "blobs" / job["id"]).exists()


def test_a_reference_outlives_the_job_that_it_names(api, image):
    first = api.solve(data=image)
    result = api.array(first)
    blocker = api.start_endless()
    second = api.submit(data=f"job:{first['id']}/result").json()
    assert api.submit(data=f"job:{blocker['id']}/result").json()["code"] == "invalid_reference"
    for job in (first, blocker):
        api.delete(f"/v1/jobs/{job['id']}")
    assert api.poll(second, wait=60)["status"] == "succeeded"
    np.testing.assert_array_equal(api.array(second, "inputs/data"), result)


def test_concurrent_duplicates_make_one_job(api, stack, image):
    headers = {"Idempotency-Key": "duplicates"}
    before = set((stack.data_dir / "blobs").iterdir())
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda _: api.submit(data=image, headers=headers), range(8)))
    (job_id,) = {answer.json()["id"] for answer in answers}
    assert {path.name for path in set((stack.data_dir / "blobs").iterdir()) - before} == {job_id}
    assert api.submit(data=image + 1, headers=headers).status_code == 409
    assert api.submit(data=image, params={"sigma": 1}, headers=headers).status_code == 409
    api.delete(f"/v1/jobs/{job_id}")
    assert api.submit(data=image + 1, headers=headers).status_code == 202


def test_jobs_are_listed_newest_first(api, image):
    ids = [api.solve(data=image)["id"] for _ in range(4)]
    query = {"status": "succeeded", "solver": "mm-mg", "limit": 2}
    first = api.get("/v1/jobs", params=query).json()
    second = api.get("/v1/jobs", params=query | {"cursor": first["next_cursor"]}).json()
    assert [job["id"] for job in first["jobs"] + second["jobs"]] == ids[::-1]
    assert api.get("/v1/jobs?status=&solver=&limit=&cursor=").json()["jobs"][0]["id"] == ids[-1]
