"""What hosts put round the service: managed Redis, their own variables, proxies, and `spawn`."""

import contextlib
import shutil
import subprocess

import httpx
import psutil
import pytest
import redis

from app.stack.cluster import Cluster
from app.stack.embedded_redis import find_binary
from app.stack.local import environment_for, free_port
from app.stack.serve import RECON
from tests.service.proxies import needs_nginx, nginx
from worker.queue import QUEUE, JobQueue
from worker.redis_link import connect as connect_to_redis
from worker.settings import Settings

needs_tls = pytest.mark.skipif(
    not (shutil.which("redis-server") and shutil.which("openssl")),
    reason="the tests of TLS need redis-server and openssl",
)


def certificate(folder, name):
    paths = folder / f"{name}.crt", folder / f"{name}.key"
    words = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=redis -addext"
    command = ["openssl", *words.split(), "subjectAltName=IP:127.0.0.1"]
    subprocess.run(
        [*command, "-out", paths[0], "-keyout", paths[1]], check=True, capture_output=True
    )
    return paths


def answers(url):
    with contextlib.suppress(redis.RedisError), connect_to_redis(url) as client:
        return client.ping()
    return False


@pytest.fixture(scope="module")
def hosted(tmp_path_factory, eventually):
    """An API and a worker that spawns, on a Redis with TLS, among a platform's variables."""
    folder, port = tmp_path_factory.mktemp("hosted"), free_port()
    crt, key = certificate(folder, "server")
    url = f"rediss://127.0.0.1:{port}?db=1&password=se%2Bcret&protocol=2&ssl_ca_certs={crt}"
    options = f"--port 0 --bind 127.0.0.1 --tls-port {port} --tls-auth-clients no"
    variables = {
        "CELERY_BROKER_URL": f"redis://127.0.0.1:{free_port()}",
        "CELERY_RESULT_BACKEND": f"redis://127.0.0.1:{free_port()}",
        "WEB_CONCURRENCY": "2",
        "RECON_PORT": "tcp://127.0.0.1:80",
    }
    settings = {"concurrency": 1, "start_method": "spawn", "root_path": "/lab/recon"}
    with contextlib.closing(
        Cluster(folder, redis_url=url, api_keys="a:key", **settings)
    ) as cluster:
        files = ["--tls-cert-file", crt, "--tls-key-file", key, "--requirepass", "se+cret"]
        cluster.run("redis", ["redis-server", *options.split(), *files], environment_for({}))
        eventually(lambda: answers(url))
        # A lease so long that no reaper sends a message again within a test.
        cluster.start("api", "worker", variables=variables, lease_seconds=600)
        cluster.wait_until_ready()
        yield cluster


@needs_tls
def test_a_spawned_worker_runs_jobs_over_tls_among_foreign_variables(hosted, connect, image):
    with connect(hosted.url(), "key") as api:
        assert api.solve(data=image)["attempts"] == 1
    children = psutil.Process(hosted.processes["worker"].pid).children()
    assert any("spawn_main" in " ".join(child.cmdline()) for child in children)
    logs = "".join((hosted.folder / f"{name}.log").read_text() for name in ("api", "worker"))
    assert not any(word in logs for word in ("Traceback", "may be lost", "cret"))
    with connect_to_redis(hosted.settings["redis_url"]) as client:
        assert list(client.info("keyspace")) == ["db1"]


@needs_tls
@pytest.mark.parametrize("fault", [None, "another authority", "another name"])
def test_both_clients_verify_the_certificate(hosted, tmp_path, fault):
    trusted = hosted.settings["redis_url"].replace("db=1", "db=2")
    url = {
        None: trusted,
        "another authority": f"{trusted.rpartition('=')[0]}={certificate(tmp_path, 'other')[0]}",
        "another name": trusted.replace("127.0.0.1", "localhost"),
    }[fault]
    with (
        connect_to_redis(trusted) as client,
        contextlib.closing(JobQueue(Settings(redis_url=url), client)) as queue,
    ):
        queue.send("0" * 32)
        delivered = client.llen(QUEUE)
        client.flushdb()
    assert (delivered, answers(url)) == ((0, False) if fault else (1, True))


@needs_tls
@needs_nginx
@pytest.mark.parametrize("strips", [True, False])
def test_a_stated_prefix_is_in_every_link_and_guards_nothing_less(
    hosted, connect, tmp_path, image, strips
):
    with (
        nginx(tmp_path, f"proxy_pass {hosted.url()}{'/' * strips};") as url,
        connect(url, "key") as api,
    ):
        response = api.submit(data=image, headers={"Prefer": "wait=60"})
        links = response.headers["Location"], response.json()["outputs"]["result"]["url"]
        assert all(api.get(httpx.URL(url).join(link)).is_success for link in links)
        assert "/lab/recon/openapi.json" in api.get("/docs").text
        assert api.get("/v1/jobs", headers={"Authorization": ""}).status_code == 401


@pytest.mark.parametrize("prefix", ["//other.example", "/a b", "/..", "http://other.example"])
def test_a_forwarded_prefix_that_is_no_path_is_ignored(api, image, prefix):
    response = api.submit(data=image, headers={"X-Forwarded-Prefix": prefix})
    assert response.headers["Location"] == f"/v1/jobs/{response.json()['id']}"


def test_head_is_get_without_the_body(api, image):
    job = api.solve(data=image)
    for path in (
        "/",
        "/healthz",
        "/readyz",
        f"/v1/jobs/{job['id']}",
        job["outputs"]["result"]["url"],
    ):
        head, get = api.head(path), api.get(path)
        assert (head.status_code, head.content) == (200, b"")
        assert head.headers["Content-Length"] == str(len(get.content))


@pytest.mark.parametrize(
    ("options", "query", "command", "mention"),
    [
        ("--cluster-enabled yes --cluster-port {spare}", "", "api", "cluster mode"),
        ("--cluster-enabled yes --cluster-port {spare}", "", "worker", "cluster mode"),
        ("", "?colour=red", "worker", "RECON_REDIS_URL cannot be used"),
        ("--maxmemory 50mb --maxmemory-policy allkeys-lru", "", "worker", "noeviction"),
    ],
)
def test_a_redis_that_will_not_do_is_named_at_the_start(
    tmp_path, eventually, options, query, command, mention
):
    port = free_port()
    with contextlib.closing(Cluster(tmp_path)) as cluster:
        flags = f"--port {port} --bind 127.0.0.1 {options}".format(spare=free_port()).split()
        cluster.run("redis", [find_binary(), *flags], environment_for({}))
        eventually(lambda: answers(f"redis://127.0.0.1:{port}"))
        settings = {"redis_url": f"redis://127.0.0.1:{port}{query}", "port": free_port()}
        cluster.run(command, [*RECON, command], environment_for(settings))
        eventually(lambda: mention in (tmp_path / f"{command}.log").read_text())
        if mention != "noeviction":
            assert cluster.processes[command].wait(60) == 1
        assert "Traceback" not in (tmp_path / f"{command}.log").read_text()


def test_a_worker_logs_the_real_address_of_its_redis(tmp_path, eventually):
    with contextlib.closing(Cluster(tmp_path, concurrency=1)) as cluster:
        cluster.start("redis", "api", "worker")
        cluster.wait_until_ready()
        cluster.kill("redis")
        address, log = cluster.redis_url.removeprefix("redis://"), tmp_path / "worker.log"
        eventually(lambda: "Cannot connect" in log.read_text())
        assert address in log.read_text()
        assert "recon_redis_url" not in log.read_text().lower()
