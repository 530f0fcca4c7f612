"""Small uploads that describe large arrays, and many large ones at once."""

import contextlib
import gzip
import io
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import imagecodecs
import numpy as np
import psutil
import pytest
from scipy import io as scipy_io

from app.stack.cluster import Cluster
from benchmarks.watching import MemoryWatch
from worker.job import Order, new_id
from worker.redis_link import connect as connect_to_redis
from worker.settings import Settings
from worker.store import JobStore

BUDGET = 1_200_000_000
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, connect, eventually):
    """There is no worker, so the API goes by its own idea of one."""
    settings = {"api_memory_bytes": BUDGET, "memory_bytes": "200MB"}
    with contextlib.closing(Cluster(tmp_path_factory.mktemp("budget"), **settings)) as cluster:
        cluster.start("redis", "api")
        with connect(cluster.url()) as api:
            eventually(lambda: api.answers("/v1/jobs"))
        yield cluster


@pytest.fixture
def api(cluster, connect):
    with connect(cluster.url()) as api, MemoryWatch(cluster.processes["api"].pid) as api.memory:
        yield api
    assert 100e6 < api.memory.together < BUDGET


def png(side):
    return bytes(imagecodecs.png_encode(np.zeros((side, side), "u1"), level=1, filter=8))


def test_eight_large_uploads_at_once_take_turns(api):
    picture = png(11_000)

    def inspect(_):
        return api.post("/v1/files/inspect", files={"data": picture}).json()

    with ThreadPoolExecutor(8) as pool:
        shapes = [answer["data"]["shape"] for answer in pool.map(inspect, range(8))]
    assert shapes == [[11_000, 11_000]] * 8


SPARSE = b"%%MatrixMarket matrix coordinate real general\n20000 20000 1\n1 1 1\n"
PERIODIC = {"boundary": "periodic"}
WIDE = {"psf_model": {"type": "gaussian", "sigma": 60}}


@pytest.mark.parametrize(
    "make",
    [
        lambda: {"data": png(8000), "params": PERIODIC},
        lambda: {"data": SPARSE, "params": PERIODIC},
        lambda: {"data": png(64), "psf": png(8000)},
        lambda: {
            "data": png(8000),
            "missing": png(8000),
            "start": png(8000),
            "sigma_map": png(12_000),
            "params": PERIODIC,
        },
        lambda: {"data": gzip.compress(b"[" + b"[]," * 20_000_000 + b"[]]")},
        lambda: {"data": np.ones((200, 200, 200), "u1"), "params": WIDE},
        lambda: {"data": png(900), "psf": np.ones((800, 800)), "params": {"psf_spacing": 8}},
    ],
    ids=["picture", "sparse", "psf", "parts", "lists", "psf_model", "resampling"],
)
def test_a_small_request_for_too_much_is_refused_with_the_limit(api, make):
    response = api.submit(**make())
    assert response.status_code == 422
    assert "MEMORY_BYTES" in response.json()["detail"]


def test_a_large_struct_beside_the_image_is_not_opened(api, image):
    variables = {"image": image, "log": {"frames": np.zeros((6000, 6000))}}
    scipy_io.savemat(file := io.BytesIO(), variables, do_compression=True)
    job = api.submit(data=file.getvalue()).json()
    np.testing.assert_array_equal(api.array(job, "inputs/data"), image)
    assert "'log'" in job["warnings"][0]["message"]
    asked = api.submit(data=file.getvalue(), read={"data": {"key": "log.frames"}})
    assert asked.json()["code"] == "input_too_large"


def test_too_many_open_uploads_get_503_and_polls_go_on(api, cluster, image, eventually):
    url, job = httpx.URL(cluster.url()), api.submit(data=image).json()
    with contextlib.ExitStack() as opened:

        def open_more():
            for _ in range(40):
                opened.enter_context(socket.create_connection((url.host, url.port))).sendall(
                    b"POST /v1/solvers/mm-mg/jobs HTTP/1.1\r\nHost: localhost\r\n"
                    b"Content-Length: 900000\r\nContent-Type: application/json\r\n\r\n{"
                )
            api.submit(data=image)

        for _ in range(5):
            open_more()
        # A submission on an open connection can overtake uploads that are not yet accepted.
        eventually(lambda: not api.submit(data=image).is_success)
        refusal = api.submit(data=image)
        assert (refusal.status_code, refusal.headers["Retry-After"]) == (503, "2")
        assert api.poll(job)["status"] == "queued"
    eventually(lambda: api.submit(data=image).status_code == 202)


def test_the_viewer_of_a_small_movie_asks_for_little(api):
    job = api.submit(data=np.ones((2, 16, 16)), read={"data": {"axes": "TYX"}}).json()
    views = f"/v1/jobs/{job['id']}/views/inputs/data"
    assert [api.get(views + end).status_code for end in ("", "/values")] == [200, 200]


def test_a_dropped_download_leaves_no_file_open(api, cluster, eventually):
    job = api.submit(data=np.ones((1500, 1500), "f4"), params=PERIODIC | {"sigma": 1}).json()
    process = psutil.Process(cluster.processes["api"].pid)

    def unnamed():
        with contextlib.suppress(FileNotFoundError):
            links = [str(path.readlink()) for path in Path(f"/proc/{process.pid}/fd").iterdir()]
            return sum(link.endswith("(deleted)") for link in links)
        return unnamed()

    before = unnamed()
    for _ in range(5):
        with api.stream("GET", f"/v1/jobs/{job['id']}/inputs/data.csv") as response:
            assert (response.status_code, unnamed() > before) == (200, True)
    eventually(lambda: unnamed() <= before)


def test_a_list_of_large_records_takes_the_memory_of_a_few(api, cluster):
    order = Order(params={"weight": [n / 7 for n in range(12_000)]}, inputs={})
    with connect_to_redis(cluster.redis_url) as client:
        store = JobStore(client)
        jobs = [store.create(new_id(), "mocod", order, Settings()) for _ in range(400)]
        process = psutil.Process(cluster.processes["api"].pid)
        before = process.memory_info().rss
        with MemoryWatch(process.pid) as watch:
            answer = api.get("/v1/jobs?limit=400&solver=mocod")
        for job in jobs:
            store.delete(job.id)
    assert answer.text.count('"weight"') == 400
    assert watch.largest - before < len(answer.content) / 2
