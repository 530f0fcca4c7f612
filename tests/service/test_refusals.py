"""Bad requests get a problem document that names the cause, and leave nothing behind."""

import numpy as np
import pytest

from tests.app.samples import saved

SUBMIT = "/v1/solvers/mm-mg/jobs"
DATA = np.ones((8, 8))


def assert_problem(response, status, mention):
    assert response.status_code == status, response.text
    assert response.headers["Content-Type"] == "application/problem+json"
    problem = response.json()
    assert problem["status"] == status
    assert problem["code"].isidentifier()
    assert mention in problem["detail"]


@pytest.fixture
def nothing_left(api, stack):
    def state():
        jobs = {job["id"] for job in api.get("/v1/jobs").json()["jobs"]}
        return jobs, set((stack.data_dir / "blobs").iterdir())

    before = state()
    yield
    assert state() == before


@pytest.mark.usefixtures("nothing_left")
@pytest.mark.parametrize(
    ("parts", "mention"),
    [
        ({"psf": DATA}, "'data' is required"),
        ({"data": DATA, "pfs": DATA}, "'psf'"),
        ({"data": DATA, "sigma": "3"}, "'params'"),
        ({"data": DATA, "params": {"wieght": 1}}, "'weight'"),
        ({"data": DATA, "params": {"channel_axis": 0}}, "channel_axis"),
        ({"data": DATA, "params": {"sigma": -1}}, "'sigma'"),
        ({"data": DATA, "params": '{"sigma": NaN}'}, "'sigma'"),
        ({"data": DATA, "params": "{"}, "not valid JSON"),
        ({"data": DATA, "params": "[" * 10_000}, "not valid JSON"),
        ({"data": DATA, "params": "[1]"}, "JSON object"),
        ({"data": DATA, "psf": np.array([[1.0, -1.0]])}, "psf"),
        ({"data": DATA, "missing": np.zeros((3, 5))}, "(3, 5)"),
        ({"data": DATA, "read": {"data": {"axes": "ZYX"}}}, "(8, 8)"),
        ({"data": DATA, "read": {"data": {"axes": "XX"}}}, "'XX'"),
        ({"data": DATA, "read": {"data": {"axis": "YX"}}}, "'axes'"),
        ({"data": DATA, "read": {"data": {"shape": [3, 3]}}}, "[3, 3]"),
        ({"data": DATA, "read": {"data": {"key": "Y"}}}, "'key'"),
        ({"data": DATA, "read": {"data": 1}}, "object"),
        ({"data": DATA, "read": {"psf": {}}}, "not sent"),
        ({"data": b""}, "empty"),
        ({"data": b"<html>"}, "not recognised"),
        ({"data": b"\x93NUMPY\x01"}, "truncated"),
        ({"data": np.array(["a"])}, "numbers"),
        ({"data": np.ones((0, 3))}, "empty"),
        ({"data": np.array(1.0)}, "single number"),
        ({"data": DATA * 1j}, "data"),
        ({"data": "photo.png"}, "@FILE"),
        ({"data": f"job:{'0' * 32}/result"}, "no job"),
        ({"data": "job:../data"}, "no job"),
    ],
)
def test_a_bad_form_is_refused(api, parts, mention):
    assert_problem(api.submit(**parts), 422, mention)


@pytest.mark.usefixtures("nothing_left")
@pytest.mark.parametrize(
    ("media_type", "body", "mention"),
    [
        ("application/json", '{"inputs": {"data": [[1, 2], [3]]}}', "one length"),
        ("application/json", '{"inputs": {"data": {"a": 1}}}', "nested lists"),
        ("application/json", '{"inputs": {"data": [1, 2]}, "param": {}}', "'param'"),
        ("application/json", '{"inputs": {"\\ud800": [1]}}', "not valid JSON"),
        ("application/json", "{}", "'data' is required"),
        ("multipart/form-data", "", "boundary"),
        ("multipart/form-data; boundary=b", "nonsense", "multipart"),
        ("text/plain", "1 2 3", "multipart/form-data"),
    ],
)
def test_a_bad_body_is_refused(api, media_type, body, mention):
    response = api.post(SUBMIT, content=body, headers={"Content-Type": media_type})
    assert_problem(response, 422, mention)


@pytest.mark.usefixtures("nothing_left")
def test_an_upload_is_limited_whether_or_not_it_states_its_length(api):
    assert_problem(api.submit(data=bytes(20_000_001)), 413, "20,000,000")
    chunks = (b" " * 1_000_000 for _ in range(21))
    response = api.post(SUBMIT, content=chunks, headers={"Content-Type": "application/json"})
    assert_problem(response, 413, "20,000,000")


@pytest.mark.parametrize(
    ("verb", "path", "status", "mention"),
    [
        ("GET", "/nowhere", 404, "/nowhere"),
        ("PUT", "/v1/solvers", 405, "PUT"),
        ("GET", "/v1/solvers/mmmg", 404, "'mm-mg'"),
        ("POST", "/v1/solvers/mmmg/jobs", 404, "'mm-mg'"),
        ("GET", "/v1/jobs/%00", 404, "no job"),
        ("POST", f"/v1/jobs/{'0' * 32}/cancel", 404, "no job"),
        ("DELETE", "/v1/jobs/%2e%2e", 404, "no job"),
        ("GET", "/v1/jobs?status=done", 422, "'status'"),
        ("GET", "/v1/jobs?limit=0", 422, "'limit'"),
        ("GET", "/v1/jobs?cursor=x", 422, "'cursor'"),
        ("GET", "/v1/jobs?solver=*", 422, "no solver"),
    ],
)
def test_a_bad_address_is_refused(api, verb, path, status, mention):
    assert_problem(api.request(verb, path), status, mention)


def test_a_bad_download_is_refused(api):
    outputs = f"/v1/jobs/{api.solve(data=np.ones((5, 6, 7)))['id']}/outputs"
    assert_problem(api.get(f"{outputs}/results.npy"), 404, "'result'")
    assert_problem(api.get(f"{outputs}/result.gif"), 404, "tif")
    assert_problem(api.get(f"{outputs}/result.png"), 422, "(5, 6, 7)")
    assert_problem(api.get(f"{outputs}/result.csv"), 422, "(5, 6, 7)")


@pytest.mark.parametrize("lost", [4, 12, 60])
def test_a_body_that_stops_before_its_closing_boundary_is_refused(api, image, lost):
    files = {"data": saved(np.save, image), "psf": saved(np.save, np.ones((3, 3)))}
    request = api.build_request("POST", "/v1/solvers/mm-mg/jobs", files=files)
    headers = {"Content-Type": request.headers["Content-Type"]}
    response = api.post(request.url, content=request.read()[:-lost], headers=headers)
    assert (response.status_code, response.json()["code"]) == (422, "invalid_body")
    assert "closing boundary" in response.json()["detail"]
