"""Nothing is removed unless storage and Redis are known to belong together."""

import contextlib
import logging
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pytest

from app.stack.cluster import Cluster
from tests.service.buckets import start_s3
from worker.blobs import open_blobs
from worker.job import Order, new_id
from worker.pairing import Pairing
from worker.queue import JobQueue
from worker.reaper import Reaper
from worker.redis_link import connect
from worker.settings import Mismatch, Settings


@pytest.fixture(scope="module")
def bucket(tmp_path_factory, eventually):
    with (
        contextlib.closing(Cluster(tmp_path_factory.mktemp("s3"))) as cluster,
        pytest.MonkeyPatch.context() as patch,
    ):
        for name, value in (variables := start_s3(cluster)).items():
            patch.setenv(name, value)

        def is_made():
            with contextlib.suppress(httpx.TransportError):
                return httpx.put(f"{variables['AWS_ENDPOINT_URL_S3']}/bucket", trust_env=False)

        eventually(is_made).raise_for_status()
        yield "s3://bucket"


class Service:
    """Storage and a Redis, in which every array is old enough to count as an orphan."""

    def __init__(self, settings, queue, client):
        self.settings, self.store, self.client = settings, queue.store, client
        self.blobs = open_blobs(settings)
        self.pairing = Pairing(self.store, self.blobs, settings)
        self.reaper = Reaper(queue, self.blobs, settings)

    def add(self, *, is_recorded=True):
        self.blobs.write(f"{(job_id := new_id())}/inputs/data.npy", np.ones(1))
        if is_recorded:
            self.store.create(job_id, "mm-mg", Order(params={}, inputs={}), self.settings)
        return job_id

    def stored(self):
        return {folder.partition("/")[0] for folder in self.blobs.folders() if "/" in folder}


@pytest.fixture(params=["folder", "s3"])
def service(request, redis_url, tmp_path, monkeypatch):
    root = request.getfixturevalue("bucket") if request.param == "s3" else tmp_path
    settings = Settings(redis_url=redis_url, storage_url=f"{root}/{new_id()}")
    monkeypatch.setattr("worker.reaper.time", Tomorrow)
    with connect(redis_url) as client, contextlib.closing(JobQueue(settings, client)) as queue:
        client.flushall()
        yield Service(settings, queue, client)


class Tomorrow:
    @staticmethod
    def time():
        return time.time() + 86400


def test_a_pair_removes_its_orphans_and_logs_each(service, caplog):
    service.pairing.establish()
    job, orphan = service.add(), service.add(is_recorded=False)
    with caplog.at_level(logging.INFO, "worker"):
        service.reaper.remove_orphans()
    assert service.stored() == {job}
    assert [orphan in line and "no record" in line for line in caplog.messages] == [True]


@pytest.mark.parametrize(("other", "cause"), [(None, "emptied"), ("name", "other storage")])
def test_an_emptied_or_another_redis_removes_nothing(service, other, cause):
    service.pairing.establish()
    job = service.add()
    service.client.flushall()
    if other:
        service.store.pair(other, [])
    with pytest.raises(Mismatch, match=f"{cause}.*nothing has been removed.*recon start-afresh"):
        service.reaper.remove_orphans()
    assert not service.pairing.is_litter(job)
    assert service.stored() == {job}


def test_storage_of_an_earlier_release_is_adopted_with_its_records(service):
    jobs = {service.add(), service.add(), service.add(is_recorded=False)}
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(lambda _: service.pairing.establish(), range(4)))) == 1
    service.reaper.remove_orphans()
    assert service.stored() == jobs


def test_storage_of_an_earlier_release_is_refused_without_them(service):
    jobs = {service.add(), service.add(is_recorded=False), service.add(is_recorded=False)}
    with pytest.raises(Mismatch, match="no record of 2 of the 3"):
        service.reaper.remove_orphans()
    assert (service.stored(), service.store.pairing()) == (jobs, None)


def test_records_are_refused_without_their_storage(service):
    service.blobs.delete(service.add())
    with pytest.raises(Mismatch, match="none of their arrays"):
        service.pairing.establish()


@pytest.mark.parametrize("removes", [False, True])
def test_starting_afresh_removes_the_old_arrays_only_on_request(service, removes):
    service.pairing.establish()
    old = service.add()
    service.client.flushall()
    assert service.pairing.start_afresh(removes=removes) == 1
    service.add(is_recorded=False)
    service.reaper.remove_orphans()
    assert service.stored() == (set() if removes else {old})
