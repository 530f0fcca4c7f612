from concurrent.futures import ThreadPoolExecutor

import pytest

from worker.job import Order, Outcome, Progress, Status, new_id
from worker.queue import QUEUE, JobQueue
from worker.reaper import Reaper
from worker.settings import Settings
from worker.store import JobStore, connect

ORDER = Order(params={"weight": 0.1 + 0.2, "bounds": [0, None], "shape": []}, inputs={})
LONG, OVER = 600, -1


@pytest.fixture
def client(redis_url):
    with connect(redis_url) as client:
        client.flushall()
        yield client


@pytest.fixture
def store(client):
    return JobStore(client)


@pytest.fixture
def job(store):
    return store.create(new_id(), "one", ORDER)


def test_a_record_keeps_its_order_exactly(store, job):
    assert store.get(job.id) == job
    assert (job.order, job.status, job.attempts) == (ORDER, Status.QUEUED, 0)


def test_one_of_many_claims_wins(store, job):
    with ThreadPoolExecutor(8) as pool:
        claims = list(pool.map(lambda _: store.claim(job.id, new_id(), LONG), range(16)))
    assert sum(claim is not None for claim in claims) == 1
    assert store.get(job.id).attempts == 1


def test_a_worker_that_lost_its_lease_cannot_touch_the_job(store, job):
    store.claim(job.id, "late", OVER)
    assert store.expire_leases(3) == [job.id]
    assert store.claim(job.id, "current", LONG).attempts == 2
    assert not store.renew(job.id, "late", LONG, Progress())
    assert not store.finish(job.id, "late", Outcome.failure("late", ""), Progress())
    assert store.finish(job.id, "current", Outcome(), Progress())
    assert store.get(job.id).status is Status.SUCCEEDED


def test_renewing_keeps_the_job_and_shows_progress(store, job):
    store.claim(job.id, "token", OVER)
    assert store.renew(job.id, "token", LONG, Progress(iteration=7))
    assert store.expire_leases(3) == []
    assert store.get(job.id).progress.iteration == 7


def test_a_job_fails_when_its_attempts_are_used_up(store, job):
    for _ in range(2):
        store.claim(job.id, new_id(), OVER)
        store.expire_leases(2)
    failed = store.get(job.id)
    assert (failed.status, failed.outcome.error.code) == (Status.FAILED, "worker_lost")


@pytest.mark.parametrize("ending", ["cancel", "finish"])
def test_an_ended_job_never_changes(store, job, ending):
    store.claim(job.id, "token", OVER)
    if ending == "cancel":
        store.cancel(job.id)
    else:
        store.finish(job.id, "token", Outcome(), Progress())
    ended = store.get(job.id)
    store.cancel(job.id)
    store.claim(job.id, "other", LONG)
    store.renew(job.id, "token", LONG, Progress(iteration=1))
    store.expire_leases(1)
    repeated = store.finish(job.id, "token", Outcome.failure("again", ""), Progress())
    assert repeated == (ending == "finish")
    assert ended.status.ended
    assert store.get(job.id) == ended


def test_deleting_a_running_job_leaves_no_key(client, store):
    job = store.create(new_id(), "one", ORDER, "key")
    store.claim(job.id, "token", LONG)
    assert store.delete(job.id)
    assert not store.renew(job.id, "token", LONG, Progress())
    assert store.cancel(job.id) is None
    assert client.keys() == ["recon:sequence"]


def test_pages_are_filtered_and_survive_deletion(store):
    ids = [store.create(new_id(), solver, ORDER).id for solver in ["a", "b"] * 4]
    store.cancel(ids[2])
    first, cursor = store.page(solver="a", status=Status.QUEUED, limit=2)
    store.delete(ids[4])
    second, end = store.page(solver="a", status=Status.QUEUED, limit=2, before=cursor)
    assert [job.id for job in first + second] == [ids[6], ids[4], ids[0]]
    assert end is None


def test_the_reaper_sends_a_lost_message_once(redis_url, client, store, job):
    queue = JobQueue(redis_url, client)
    reaper = Reaper(store, queue, Settings())
    lengths = []
    for _ in range(4):
        reaper.sweep()
        lengths.append(client.llen(QUEUE))
    queue.close()
    assert lengths == [0, 1, 1, 1]
