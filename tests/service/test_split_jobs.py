"""One job across two workers of one process each."""

import contextlib
import io
import json
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image

from app.stack.cluster import Cluster
from app.stack.local import environment_for
from app.stack.serve import RECON
from benchmarks.watching import MemoryWatch
from recon import Client, Refused
from solvers import mm_mg, scenes
from solvers.splitting import run_in_parts
from worker.catalog import CATALOG
from worker.redis_link import connect as connect_to_redis

DATA = np.random.default_rng(0).normal(scenes.leaves(256), 9).astype("f4")
FIXED = {"weight": 30, "delta": 1}
# About a third of a second for a tile of 64 samples a side.
SLOW = {"weight": 1e3, "delta": 1e-6, "tol": 0, "max_iter": 3000, "dtype": "float64"}
WORKERS = ("worker-1", "worker-2")


@pytest.fixture(scope="module")
def running_cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("split")
    (folder / "roots").mkdir()
    settings = {"lease_seconds": 3, "concurrency": 1, "memory_bytes": "200MB"}
    with contextlib.closing(Cluster(folder, input_roots=folder / "roots", **settings)) as cluster:
        yield cluster


@pytest.fixture
def cluster(running_cluster, connect, eventually):
    names = ("redis", "api", *WORKERS)
    running_cluster.start(*(name for name in names if name not in running_cluster.processes))
    running_cluster.wait_until_ready()
    with connect(running_cluster.url()) as api:
        eventually(lambda: "recon_workers 2" in api.get("/metrics").text)
    return running_cluster


@pytest.fixture
def client(cluster):
    with Client(cluster.url()) as client:
        yield client


def starts(cluster, job):
    """What each worker has begun of the job, with the time."""
    # The last line may still be being written.
    lines = {n: (cluster.folder / f"{n}.log").read_text().split("\n")[:-1] for n in WORKERS}
    events = [
        (name, json.loads(line)) for name in WORKERS for line in lines[name] if job.id in line
    ]
    return [(name, e["message"]) for name, e in events if "starts attempt" in e["message"]]


def parts_done(job):
    return job.refresh().record["parts"]["done"]


def test_it_is_one_job_to_its_user_and_both_workers_share_it(cluster, client):
    steps = []
    job = client.submit("mm-mg", DATA, tile=64, **SLOW | {"max_iter": 1000})
    assert job.record["parts"] == {"total": 16, "done": 0}
    job.wait(on_progress=steps.append)
    expected = run_in_parts(CATALOG["mm-mg"], {"data": DATA, **SLOW, "max_iter": 1000}, 10**9, 64)
    np.testing.assert_array_equal(job.result, expected.result)
    assert (job.record["parts"], job.record["attempts"]) == ({"total": 16, "done": 16}, 1)
    fractions = [step["fraction"] for step in steps]
    assert fractions == sorted(fractions)
    assert {name for name, _ in starts(cluster, job)} == set(WORKERS)
    assert [other.id for other in client.jobs()] == [job.id]
    again = client.submit("mm-mg", job.reference("data"), **FIXED)
    np.testing.assert_array_equal(again.result, mm_mg(DATA, **FIXED).result)
    job.delete()
    assert not (cluster.folder / "blobs" / job.id).exists()


def test_a_plan_that_cannot_be_read_is_made_again(cluster, client, eventually):
    job = client.submit("mm-mg", DATA, tile=64, **SLOW | {"max_iter": 1000})
    eventually(lambda: parts_done(job))
    with connect_to_redis(cluster.redis_url) as redis:
        # A worker of an earlier release turns away a job of this format.
        assert redis.hget(f"recon:job:{job.id}", "version") == "3"
    [stored] = (cluster.folder / "blobs" / job.id).glob("*/plan.json")
    cluster.kill(*WORKERS)
    stored.write_text(stored.read_text().replace("MmMgPlan", "MovedPlan"))
    cluster.start(*WORKERS)

    expected = run_in_parts(CATALOG["mm-mg"], {"data": DATA, **SLOW, "max_iter": 1000}, 10**9, 64)
    np.testing.assert_array_equal(job.result, expected.result)
    assert (job.record["parts"], job.record["attempts"]) == ({"total": 16, "done": 16}, 2)
    eventually(lambda: not stored.parent.exists())
    job.delete()


