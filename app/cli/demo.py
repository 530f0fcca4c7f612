"""`recon demo`: each solver's example, sent over HTTP as any client would send it."""

import io
import json
import signal
from pathlib import Path
from typing import Any

import httpx
import numpy as np

from app.stack.local import local_service
from solvers.declaration import Example, Method
from worker.catalog import CATALOG
from worker.dataset import Array
from worker.settings import SetupError

_WAIT = {"Prefer": "wait=60"}


def run_demo(folder: Path) -> None:
    # Being terminated must unwind the stack as Ctrl-C does, or the service would stay running.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    folder.mkdir(parents=True, exist_ok=True)
    print("Starting the service. A first start compiles the kernels, and takes longer.", flush=True)
    with (
        local_service(concurrency=1) as url,
        httpx.Client(base_url=url, timeout=90, trust_env=False) as client,
    ):
        for method in CATALOG.values():
            _demonstrate(client, method, folder)


def _demonstrate(client: httpx.Client, method: Method, folder: Path) -> None:
    example = method.example()
    print(f"\n{method.name}: {example.title}", flush=True)
    job = _solve(client, method, example)
    path, report = f"/v1/jobs/{job['id']}", job["report"]
    result = np.load(io.BytesIO(_checked(client.get(f"{path}/outputs/result.npy")).content))
    picture = folder / f"{method.name}.png"
    picture.write_bytes(_checked(client.get(f"{path}/preview.png")).content)
    before, after = _error(example.before, example.truth), _error(result, example.truth)
    print(f"  error before  {before:.2%}")
    print(f"  error after   {after:.2%}  ({20 * np.log10(before / after):+.1f} dB)")
    print(f"  solved in     {report['seconds']:.2f} s, {report['iterations']} iterations")
    print(f"  pictures      {picture}")


def _solve(client: httpx.Client, method: Method, example: Example) -> Any:
    response = client.post(
        f"/v1/solvers/{method.name}/jobs",
        files={name: (f"{name}.npy", _npy(array)) for name, array in example.inputs.items()},
        data={"params": json.dumps(dict(example.params))},
        headers=_WAIT,
    )
    while (job := _checked(response).json())["status"] in ("queued", "running"):
        response = client.get(f"/v1/jobs/{job['id']}", headers=_WAIT)
    if job["status"] != "succeeded":
        raise SetupError(f"The {method.name} job {job['status']}: {job['error']}")
    return job


def _checked(response: httpx.Response) -> httpx.Response:
    if response.is_error:
        raise SetupError(f"The service answered {response.status_code}: {response.text}")
    return response


def _npy(array: Array) -> bytes:
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def _error(estimate: Array, truth: Array) -> float:
    """The root-mean-square error, relative to the truth."""
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))
