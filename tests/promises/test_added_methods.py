"""A method that was written against a release is still checked, estimated and run."""

import os
import shutil

import numpy as np
import pytest
from scipy import ndimage

from app.stack.local import local_service
from recon import Client, Refused
from solvers import InputError
from tests.promises.methods import as_it_is, landweber, median

LISTING = """
from tests.promises.methods import landweber, median

CATALOG = {"median": median.METHOD, "landweber": landweber.METHOD}
"""


@pytest.fixture(scope="module")
def client(pytestconfig, tmp_path_factory):
    """A client of a service whose `worker/catalog.py` lists the two methods."""
    root, edited = pytestconfig.rootpath, tmp_path_factory.mktemp("edited")
    shutil.copytree(root / "worker", edited / "worker")
    with (edited / "worker/catalog.py").open("a") as catalog:
        catalog.write(LISTING)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", f"{edited}{os.pathsep}{root}")
        with local_service(concurrency=1) as url, Client(url) as client:
            yield client


def test_the_median_example_is_described_estimated_and_run(client):
    entry, image = client.solver("median"), median.METHOD.example().inputs["data"]
    assert entry["summary"] == "Remove hot pixels."
    assert entry["params"]["properties"]["size"]["default"] == 3

    job = client.submit("median", image, size=5)
    np.testing.assert_array_equal(job.result, ndimage.median_filter(image.astype("float32"), 5))
    assert job.report["stop_reason"] == "done"
    assert job.record["outputs"]["history"]["columns"] == ["iteration", "change"]
    assert job.record["memory_bytes"] == median.METHOD.memory(data=image)


def test_the_estimate_counts_the_inputs_and_the_declared_workspace():
    small, large = (median.METHOD.memory(data=np.zeros(size)) for size in (1000, 2000))
    assert large - small == 1000 * (8 + 16)


@pytest.mark.parametrize(
    ("solver", "arguments", "code"),
    [
        ("median", {"data": np.ones((8, 8)), "size": 10}, "invalid_parameter"),
        ("median", {"data": np.ones((8, 8), complex)}, "bad_values"),
        ("landweber", {"data": np.full((8, 8), np.nan)}, "all_missing"),
    ],
)
def test_what_a_method_refuses_is_refused_at_submission(client, solver, arguments, code):
    with pytest.raises(Refused) as refusal:
        client.submit(solver, **arguments)
    assert (refusal.value.status, refusal.value.code) == (422, code)


def test_a_check_refuses_but_solves_nothing(monkeypatch):
    calls = []
    monkeypatch.setattr(ndimage, "median_filter", lambda *arguments: calls.append(arguments))
    median.METHOD.check(data=np.ones((8, 8)))
    assert not calls
    with pytest.raises(InputError, match="data"):
        median.METHOD.check(data=np.ones((8, 8), complex))


def test_a_method_on_an_observation_deblurs_and_reports_the_noise(client):
    example = landweber.METHOD.example()
    job = client.submit("landweber", **example.inputs)
    before, after = (np.std(image - example.truth) for image in (example.before, job.result))
    assert after < 0.9 * before
    assert job.report["chosen"]["sigma"] == pytest.approx(1, rel=0.3)
    assert job.report["metrics"]["noise"] == pytest.approx(job.report["chosen"]["sigma"])
    assert job.record["outputs"]["history"]["columns"] == ["iteration", "misfit", "channel"]
    np.testing.assert_allclose(job.output("psf"), example.inputs["psf"], rtol=1e-5)


def test_channels_go_to_working_units_and_come_back():
    data = np.random.default_rng(0).uniform(100, 900, (12, 14, 2))
    given = {"psf": np.ones((3, 3)), "sigma": [2, 3], "channel_axis": 2}
    result = landweber.landweber(data, **given, steps=0)
    np.testing.assert_allclose(result.result, data, rtol=1e-5)
    assert result.metrics["noise"] == pytest.approx([2, 3])

    stopped = landweber.landweber(data, **given, callback=lambda progress: progress.iteration == 2)
    assert (stopped.stop_reason, stopped.iterations) == ("callback", 2)


def test_a_method_may_derive_from_the_shared_deconvolution():
    inputs = landweber.METHOD.example().inputs
    assert as_it_is.METHOD.check(**inputs) > inputs["data"].nbytes
    result = as_it_is.as_it_is(**inputs)
    np.testing.assert_allclose(result.result, inputs["data"], rtol=1e-5)
    assert result.chosen["sigma"] == pytest.approx(1, rel=0.3)
