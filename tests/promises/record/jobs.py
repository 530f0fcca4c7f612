"""Has a release's service write a data folder, and records what it served from that folder."""

import time

import httpx
import numpy as np
import psutil
import tifffile
from astropy.io import fits
from scipy import sparse

from app.stack.local import local_stack
from tests.promises.served import describe_files, submit

# Each job keeps the retention that it was submitted under. This one is the longest allowed.
_CENTURY_IN_HOURS = 100 * 365 * 24
_WAIT = {"Prefer": "wait=60"}
_KEY = "first-light"

_DEBLUR = {
    "solver": "mm-mg",
    "files": {"data": "stack.tif", "psf": "psf.npy"},
    "params": {"sigma": 2, "correlation": 0, "weight": 5, "delta": 4, "screen": False}
    | {"potential": "hyperbolic", "transform": "isotropic", "tol": 1e-8, "dtype": "float64"},
}
_UNMIX = {
    "solver": "gmrf-admm",
    "files": {"data": "cube.npy", "basis": "basis.npy"},
    "params": {"weight": 0.05, "stencils": [[0, 0.25, 0], [0.25, 0, 0.25], [0, 0.25, 0]]},
}
_FINISHED = {
    "mm-mg": _DEBLUR,
    "max-entropy": {"solver": "max-entropy", "files": {"data": "sky.fits"}, "params": {"sigma": 2}},
    "gmrf-admm": _UNMIX | {"params": _UNMIX["params"] | {"tol": 1e-6}},
    "focuss": {
        "solver": "focuss",
        "files": {"data": "measured.npy", "operator": "operator.npz"},
        "params": {},
    },
    "mocod": {
        "solver": "mocod",
        "files": {"signals": "signals.npy"},
        "params": {"atoms": 6, "max_iter": 3},
    },
    "task": {"task": "denoise", "files": {"data": "sky.fits"}, "params": {}},
}
# Each of its parts takes long enough for the job to be caught between two of them.
_SPLIT = _DEBLUR | {"files": {"data": "wide.npy", "psf": "blur.npy"}}
_SPLIT["params"] = _DEBLUR["params"] | {"delta": 0.05, "max_iter": 20_000}
_TILES = {"tile": 24}
# This runs for long enough to be caught, and ends at the result of the finished job.
_SLOW = _UNMIX | {"params": _UNMIX["params"] | {"tol": 0, "max_iter": 1000}}


def record(checkout, folder):
    uploads, data = folder / "uploads", folder / "data"
    _write_uploads(uploads)
    settings = {"data_dir": data, "concurrency": 1, "retention_hours": _CENTURY_IN_HOURS}
    with (
        local_stack(settings) as stack,
        httpx.Client(base_url=stack.url, trust_env=False, timeout=90) as api,
    ):

        def send(request, **options):
            return submit(api, uploads, request, **options).raise_for_status().json()["id"]

        ids = {}
        for name, request in _FINISHED.items():
            key = {"Idempotency-Key": _KEY} if request is _DEBLUR else {}
            ids[name] = send(request, headers=_WAIT | key)
        endless = _SLOW | {"params": _SLOW["params"] | {"max_iter": 10**7}}
        ids["failed"] = send(endless, headers=_WAIT, params={"time_limit": 0.05})
        ids["split"] = send(_SPLIT, headers=_WAIT, params=_TILES)
        ids["half done"] = send(_SPLIT, params=_TILES)
        while not api.get(f"/v1/jobs/{ids['half done']}").json()["parts"]["done"]:
            time.sleep(0.005)
        ids["running"] = send(_SLOW)
        while api.get(f"/v1/jobs/{ids['running']}").json()["status"] == "queued":
            time.sleep(0.005)
        # A frozen worker can neither finish its job nor hand it back when the service stops.
        for process in psutil.Process(stack.process.pid).children(recursive=True):
            if process.cmdline()[-1] == "worker":
                process.suspend()
        ids["canceled"], ids["queued"] = send(_DEBLUR), send(_DEBLUR)
        api.post(f"/v1/jobs/{ids['canceled']}/cancel").raise_for_status()

        jobs = {}
        for name, job_id in ids.items():
            job = api.get(f"/v1/jobs/{job_id}").json()
            expected = "succeeded" if name in (*_FINISHED, "split") else name
            assert job["status"] == ("running" if name == "half done" else expected), job
            jobs[name] = {"record": job, "files": describe_files(api, job)}
        parts = jobs["half done"]["record"]["parts"]
        assert 0 < parts["done"] < parts["total"], parts

    # The log names this machine's paths, and only the keyed request is ever sent again.
    (data / "redis/server.log").unlink()
    for path in uploads.iterdir():
        if path.name not in _DEBLUR["files"].values():
            path.unlink()
    return {
        "jobs": jobs,
        "keyed": {"key": _KEY, "job": "mm-mg", "request": _DEBLUR},
        "same result": {"queued": "mm-mg", "running": "gmrf-admm", "half done": "split"},
    }


def _write_uploads(folder):
    folder.mkdir()
    rng = np.random.default_rng(0)
    stack = np.pad(np.full((2, 4, 4), 80), ((1, 0), (1, 1), (1, 2))) + rng.normal(20, 2, (3, 6, 7))
    tifffile.imwrite(
        folder / "stack.tif",
        stack.astype("uint16"),
        imagej=True,
        resolution=(8, 8),
        metadata={"axes": "ZYX", "spacing": 0.5, "unit": "um"},
    )
    sky = np.pad([[300.0]], ((3, 4), (5, 3))) + rng.normal(20, 2, (8, 9))
    cards = {"OBJECT": "M13", "BUNIT": "adu", "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
    cards |= {"CRVAL1": 250.42, "CRVAL2": 36.46, "CDELT1": -2e-4, "CDELT2": 2e-4}
    fits.writeto(folder / "sky.fits", sky.astype("float32"), fits.Header(cards))
    basis = rng.random((4, 2))
    operator = rng.normal(size=(8, 12)) * (rng.random((8, 12)) < 0.6)
    sparse.save_npz(folder / "operator.npz", sparse.csr_array(operator))
    arrays = {
        "psf": np.pad(np.full((1, 1, 1), 30.0), 1, constant_values=1),
        "cube": rng.random((5, 6, 2)) @ basis.T + rng.normal(0, 0.02, (5, 6, 4)),
        "basis": basis,
        "measured": 2 * operator[:, 5],
        "signals": rng.normal(size=(4, 16)),
        "wide": np.kron(rng.uniform(20, 200, (4, 9)), np.ones((8, 8))) + rng.normal(0, 2, (32, 72)),
        "blur": np.outer([1, 2, 1], [1, 2, 1]),
    }
    for name, array in arrays.items():
        np.save(folder / name, array.astype("float32"))
