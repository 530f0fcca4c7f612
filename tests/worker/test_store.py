import contextlib
import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from prometheus_client import generate_latest

from app.jobs.metrics import Metrics
from app.stack.embedded_redis import embedded_redis
from app.stack.supervisor import stop_together
from worker.blobs import LocalBlobs
from worker.dataset import Metadata
from worker.job import Lane, Order, Outcome, Progress, Status, StoredArray, new_id, part_id
from worker.pairing import MARKER
from worker.queue import QUEUE, JobQueue, create_celery
from worker.reaper import Reaper
from worker.redis_link import connect
from worker.settings import Settings
from worker.store import JobStore

ORDER = Order(params={"weight": 0.1 + 0.2, "bounds": [0, None], "shape": []}, inputs={})
LONG, OVER = 600, -1
SCHEDULES = ("queued", "offered", "leases", "expiry")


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
    return store.create(new_id(), "one", ORDER, Settings())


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
    job = store.create(new_id(), "one", ORDER, Settings(), "", "key")
    store.claim(job.id, "token", LONG)
    assert store.delete(job.id)
    assert not store.renew(job.id, "token", LONG, Progress())
    assert store.cancel(job.id) is None
    assert set(client.keys()) == {"recon:sequence", "recon:reached"}


def test_pages_are_filtered_and_survive_deletion(store):
    ids = [store.create(new_id(), solver, ORDER, Settings()).id for solver in ["a", "b"] * 4]
    store.cancel(ids[2])
    first, cursor = store.page("", solver="a", status=Status.QUEUED, limit=2)
    first = list(first)
    store.delete(ids[4])
    second, end = store.page("", solver="a", status=Status.QUEUED, limit=2, before=cursor)
    assert [job.id for job in (*first, *second)] == [ids[6], ids[4], ids[0]]
    assert end is None


def test_handing_back_costs_no_attempt_but_losing_does(store, job):
    lost = Outcome.failure("lost", "")
    for token in "abc":
        store.claim(job.id, token, LONG)
        assert store.hand_back(job.id, token)
    store.claim(job.id, "d", LONG)
    assert not store.abandon(job.id, "c", 2, lost)
    assert store.abandon(job.id, "d", 2, lost)
    store.claim(job.id, "e", LONG)
    assert not store.abandon(job.id, "e", 2, lost)
    assert store.get(job.id).outcome == lost


def test_a_request_that_is_repeated_after_a_lost_answer_does_no_harm(store, job):
    assert store.create(job.id, "one", ORDER, Settings()) == job
    assert store.claim(job.id, "token", LONG) == store.claim(job.id, "token", LONG)
    assert store.get(job.id).attempts == 1


def test_a_message_is_known_to_be_lost_once_a_much_later_one_has_arrived(client, store, job):
    client.zincrby("recon:offered", -60, job.id)
    later = store.create(new_id(), "one", ORDER, Settings())
    assert store.unsent(1, queue_is_empty=False) == []
    store.claim(later.id, "token", LONG)
    assert [store.unsent(1, queue_is_empty=False) for _ in range(2)] == [[job.id], []]


@pytest.fixture
def reaper(redis_url, client, store, tmp_path):
    settings = Settings(redis_url=redis_url)
    with contextlib.closing(JobQueue(settings, client)) as queue:
        yield Reaper(queue, LocalBlobs(tmp_path), settings)


def test_the_reaper_sends_a_lost_message_once(client, reaper, job):
    client.zincrby("recon:offered", -60, job.id)
    lengths = []
    for _ in range(4):
        reaper.rescue()
        lengths.append(client.llen(QUEUE))
    assert lengths == [0, 1, 1, 1]


def test_the_reaper_removes_only_old_arrays_that_no_record_names(store, reaper, job, tmp_path):
    store.pair(name := new_id(), [])
    LocalBlobs(tmp_path).put(MARKER, name.encode())
    kept = [f"{job.id}/winner", f"{new_id()}/inputs", "somebody/elses"]
    doomed = [f"{job.id}/loser", f"{new_id()}/inputs"]
    for folder in kept + doomed:
        LocalBlobs(tmp_path).write(f"{folder}/a.npy", np.ones(1))
        for path in (tmp_path / folder, tmp_path / folder / "a.npy"):
            os.utime(path, (time.time() - 7200 * (folder != kept[1]),) * 2)
    result = StoredArray(key=f"{kept[0]}/a.npy", shape=(1,), dtype="float64", meta=Metadata())
    store.claim(job.id, "token", LONG)
    store.finish(job.id, "token", Outcome(outputs={"result": result}), Progress())
    reaper.remove_orphans()
    assert {str(path.parent.relative_to(tmp_path)) for path in tmp_path.rglob("*.npy")} == set(kept)