def test_a_picture_comes_back_as_a_picture_with_its_transparency(client, tmp_path):
    picture = np.stack([DATA, DATA.T, DATA[::-1], DATA[:, ::-1]], -1).clip(0, 255).astype("u1")
    Image.fromarray(picture).save(path := tmp_path / "in.png")
    results = [
        np.asarray(
            Image.open(client.denoise(path, effort="fast", tile=tile).save(tmp_path / "out.png"))
        )
        for tile in (None, 128)
    ]
    np.testing.assert_array_equal(results[1][..., 3], picture[..., 3])
    assert np.sqrt(np.mean((results[1] - results[0].astype(int)) ** 2, axis=0)).max() < 0.25 * 9


def test_a_stack_that_no_worker_can_hold_is_never_held(cluster, client, tmp_path, connect):
    plane = np.tile(DATA, (6, 6)).astype("f8")
    with tifffile.TiffWriter(path := cluster.folder / "roots/stack.tif") as tiff:
        tiff.write(
            (plane + z for z in range(24)),
            shape=(24, *plane.shape),
            dtype="f8",
            metadata={"axes": "ZYX"},
        )
    with contextlib.ExitStack() as watches, connect(cluster.url()) as api:
        names = ("api", *WORKERS)
        memory = [watches.enter_context(MemoryWatch(cluster.processes[n].pid)) for n in names]
        job = client.submit("mm-mg", f"file:{path}", max_iter=1, **FIXED).wait()
        for name in ("result.tif", "result.zarr.zip"):
            job.save(tmp_path / name)
        preview = Image.open(io.BytesIO(api.file(job.record, "preview.png")))
        view = api.get(f"/v1/jobs/{job.id}/views/outputs/result").json()
    assert (job.record["name"], job.record["parts"]["total"] > 8) == ("stack.tif", True)
    assert (preview.size, view["sizes"]["Z"]) == ((1544, 768), 24)
    corner = np.stack([plane[:600, :600] + z for z in range(24)])
    result = tifffile.memmap(tmp_path / "result.tif")
    assert np.abs(result[:, :500, :500] - corner[:, :500, :500]).mean() < 9
    assert result[:, 1000].mean(axis=1) - plane[1000].mean() == pytest.approx(range(24), abs=0.9)
    # Each process takes some 250 MB before it does anything.
    assert max(watch.largest for watch in memory) < 150e6 + path.stat().st_size
    job.delete()


@pytest.mark.parametrize("step", ["to plan", "part 6 of", "to gather"])
def test_a_lost_worker_costs_only_what_it_held(cluster, client, step):
    """The worker is killed as soon as its log shows the step, which may be just after the step."""
    params = SLOW | {"max_iter": 600}
    job, holders = client.submit("mm-mg", DATA, tile=64, **params), []
    while not holders:
        holders = [name for name, message in starts(cluster, job) if step in message]
    cluster.kill(holders[0])
    expected = run_in_parts(CATALOG["mm-mg"], {"data": DATA, **params}, 10**9, 64)
    np.testing.assert_array_equal(job.result, expected.result)
    assert len(starts(cluster, job)) <= 16 + 2 + 1


@pytest.mark.parametrize("ending", ["cancel", "delete", "time_limit"])
def test_a_job_that_ends_early_leaves_no_parts(cluster, client, eventually, ending):
    limit = 4 if ending == "time_limit" else None
    job = client.submit("mm-mg", np.tile(DATA, (4, 4)), tile=32, time_limit=limit, **SLOW)
    folder = cluster.folder / "blobs" / job.id
    if limit:
        eventually(lambda: job.refresh().status == "failed")
        assert job.record["error"]["code"] == "time_limit"
    else:
        eventually(lambda: parts_done(job))
        getattr(job, ending)()
    kept = [] if ending == "delete" else ["inputs"]
    eventually(lambda: [path.name for path in folder.glob("*")] == kept)
    with connect_to_redis(cluster.redis_url) as redis:
        assert not redis.keys("*parts*") + redis.keys("recon:summaries:*")


