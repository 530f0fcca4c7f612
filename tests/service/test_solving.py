"""Arrays go in, and the right arrays come out."""

import io

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import sparse

from solvers import mm_mg, mocod
from worker.catalog import CATALOG

PSF = np.outer([1.0, 2, 1], [1, 4, 2])


@pytest.mark.parametrize("method", CATALOG.values(), ids=CATALOG)
def test_each_example_improves_and_can_be_reproduced(api, method):
    example = method.example()
    job = api.solve(method.name, **example.inputs, params=dict(example.params))
    result = api.array(job)
    assert np.linalg.norm(result - example.truth) < np.linalg.norm(example.before - example.truth)
    assert job["progress"]["fraction"] == 1
    assert job["created_at"] <= job["started_at"] <= job["finished_at"]
    assert all(api.get(output["url"]).is_success for output in job["outputs"].values())
    assert len(job["outputs"]["history"]["columns"]) == api.array(job, "outputs/history").shape[1]
    assert Image.open(io.BytesIO(api.file(job, "preview.png"))).format == "PNG"

    references = {name: f"job:{job['id']}/{name}" for name in example.inputs}
    again = api.solve(method.name, **references, params=job["params"] | job["report"]["chosen"])
    np.testing.assert_allclose(api.array(again), result, atol=1e-4 * np.abs(result).max())


@pytest.mark.parametrize("method", CATALOG.values(), ids=CATALOG)
def test_each_solver_is_described(api, method):
    entry = api.get(f"/v1/solvers/{method.name}").json()
    assert entry in api.get("/v1/solvers").json()["solvers"]
    assert list(entry["inputs"]) == list(method.inputs)
    assert {"result", "history"} <= entry["outputs"].keys()
    route = api.get("/openapi.json").json()["paths"][f"/v1/solvers/{method.name}/jobs"]["post"]
    for body in route["requestBody"]["content"].values():
        params = body["schema"]["properties"]["params"]
        assert params["properties"].keys() == method.parameters.model_fields.keys()
        assert "$ref" not in str(params)


def test_the_service_gives_what_the_function_gives(api, image):
    job = api.solve(data=np.asfortranarray(image.astype(">f8")), psf=PSF, params=b'{"sigma": 5}')
    np.testing.assert_array_equal(api.array(job), mm_mg(image, psf=PSF, sigma=5).result)
    np.testing.assert_array_equal(api.array(job, "inputs/data"), image)


def test_json_goes_in_and_out(api):
    body = {"inputs": {"data": [3, 3, 3, None, 3, 3, 3, 3]}}
    job = api.poll(api.post("/v1/solvers/mm-mg/jobs", json=body).json(), wait=60)
    assert api.get(job["inputs"]["data"]["url"].replace(".tif", ".json")).json()[3] is None
    result = api.get(f"/v1/jobs/{job['id']}/outputs/result.json").json()
    assert result == pytest.approx([3] * 8, rel=1e-3)


def test_colours_are_restored_and_alpha_passes_through(api):
    picture = np.random.default_rng(0).integers(0, 256, (20, 24, 4), dtype=np.uint8)
    job = api.solve(data=imagecodecs.png_encode(picture), psf=PSF)
    expected = mm_mg(picture[..., :3], psf=PSF, channel_axis=2).result
    np.testing.assert_array_equal(api.array(job), np.dstack([expected, picture[..., 3]]))
    download = imagecodecs.png_decode(api.file(job, "outputs/result.png"))
    np.testing.assert_array_equal(download, api.array(job).round().clip(0, 255))


def test_a_hyperstack_comes_back_as_one_and_its_companion_is_reordered(api):
    rng = np.random.default_rng(0)
    stack, mask = rng.random((5, 2, 12, 14), np.float32), rng.random((5, 2, 12, 14)) < 0.2
    file = io.BytesIO()
    tifffile.imwrite(file, stack, imagej=True, metadata={"axes": "ZCYX", "spacing": 2.0})
    job = api.solve(
        data=file.getvalue(),
        missing=mask.swapaxes(0, 1),
        read={"missing": {"axes": "CZYX"}},
        params={"spacing": [2, 1, 1]},
    )
    expected = mm_mg(stack, missing=mask, spacing=[2, 1, 1], channel_axis=1).result
    with tifffile.TiffFile(io.BytesIO(api.file(job, "outputs/result.tif"))) as tiff:
        assert (tiff.series[0].axes, tiff.imagej_metadata["spacing"]) == ("ZCYX", 2.0)
        np.testing.assert_array_equal(tiff.asarray(), expected)


