"""`recon demo`: a deblur with no PSF, and each solver's example, sent as any client would."""

import signal
from pathlib import Path

import numpy as np

from app.stack.local import local_service
from recon.client import Client
from solvers.declaration import Method
from worker.catalog import CATALOG, TASKS
from worker.dataset import Array


def run_demo(folder: Path) -> None:
    # Being terminated must unwind the stack as Ctrl-C does, or the service would stay running.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    folder.mkdir(parents=True, exist_ok=True)
    print("Starting the service. A first start compiles the kernels, and takes longer.", flush=True)
    with local_service(concurrency=1) as url, Client(url) as client:
        for method in (next(iter(TASKS.values())), *CATALOG.values()):
            _demonstrate(client, method, folder)


def _demonstrate(client: Client, method: Method, folder: Path) -> None:
    example = method.example()
    print(f"\n{method.name}: {example.title}", flush=True)
    arguments = {**example.inputs, **example.params}
    job = client.submit(method.name, **arguments)
    before, after = _error(example.before, example.truth), _error(job.result, example.truth)
    if reason := job.report.get("reason"):
        print(f"  {reason}")
    print(f"  error before  {before:.2%}")
    print(f"  error after   {after:.2%}  ({20 * np.log10(before / after):+.1f} dB)")
    print(f"  solved in     {job.report['seconds']:.2f} s, {job.report['iterations']} iterations")
    print(f"  pictures      {job.save_preview(folder / f'{method.name}.png')}")


def _error(estimate: Array, truth: Array) -> float:
    """The root-mean-square error, relative to the truth."""
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))
