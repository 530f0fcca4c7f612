"""What a pipeline needs for a plate: recipes, labels, the feed of endings, turns and provenance."""

import gzip
import hashlib
import io
import json
import subprocess
import sys
import uuid
import zipfile
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile
from astropy.io import fits

import recon
from app import formats
from app.documents.provenance import SETTINGS
from app.stack.local import local_stack
from benchmarks import plate
from solvers import deblur, mm_mg

QUICK = {"weight": 1, "delta": 1, "max_iter": 2}
GENERATOR = Path(sys.prefix) / "generator/bin/openapi-python-client"


@pytest.fixture(scope="module")
def shared():
    with local_stack({"api_keys": "ada:one,bo:two", "concurrency": 1, "max_queued_jobs": 12}) as s:
        yield s


@pytest.fixture
def api(shared, connect):
    with connect(shared.url, "one") as api:
        yield api


@pytest.fixture
def bo(shared, connect):
    with connect(shared.url, "two") as api:
        yield api


@pytest.fixture
def client(shared):
    with recon.Client(shared.url, "one") as client:
        yield client


@pytest.fixture
def labels():
    return {"plate": f"P:{uuid.uuid4().hex} & é"}


@pytest.mark.parametrize("tile", [None, 32])
def test_a_recipe_repeats_its_job_in_each_of_its_forms(client, tmp_path, tile):
    first = client.deblur(plate.well(2), plate.PSF, tile=tile)
    (path := tmp_path / "recipe.json").write_text(json.dumps(first.recipe()))
    for recipe in (first, f"job:{first.id}", first.recipe(), path):
        again = client.deblur(plate.well(2), recipe=recipe, tile=tile)
        assert again.warnings == first.warnings
        assert np.linalg.norm(again.result - first.result) < 2e-3 * np.linalg.norm(first.result)


def test_the_service_follows_a_recipe_as_the_function_does(api):
    recipe = deblur(plate.well(2), plate.PSF).recipe
    expected = deblur(plate.well(1), recipe=recipe).result
    body = {"inputs": {"data": plate.well(1).tolist()}, "recipe": recipe}
    sent = api.poll(api.post("/v1/tasks/deblur/jobs", json=body).json(), wait=60)
    for job in (sent, api.solve("deblur", data=plate.well(1), recipe=recipe)):
        assert job["report"]["solver"] == recipe["solver"]
        np.testing.assert_allclose(api.array(job), expected, rtol=1e-3)


def test_data_that_contradict_a_recipe_get_a_warning_and_no_new_choice(client):
    first = client.deblur(plate.well(2), plate.PSF)
    noisy = plate.well(2) + np.random.default_rng(0).normal(0, 30, (64, 64))
    other = client.deblur(noisy, recipe=first)
    assert "recipe_mismatch" in [warning["code"] for warning in other.warnings]
    assert other.report["chosen"]["weight"] == first.report["chosen"]["weight"]


def test_an_unusable_recipe_is_refused_with_its_cause(api, bo, image):
    theirs = bo.solve(data=image, params=QUICK)
    for recipe, code, cause in [
        (f"job:{theirs['id']}", "invalid_reference", "There is no job"),
        ({"solver": "mm-gm"}, "invalid_recipe", "mm-mg"),
        ({"solver": "mm-mg", "params": {"weight": -1}}, "invalid_recipe", "weight"),
        ({"solver": "mocod"}, "conflict", "mocod"),
        ([1], "invalid_json", "recipe"),
    ]:
        problem = api.submit(data=image, recipe=recipe).json()
        assert (problem["code"], cause in problem["detail"]) == (code, True), problem
    endless = api.start_endless()
    assert api.get(f"/v1/jobs/{endless['id']}/recipe").status_code == 409
    api.delete(f"/v1/jobs/{endless['id']}")


