"""Inputs that a request names in a bucket or a folder, as they are found there."""

import contextlib

import numpy as np
import pytest

from app.stack.cluster import Cluster
from tests.app.samples import saved
from tests.service.buckets import start_s3

CUBE = np.arange(60, dtype="<i2").reshape(3, 4, 5)
HEADER = b"ENVI\nsamples = 5\nlines = 4\nbands = 3\ndata type = 2\ninterleave = bsq\n"


@pytest.fixture(scope="module")
def served(tmp_path_factory, connect, eventually):
    folder = tmp_path_factory.mktemp("stored")
    with contextlib.closing(Cluster(folder)) as cluster:
        variables = start_s3(cluster)
        cluster.start("redis")
        cluster.start("api", variables=variables, input_roots=f"s3://lab,s3://gone,{folder}")
        with connect(variables["AWS_ENDPOINT_URL_S3"]) as s3, connect(cluster.url()) as api:
            eventually(lambda: s3.answers("/") and api.answers("/v1/jobs"))
            s3.put("/lab").raise_for_status()
            content, cold = saved(np.save, CUBE), {"x-amz-storage-class": "GLACIER"}
            s3.put("/lab/cold.npy", content=content, headers=cold).raise_for_status()
            objects = {"odd/a//b.npy": content, "cube.hdr": HEADER, "cube.img": CUBE.tobytes()}
            for key, own in objects.items():
                s3.put(f"/lab/{key}", content=own).raise_for_status()
            yield api, s3, folder


def read(api, reference, **options):
    response = api.submit(data=reference, read={"data": options})
    assert response.status_code == 202, response.text
    return api.array(response.json(), "inputs/data")


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("s3://lab/cold.npy", "Glacier"),
        ("s3://gone/a.npy", "no such bucket"),
        ("s3://lab/a//b.npy", "empty part"),
        ("s3://lab/odd", "empty part"),
    ],
)
def test_what_no_second_try_will_mend_is_refused_with_its_cause(served, url, cause):
    response = served[0].submit(data=url)
    assert (response.status_code, response.json()["code"]) == (422, "invalid_reference")
    assert cause in response.json()["detail"]


def test_the_markers_of_folders_are_not_files(served):
    api, s3, _ = served
    for key in ("frames/", "frames/empty/"):
        s3.put(f"/lab/{key}").raise_for_status()
    for index, frame in enumerate(CUBE):
        s3.put(f"/lab/frames/{index}.npy", content=saved(np.save, frame)).raise_for_status()
    np.testing.assert_array_equal(read(api, "s3://lab/frames/", stack="Z"), CUBE)


@pytest.mark.parametrize("name", ["cube.hdr", "cube.img"])
def test_either_file_of_an_envi_pair_may_be_named(served, name):
    np.testing.assert_array_equal(read(served[0], f"s3://lab/{name}"), CUBE)


def test_a_file_url_is_decoded(served):
    api, _, folder = served
    np.save(path := folder / "a b é.npy", CUBE)
    np.testing.assert_array_equal(read(api, path.as_uri()), CUBE)
