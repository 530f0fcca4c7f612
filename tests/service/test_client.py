import contextlib
import doctest
import gzip
import json
import subprocess
import sys
import tempfile
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import numpy as np
import pytest
import tifffile
from scipy import sparse

import recon
from app.stack.local import free_port
from recon import Client, JobCanceled, JobFailed, NotFound, Refused, Unavailable
from solvers import mm_mg, scenes
from worker.catalog import CATALOG

ENDLESS = {"tol": 0, "max_iter": 100_000, "weight": 1e3, "delta": 1e-6, "dtype": "float64"}


@pytest.fixture
def client(stack):
    with Client(stack.url) as client:
        yield client


@pytest.fixture
def noise():
    return np.random.default_rng(0).normal(size=(512, 512))


@pytest.mark.parametrize("solver", CATALOG)
def test_one_call_gives_what_the_function_gives(client, small_problems, solver):
    inputs = small_problems[solver]
    expected = CATALOG[solver].function(**inputs).result
    np.testing.assert_allclose(client.solve(solver, **inputs), expected, rtol=1e-4, atol=1e-4)


def test_paths_parameters_and_references_mix(client, image, tmp_path):
    psf = np.ones((3, 3))
    tifffile.imwrite(tmp_path / "in.tif", image)
    first = client.submit("mm-mg", tmp_path / "in.tif", psf=psf, sigma=np.float32(5))
    second = client.solve("mm-mg", image, psf=first.reference("psf"), params={"sigma": 5})
    np.testing.assert_array_equal(tifffile.imread(first.save(tmp_path / "out.tif")), second)
    np.testing.assert_allclose(second, mm_mg(image, psf=psf, sigma=5).result, atol=1e-3)
    assert first.report["chosen"]["weight"] > 0
    assert first.output("history").shape[0] >= first.report["iterations"]


def test_sparse_and_masked_arrays_keep_their_meaning(client, image):
    matrix = sparse.csr_array(np.eye(6, 9))
    found = client.solve("focuss", np.arange(6.0), operator=matrix, weight=0)
    np.testing.assert_allclose(found, [0, 1, 2, 3, 4, 5, 0, 0, 0], atol=1e-6)
    assert client.solve("mm-mg", [5, 5, None, 5, 5, 5])[2] == pytest.approx(5)
    image[16, 18] = 1e6
    assert client.solve("mm-mg", np.ma.masked_greater(image, 1e5))[16, 18] == pytest.approx(
        100, 0.1
    )


def test_a_handle_shows_progress_times_out_cancels_and_deletes(client, noise, eventually):
    job, seen = client.submit("mm-mg", noise, **ENDLESS), []
    eventually(lambda: job.refresh().progress["iteration"])
    with pytest.raises(TimeoutError):
        job.wait(timeout=0.3, on_progress=seen.append)
    assert seen[-1]["iteration"] > 0
    assert [other.id for other in client.jobs("running")] == [job.id]
    with pytest.raises(JobCanceled):
        job.cancel().wait()
    job.delete()
    with pytest.raises(NotFound):
        client.job(job.id)


def test_errors_are_typed_and_carry_the_message(client, image, noise, tmp_path):
    with pytest.raises(Refused, match="Did you mean 'weight'") as refusal:
        client.solve("mm-mg", image, wieght=1)
    assert (refusal.value.code, refusal.value.status) == ("unknown_parameter", 422)
    with pytest.raises(NotFound, match="Did you mean 'mm-mg'"):
        client.solve("mmmg", image)
    with pytest.raises(JobFailed, match="time limit"):
        client.solve("mm-mg", noise, time_limit=0.2, **ENDLESS)
    with pytest.raises(NotFound, match="no format"):
        client.submit("mm-mg", image).save(tmp_path / "out.docx")
    assert not list(tmp_path.iterdir())
    with Client(f"127.0.0.1:{free_port()}", patience=0) as lost, pytest.raises(Unavailable):
        lost.solvers()


def test_a_lost_answer_and_a_busy_service_still_make_one_job(stack, client, image):
    """A proxy is busy at first, then passes the job on but drops the answer, then behaves."""
    times = []

    class Proxy(BaseHTTPRequestHandler):
        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if self.command == "POST":
                times.append(time.monotonic())
                if len(times) == 1:
                    return self.answer(429, json.dumps({"code": "full", "detail": "."}).encode())
            url, headers = stack.url + self.path, dict(self.headers)
            real = httpx.request(self.command, url, content=body, headers=headers, trust_env=False)
            if self.command == "POST" and len(times) == 2:
                return None
            return self.answer(real.status_code, real.content)

        def answer(self, status, body):
            self.send_response_only(status)
            self.send_header("Retry-After", "1")
            self.end_headers()
            self.wfile.write(body)

        do_GET = do_POST = relay

    before = len(list(client.jobs()))
    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever).start()
        try:
            with Client(f"127.0.0.1:{proxy.server_port}") as patient:
                assert patient.solve("mm-mg", image).shape == image.shape
        finally:
            proxy.shutdown()
    assert len(times) == 3
    assert times[1] - times[0] >= 1
    assert len(list(client.jobs())) == before + 1


def test_the_environment_names_the_service(stack, monkeypatch):
    monkeypatch.setenv("RECON_URL", stack.url)
    with Client() as client:
        assert [entry["name"] for entry in client.solvers()] == list(CATALOG)


def test_importing_it_loads_no_solver():
    code = "import sys, app.client; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"solvers", "numba", "scipy", "fastapi", "worker"} & set(loaded)


@pytest.mark.parametrize(
    "docstring",
    [
        docstring
        for module in (recon, recon.client, recon.client.job)
        for docstring in doctest.DocTestFinder().find(module)
        if docstring.examples
    ],
    ids=lambda docstring: docstring.name,
)
def test_an_example_in_the_help_runs(stack, client, tmp_path, monkeypatch, docstring):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RECON_URL", stack.url)
    psf = scenes.gaussian(5, 1)
    tifffile.imwrite("psf.tif", psf)
    tifffile.imwrite("blurred.tif", scenes.photograph(scenes.leaves(40), psf, 2)[0])
    docstring.globs = {"client": client, "job": client.submit("mm-mg", "blurred.tif", psf=psf)}
    outcome = doctest.DocTestRunner().run(docstring, clear_globs=False)
    docstring.globs["client"].close()
    assert outcome.failed == 0


@pytest.mark.parametrize("kind", ["pipe", "gzip", "text", "temporary"])
def test_any_stream_can_be_sent(client, tmp_path, image, kind):
    np.savetxt(path := tmp_path / "image.txt", image)
    (packed := tmp_path / "image.gz").write_bytes(gzip.compress(path.read_bytes()))
    with contextlib.ExitStack() as opened, tempfile.NamedTemporaryFile() as stream:
        stream.write(path.read_bytes())
        if kind == "pipe":
            stream = opened.enter_context(subprocess.Popen(["cat", path], stdout=-1)).stdout
        elif kind == "gzip":
            stream = opened.enter_context(gzip.open(packed))
        elif kind == "text":
            stream = opened.enter_context(path.open())
        np.testing.assert_array_equal(client.solve("mm-mg", stream), client.solve("mm-mg", image))