def test_a_batch_is_listed_zipped_canceled_and_deleted_by_its_label(
    api, bo, client, image, labels, tmp_path
):
    tifffile.imwrite(source := tmp_path / "A01.tif", image.astype("f4"))
    done = [client.submit("denoise", source, labels=labels).wait() for _ in range(2)]
    other = client.submit("mm-mg", image, params=QUICK, labels={"plate": "other"}).wait()
    theirs = bo.solve(data=image, params=QUICK, labels=labels)
    endless = api.start_endless()
    waiting = client.submit("denoise", source, labels=labels | {"row": "B"})
    assert [job.id for job in client.jobs(labels=labels)] == [waiting.id, done[1].id, done[0].id]
    assert [job.labels for job in client.jobs(labels=labels | {"row": "B"})] == [waiting.labels]
    assert client.cancel_jobs(labels) == 1
    api.delete(f"/v1/jobs/{endless['id']}")

    with zipfile.ZipFile(client.save_results(tmp_path / "all.zip", labels)) as archive:
        assert archive.namelist() == ["A01-denoised.tif", "A01-denoised-2.tif", "no-result.json"]
        first = tifffile.imread(io.BytesIO(archive.read("A01-denoised.tif")))
        (absent,) = json.loads(archive.read("no-result.json"))
    np.testing.assert_array_equal(first, done[0].result)
    assert (absent["id"], absent["name"], absent["code"]) == (waiting.id, "A01.tif", "canceled")

    assert client.delete_jobs(labels) == 3
    assert not list(client.jobs(labels=labels))
    assert other.refresh().status == bo.poll(theirs)["status"] == "succeeded"


@pytest.mark.parametrize("route", ["POST /cancel", "DELETE ", "GET /results.zip"])
@pytest.mark.parametrize("query", ["", "label=", "label=a", "label=a:b&status=failed", "lable=a:b"])
def test_acting_on_many_jobs_takes_a_label_and_nothing_unknown(api, route, query):
    verb, path = route.split(" ")
    assert api.request(verb, f"/v1/jobs{path}?{query}").json()["code"] == "invalid_request"


@pytest.mark.parametrize("bad", [{"a": 1}, {"a:b": "c"}, {"": "c"}, {"a": "\n"}, {"a": "x" * 257}])
def test_labels_are_short_texts(api, image, bad):
    assert api.submit(data=image, labels=bad).json()["code"] == "invalid_labels"


def test_the_feed_gives_each_ending_once_and_in_order(api, bo, client, image, labels):
    feed, endless = client.endings("now", timeout=0.2), api.start_endless()
    jobs = [client.submit("mm-mg", image, params=QUICK, labels=labels) for _ in range(3)]
    assert not list(feed)
    jobs[2].cancel()
    api.post(f"/v1/jobs/{endless['id']}/cancel")
    jobs[1].wait()
    bo.solve(data=image, params=QUICK, labels=labels)
    order = [jobs[2].id, endless["id"], jobs[0].id, jobs[1].id]
    assert [job.id for job in feed] == order
    assert not list(client.endings(feed.cursor, timeout=0))
    order.remove(endless["id"])
    assert [job.id for job in client.endings(labels=labels, timeout=0)] == order

    query = {"ended_after": "0", "limit": 1, "label": f"plate:{labels['plate']}"}
    for expected in ([order[0]], [order[1]], [order[2]], []):
        page = api.get("/v1/jobs", params=query).json()
        assert [job["id"] for job in page["jobs"]] == expected
        query["ended_after"] = page["next_cursor"]
    later = client.submit("mm-mg", image, labels=labels)
    page = api.get("/v1/jobs", params=query, headers={"Prefer": "wait=60"}).json()
    assert [job["id"] for job in page["jobs"]] == [later.id]


def test_keys_take_turns_and_each_has_its_own_limit(api, bo, image):
    endless = api.start_endless()
    many = [api.submit(data=image, params=QUICK).json() for _ in range(12)]
    assert api.submit(data=image, params=QUICK).json()["code"] == "queue_full"
    one = bo.submit(data=image, params=QUICK).json()
    metrics = api.get("/metrics").text
    assert 'recon_key_queue_depth{key="ada"} 12' in metrics
    assert 'recon_key_queue_depth{key="bo"} 1.0' in metrics
    api.delete(f"/v1/jobs/{endless['id']}")
    starts = [api.poll(job, wait=60)["started_at"] for job in many]
    assert starts == sorted(starts)
    assert bo.poll(one, wait=60)["started_at"] < starts[1]


def test_a_request_id_is_echoed_or_made_up_and_logged_with_the_key(shared, api, image, eventually):
    assert len(api.get("/v1/nothing").headers["X-Request-ID"]) == 32
    answer = api.submit(data=image, headers={"X-Request-ID": "run-7", "Prefer": "wait=60"})
    assert answer.headers["X-Request-ID"] == "run-7"

    def lines():
        return [line for line in shared.log.read_text().splitlines() if answer.json()["id"] in line]

    eventually(lambda: any("succeeded" in line for line in lines()))
    assert all("run-7" in line and "ada" in line for line in lines())