def test_a_mask_may_be_a_colour_picture(api, image):
    mask = np.eye(*image.shape, dtype=np.uint8)
    picture = imagecodecs.png_encode(255 * np.dstack([mask, mask, mask, np.ones_like(mask)]))
    results = [api.array(api.solve(data=image, missing=form)) for form in (mask, picture)]
    np.testing.assert_array_equal(*results)


def test_an_operator_gives_a_result_of_another_shape(api):
    operator = np.random.default_rng(0).normal(size=(90, 30))
    job = api.solve(data=operator @ np.ones(30), operator=operator, params={"shape": [5, 6]})
    assert job["outputs"]["result"]["axes"] == "YX"
    np.testing.assert_allclose(api.array(job), np.ones((5, 6)), atol=0.05)
    assert api.file(job, "preview.png").startswith(b"\x89PNG")


def test_a_cube_finds_its_band_axis_from_the_basis(api):
    rng = np.random.default_rng(0)
    maps, basis = rng.random((9, 8, 2)), rng.random((6, 2))
    job = api.solve("gmrf-admm", data=maps @ basis.T, basis=basis)
    assert (job["inputs"]["data"]["axes"], job["outputs"]["residual"]["axes"]) == ("YXC", "YX")
    np.testing.assert_allclose(api.array(job), maps, atol=1e-3)


def test_a_sparse_operator_stays_sparse_and_can_be_reused(api):
    matrix, x = sparse.eye_array(200_000, format="csr")[::2], np.zeros(200_000, complex)
    x[[4, 100]] = 2 + 1j, -3
    file = io.BytesIO()
    sparse.save_npz(file, matrix)
    first = api.solve("focuss", data=matrix @ x, operator=file.getvalue())
    job = api.solve("focuss", data=matrix @ x, operator=f"job:{first['id']}/operator")
    np.testing.assert_allclose(api.array(job), x, atol=1e-9)
    assert complex(api.file(job, "outputs/result.csv").split()[4].decode()) == pytest.approx(2 + 1j)
    stored = api.get(job["inputs"]["operator"]["url"]).content
    assert (sparse.load_npz(io.BytesIO(stored)) != matrix).nnz == 0
    assert "npz" in api.get(f"/v1/jobs/{job['id']}/inputs/operator.npy").json()["detail"]
    assert api.submit(data=file.getvalue()).json()["code"] == "input_too_large"


def test_a_sparse_matrix_with_a_stray_index_is_refused(api):
    file = io.BytesIO()
    np.savez(file, format=b"csr", shape=[2, 2], data=[1.0], indices=[10**9], indptr=[0, 1, 1])
    response = api.submit("focuss", data=np.ones(2), operator=file.getvalue())
    assert (response.status_code, response.json()["code"]) == (422, "unreadable_file")


def test_a_dictionary_is_learned_from_several_images_drawn_and_reused(api, image):
    def upload(array):
        np.save(file := io.BytesIO(), array)
        return "upload", file.getvalue()

    files = [("data", upload(image)), ("training", upload(image.T)), ("training", upload(-image))]
    job = api.poll(api.post("/v1/solvers/mocod/jobs", files=files).json(), wait=60)
    np.testing.assert_array_equal(api.array(job), mocod(image, training=[image.T, -image]).result)
    assert Image.open(io.BytesIO(api.file(job, "outputs/dictionary.png"))).size == (339, 339)

    atoms, reference = api.array(job, "outputs/dictionary"), f"job:{job['id']}/dictionary"
    params = {"learn": False, "max_nonzeros": 1}
    coded = api.solve("mocod", signals=atoms[:, :5], dictionary=reference, params=params)
    np.testing.assert_allclose(api.array(coded, "outputs/codes")[:5], np.eye(5), atol=1e-5)
    assert api.file(coded, "preview.png").startswith(b"\x89PNG")
    assert api.array(api.solve("focuss", data=atoms[:, 3], operator=reference)).argmax() == 3