def test_short_jobs_pass_long_ones_and_long_ones_go_on(cluster, client, eventually):
    splits = [client.submit("mm-mg", np.tile(DATA, (2, 2)), tile=32, **SLOW) for _ in range(3)]
    eventually(lambda: all(map(parts_done, splits)))
    before = sum(map(parts_done, splits))
    client.submit("mm-mg", DATA[:32], **FIXED).wait()
    # The two that were running, and what one worker finishes while the other takes the job.
    assert sum(map(parts_done, splits)) - before <= 5

    before = [parts_done(job) for job in splits]
    stream = [client.submit("mm-mg", DATA[:64, :64], **SLOW) for _ in range(24)]
    stream[-3].wait()
    assert all(parts_done(job) > count + 2 for job, count in zip(splits, before, strict=True))
    for job in splits + stream:
        job.delete()


def test_what_cannot_be_split_is_refused_with_the_reason(client):
    with pytest.raises(Refused, match=r"limit is 200 MB.*periodic") as refusal:
        client.submit("mm-mg", np.zeros((4000, 4000), "u1"), boundary="periodic")
    assert refusal.value.code == "job_too_large"
    with pytest.raises(Refused, match="`total` is a sum"):
        client.submit("max-entropy", DATA, total=5, tile=64)


def test_only_what_lies_under_the_roots_can_be_named(cluster, client, api, tmp_path):
    roots = cluster.folder / "roots"
    (roots / "planes").mkdir()
    for path in (
        roots / "a.npy",
        roots / "planes/1.npy",
        roots / "planes/2.npy",
        tmp_path / "secret.npy",
    ):
        np.save(path, DATA[:16])
    (roots / "near.npy").symlink_to("a.npy")
    (roots / "far.npy").symlink_to(tmp_path / "secret.npy")
    (roots / "away").symlink_to(tmp_path)
    np.save(cluster.folder / "roots-2.npy", DATA[:16])
    stacked = {"read": {"data": {"stack": "Z"}}}
    for name in ("a.npy", "near.npy", "planes/../a.npy"):
        assert client.submit("mm-mg", f"file:{roots}/{name}").result.shape == (16, 256)
    assert client.submit("mm-mg", f"file://{roots}/planes", **stacked).result.shape == (2, 16, 256)

    (roots / "planes/3.npy").symlink_to(tmp_path / "secret.npy")
    outside = ["far.npy", "away/secret.npy", "away/absent.npy", "../roots-2.npy", "planes", "a\0"]
    for text in [
        *(f"file:{roots}/{name}" for name in outside),
        "file:roots/a.npy",
        "s3://bucket/a",
    ]:
        with pytest.raises(Refused, match="not under RECON_INPUT_ROOTS"):
            client.submit("mm-mg", text, **stacked)
    assert "is empty" in api.submit(data=f"file:{roots}/a.npy").json()["detail"]


@pytest.mark.skipif(sys.platform != "linux", reason="the memory of a process is read from /proc")
def test_the_command_splits_a_job_to_stay_within_memory(tmp_path):
    data = np.tile(DATA, (12, 12))
    np.save(tmp_path / "in.npy", data)
    words = (
        "run mm-mg --local --json --data in.npy -o out.npy -p weight=30 -p delta=1 -p max_iter=3"
    )
    environment = environment_for({"memory_bytes": "80MB"})
    with (
        subprocess.Popen([*RECON, *words.split()], cwd=tmp_path, env=environment, stdout=-1) as run,
        MemoryWatch(run.pid) as memory,
    ):
        record = json.load(run.stdout)
    assert record["parts"]["done"] == record["parts"]["total"] > 4
    assert np.abs(np.load(tmp_path / "out.npy") - data).mean() == pytest.approx(5, abs=3)
    assert memory.largest < 480e6