def test_an_unknown_query_parameter_is_accepted_and_named(api, image):
    answer = api.post("/v1/tasks/denoise/jobs?timelimit=1", json={"inputs": {"data": [1, 2, 3, 4]}})
    warning = answer.json()["warnings"][0]
    assert (answer.status_code, warning["code"]) == (202, "unknown_query_parameter")
    assert all(name in warning["message"] for name in ("timelimit", "time_limit"))
    assert "statsu" in api.get("/v1/jobs?statsu=failed").json()["warnings"][0]["message"]
    known = api.get("/v1/jobs?status=failed&label=a:b&ended_after=0&limit=1")
    assert ("Warning" in known.headers, "warnings" in known.json()) == (False, False)
    assert "tiel" in api.get("/v1/solvers?tiel=1").headers["Warning"]


def test_a_download_says_enough_to_repeat_it(client, tmp_path):
    tifffile.imwrite(source := tmp_path / "C07.tif", plate.well(2))
    job = client.deblur(source, plate.PSF)
    digest = hashlib.sha256(source.read_bytes()).hexdigest()
    assert job.record["version"] == recon.__version__
    assert job.record["inputs"]["data"]["sha256"] == digest
    with tifffile.TiffFile(job.save(tmp_path / "out.tif")) as file:
        texts = [str(tag.value) for tag in file.pages[0].tags]
    text = next(own for own in texts if digest in own)
    record = json.JSONDecoder().raw_decode(text, text.index('{"solver"'))[0]
    assert record["inputs"]["data"] == {"name": "C07.tif", "sha256": digest}
    assert (record["method"], record["version"]) == ("mm-mg", recon.__version__)
    np.testing.assert_allclose(
        mm_mg(plate.well(2), psf=plate.PSF, **record["chosen"]).result, job, 1e-3
    )


@pytest.mark.parametrize(
    "extension", sorted(formats.WRITERS.keys() - {"npy", "csv", "json", "bmp"})
)
def test_every_format_that_holds_text_names_what_made_it(api, image, extension, tmp_path):
    job = api.solve(data=image, params=QUICK)
    content = api.file(job, f"outputs/result.{extension}")
    if extension == "nii.gz":
        content = gzip.decompress(content)
    if extension == "zarr.zip":
        archive = zipfile.ZipFile(io.BytesIO(content))
        content = b"".join(map(archive.read, archive.namelist()))
    if extension == "mrc":
        (tmp_path / "result.mrc").write_bytes(content)
        assert mrcfile.validate(tmp_path / "result.mrc")
    if extension == "fits":
        content = fits.getheader(io.BytesIO(content))["RECON"].encode()
    assert SETTINGS.search(content)
    for text in (job["inputs"]["data"]["sha256"], recon.__version__, "mm-mg", "max_iter"):
        assert text.encode() in content


def test_the_header_prefer_may_still_come_several_times(api, image):
    headers = [("Prefer", "respond-async"), ("Prefer", "wait=60")]
    assert api.submit(data=image, headers=headers).json()["status"] == "succeeded"


def test_the_interactive_page_is_told_of_the_key_every_time(api):
    for _ in range(2):
        document = api.get("/openapi.json").json()
        assert document["components"]["securitySchemes"]["key"]["scheme"] == "bearer"
        assert document["security"] == [{"key": []}]


_USE_OF_THE_GENERATED = """
import io, sys
from made import AuthenticatedClient
from made.api.downloads import get_output
from made.api.jobs import get_job
from made.api.tasks import submit_denoise
from made.models import GetOutputExt, SubmitDenoiseFilesBody
from made.types import File

client = AuthenticatedClient(sys.argv[1], token="one", httpx_args={"trust_env": False})
body = SubmitDenoiseFilesBody(data=File(open("in.npy", "rb"), "in.npy"))
job = submit_denoise.sync(client=client, body=body)
assert get_job.sync(job.id, client=client, prefer="wait=60").status == "succeeded"
result = get_output.sync(job.id, "result", GetOutputExt.NPY, client=client)
open("out.npy", "wb").write(result.payload.read())
"""


@pytest.mark.skipif(not GENERATOR.exists(), reason="needs the generator that `make test` installs")
def test_a_generated_client_submits_waits_and_downloads(shared, api, image, tmp_path):
    (tmp_path / "openapi.json").write_bytes(api.get("/openapi.json").content)
    (tmp_path / "settings.json").write_text('{"post_hooks": []}')
    np.save(tmp_path / "in.npy", image)
    options = ["--path=openapi.json", "--config=settings.json", "--meta=none", "--output-path=made"]
    for command in (
        [GENERATOR, "generate", *options, "--fail-on-warning"],
        [GENERATOR.with_name("python"), "-c", _USE_OF_THE_GENERATED, shared.url],
    ):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), recon.denoise(image).result)
