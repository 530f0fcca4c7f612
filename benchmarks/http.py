"""Sends a job to a running service, as a pipeline would."""

import io
import json
from collections.abc import Mapping
from typing import Any

import httpx
import numpy as np
from scipy import sparse

from solvers.result import Array


def submit(
    client: httpx.Client,
    solver: str,
    inputs: Mapping[str, Any],
    params: Mapping[str, Any],
    wait: int = 0,
) -> Any:
    """Upload the inputs, and return the job."""
    files = {name: _encode(array) for name, array in inputs.items()}
    form, headers = {"params": json.dumps(params)}, {"Prefer": f"wait={wait}"}
    answer = client.post(f"/v1/solvers/{solver}/jobs", files=files, data=form, headers=headers)
    return answer.raise_for_status().json()


def solve_remotely(
    client: httpx.Client, solver: str, inputs: Mapping[str, Any], params: Mapping[str, Any]
) -> Array:
    """Upload the inputs, wait for the job, and download its result."""
    job, wait = submit(client, solver, inputs, params, 60), {"Prefer": "wait=60"}
    while job["status"] in ("queued", "running"):
        job = client.get(f"/v1/jobs/{job['id']}", headers=wait).raise_for_status().json()
    download = client.get(f"/v1/jobs/{job['id']}/outputs/result.npy").raise_for_status()
    return np.asarray(np.load(io.BytesIO(download.content)))


def _encode(array: Any) -> bytes:
    file = io.BytesIO()
    if sparse.issparse(array):
        sparse.save_npz(file, array, compressed=False)
    else:
        np.save(file, array)
    return file.getvalue()