@pytest.mark.parametrize("status", ["queued", "running", "canceled"])
def test_a_record_that_redis_evicted_leaves_no_entry_behind(client, store, status):
    job = store.create(new_id(), "one", ORDER, Settings(retention_hours=1e-12), "", "key")
    if status != "queued":
        store.claim(job.id, "token", OVER) if status == "running" else store.cancel(job.id)
    client.delete(f"recon:job:{job.id}")
    assert (store.expire_leases(3), store.unsent(0, queue_is_empty=True)) == ([], [])
    assert not any(map(store.delete, store.expired()))
    jobs, cursor = store.page("", solver=None, status=None, limit=9)
    assert (list(jobs), cursor) == ([], None)
    assert not client.exists(*(f"recon:{name}" for name in SCHEDULES), "recon:index::*:*")
    assert store.create(new_id(), "one", ORDER, Settings(), "", "key").status is Status.QUEUED


def test_a_job_of_under_a_second_is_in_the_histograms(client, store):
    job = store.create(new_id(), "mm-mg", ORDER, Settings())
    started = store.claim(job.id, "token", LONG).started_at.timestamp()
    client.hset(f"recon:job:{job.id}", "started_at", started - 0.6)
    store.finish(job.id, "token", Outcome(), Progress())
    client.hset("recon:totals", "ran:mm-mg:-0", 2)
    text = generate_latest(Metrics(store.census(), 0)).decode()
    assert 'recon_job_duration_seconds_count{solver="mm-mg"} 3.0' in text


@pytest.fixture
def split(store, job):
    """A job of three parts that has been planned."""
    store.claim(job.id, "plan", OVER)
    assert store.spread(job.id, "plan", "folder", 3, ORDER)
    assert store.spread(job.id, "plan", "folder", 3, ORDER)
    return job


def keys_of_jobs(client):
    return {
        key
        for key in client.scan_iter()
        if not key.startswith(("recon:reached", "recon:totals", "recon:sequence", "recon:last"))
    }


def test_a_split_job_has_one_part_waiting_and_is_gathered_after_the_last(client, store, split):
    assert store.expire_leases(3) == []
    for index in range(3):
        assert client.zrange("recon:queued", 0, -1) == [part_id(split.id, index)]
        assert store.claim(part_id(split.id, index), "token", LONG).index == index
    assert store.queue_depth() == 0
    done = [store.finish_part(part_id(split.id, n), "token", f"summary {n}") for n in (2, 0, 0, 1)]
    assert done == [1, 2, 0, 3]
    assert store.summaries(split.id) == ["summary 0", "summary 1", "summary 2"]
    store.claim(last := part_id(split.id, 3), "gather", LONG)
    for _ in range(2):
        assert store.finish(last, "gather", Outcome(), Progress(), split.id)
    assert (store.get(split.id).status, store.take_litter()) == (Status.SUCCEEDED, [])
    assert store.census().totals["ended:one:succeeded"] == 1
    store.delete(split.id)
    assert not keys_of_jobs(client)


def test_a_lost_part_is_the_only_one_to_run_again(store, split):
    first, second = (part_id(split.id, index) for index in range(2))
    store.claim(first, "lost", OVER)
    store.claim(second, "kept", LONG)
    assert store.expire_leases(3) == [first]
    assert (store.finish_part(first, "lost", ""), store.finish_part(second, "kept", "")) == (0, 1)
    assert store.claim(first, "again", LONG).attempts == 2
    assert store.queue_depth() == 1


@pytest.mark.parametrize("ending", ["canceled", "failed", "deleted"])
def test_a_split_job_that_ends_early_leaves_no_part(client, store, split, ending):
    store.claim(first := part_id(split.id, 0), "token", OVER)
    if ending == "failed":
        store.expire_leases(1)
    else:
        (store.cancel if ending == "canceled" else store.delete)(split.id)
    assert not store.renew(first, "token", LONG, Progress())
    assert (store.census().queued, store.census().running) == (0, 0)
    if ending != "deleted":
        assert (store.get(split.id).status, store.take_litter()) == (ending, ["folder"])
        store.delete(split.id)
    assert not keys_of_jobs(client)


def test_a_part_s_lost_message_is_sent_again_in_its_own_lane(store, split):
    assert store.unsent(0, queue_is_empty=True) == []
    assert store.unsent(0, queue_is_empty=True, lane=Lane.LONG) == [part_id(split.id, 0)]


def test_a_worker_can_take_the_next_message_if_redis_dies_before_it_has_acknowledged(tmp_path):
    with embedded_redis(tmp_path) as (server, url), create_celery(url).connection() as connection:
        with (
            connect(url) as client,
            contextlib.closing(JobQueue(Settings(redis_url=url), client)) as queue,
        ):
            queue.send(new_id())
        channel = connection.channel()
        channel.basic_qos(prefetch_count=1)
        message = channel.basic_get(QUEUE)
        assert not channel.qos.can_consume()
        stop_together([server])
        message.ack()
        assert channel.qos.can_consume()
