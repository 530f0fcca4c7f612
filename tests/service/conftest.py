import contextlib
import io
import json

import httpx
import numpy as np
import pytest

from app.stack.local import local_stack
from tests.service.browsing import browser as browser
from tests.service.browsing import page as page
from worker.catalog import CATALOG, TASKS


class Api(httpx.Client):
    """An HTTP client with shorthands for what every test does."""

    def __init__(self, url, eventually, key=None):
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        super().__init__(base_url=url, timeout=90, trust_env=False, headers=headers)
        self._eventually = eventually

    def submit(self, solver="mm-mg", *, headers=None, query=None, **parts):
        """Arrays go as NPY, bytes as files, dictionaries as JSON, and text as it is."""
        files = {name: _part(value) for name, value in parts.items()}
        kind = "tasks" if solver in TASKS else "solvers"
        return self.post(f"/v1/{kind}/{solver}/jobs", files=files, headers=headers, params=query)

    def solve(self, solver="mm-mg", **parts):
        response = self.submit(solver, headers={"Prefer": "wait=60"}, **parts)
        assert response.status_code == 201, response.text
        assert response.json()["status"] == "succeeded", response.text
        return response.json()

    def start_endless(self):
        """A job that is iterating, and will be until something stops it."""
        data = np.random.default_rng(0).normal(size=(512, 512))
        params = {"tol": 0, "max_iter": 100_000, "weight": 1e3, "delta": 1e-6, "dtype": "float64"}
        job = self.submit(data=data, params=params).json()
        self._eventually(lambda: self.poll(job)["progress"]["iteration"])
        return job

    def answers(self, path="/readyz"):
        with contextlib.suppress(httpx.TransportError):
            return self.get(path).is_success
        return False

    def poll(self, job, wait=0):
        return self.get(f"/v1/jobs/{job['id']}", headers={"Prefer": f"wait={wait}"}).json()

    def file(self, job, path):
        return self.get(f"/v1/jobs/{job['id']}/{path}").raise_for_status().content

    def array(self, job, path="outputs/result"):
        return np.load(io.BytesIO(self.file(job, f"{path}.npy")))


def _part(value):
    if isinstance(value, np.ndarray):
        file = io.BytesIO()
        np.save(file, value)
        value = file.getvalue()
    if isinstance(value, bytes):
        return "upload", value
    return None, value if isinstance(value, str) else json.dumps(value)


@pytest.fixture(scope="session")
def connect(eventually):
    return lambda url, key=None: Api(url, eventually, key)


@pytest.fixture(scope="package")
def stack():
    with local_stack({"concurrency": 1, "max_upload_bytes": 20_000_000}) as stack:
        yield stack


@pytest.fixture
def api(stack, connect):
    with connect(stack.url) as api:
        yield api


@pytest.fixture
def image():
    """A noisy square."""
    return np.pad(np.full((16, 20), 100.0), 8) + np.random.default_rng(0).normal(0, 5, (32, 36))


@pytest.fixture(scope="session")
def small_problems():
    """The inputs of each solver's example, with its images cropped to keep the tests quick."""

    def crop(array, kind):
        return array[..., :48, :56] if kind == "image" and array.ndim > 1 else array

    return {
        solver: {n: crop(a, method.inputs[n].kind) for n, a in method.example().inputs.items()}
        for solver, method in CATALOG.items()
    }
