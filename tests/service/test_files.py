"""Files through the running service: what goes in comes out, and nothing brings it down."""

import contextlib
import io
import json
import os
import signal

import numpy as np
import pytest
import schemathesis
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import HealthCheck, given, settings
from hypothesis.errors import Unsatisfiable
from schemathesis.checks import not_a_server_error
from scipy import io as scipy_io

from app.formats import FormatError, Selection
from app.formats.sandbox import Sandbox
from solvers import mm_mg, scenes
from tests.app.samples import FILES, saved, tiff

IMAGE_SOLVERS = ["mm-mg", "max-entropy", "mocod"]


def imagej(array, step, **notes):
    metadata = {"unit": "um", "axes": "ZYX"[-array.ndim :], **notes}
    return tiff(array.astype("f4"), imagej=True, resolution=(1 / step,) * 2, metadata=metadata)


def download(api, job):
    return io.BytesIO(api.get(job["outputs"]["result"]["url"]).raise_for_status().content)


@pytest.mark.parametrize("solver", IMAGE_SOLVERS)
def test_a_fits_file_comes_back_with_its_wcs_and_a_record_of_the_run(api, image, solver):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [150, 2], [-1e-4, 1e-4]
    primary = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "HST"}))
    unit = fits.ImageHDU((image + 50).astype("uint16"), wcs.to_header(), "SCI")
    job = api.solve(solver, data=saved(fits.HDUList([primary, unit]).writeto))
    result, header = fits.getdata(download(api, job), header=True)
    np.testing.assert_array_equal(result, api.array(job))
    assert WCS(header).pixel_to_world_values(3, 9) == wcs.pixel_to_world_values(3, 9)
    assert (header["TELESCOP"], header["RECSOLVE"]) == ("HST", solver)
    assert json.loads(header["RECON"])["chosen"] == job["report"]["chosen"]


@pytest.mark.parametrize("solver", IMAGE_SOLVERS)
def test_a_tiff_comes_back_with_its_voxel_size(api, image, solver):
    job = api.solve(solver, data=imagej(np.stack([image] * 3), 0.125, spacing=0.5))
    with tifffile.TiffFile(download(api, job)) as file:
        notes, page = file.imagej_metadata, file.pages[0]
        assert (file.series[0].axes, page.resolution, notes["spacing"]) == ("ZYX", (8, 8), 0.5)
        assert json.loads(notes["Info"])["solver"] == solver


def test_the_voxel_size_feeds_spacing_and_a_widefield_model(api, image):
    stack = np.stack([image] * 3).astype("f4")
    model = {
        "type": "widefield",
        "numerical_aperture": 1.2,
        "wavelength": 520,
        "refractive_index": 1.33,
    }
    params = {"psf_model": model, "boundary": "periodic", "max_iter": 5}
    job = api.solve(data=imagej(stack, 0.125, spacing=0.5), params=params)
    assert job["report"]["chosen"]["spacing"] == [0.5, 0.125, 0.125]
    expected = mm_mg(stack, spacing=[0.5, 0.125, 0.125], **params)
    np.testing.assert_array_equal(api.array(job), expected.result)
    np.testing.assert_array_equal(api.array(job, "outputs/psf"), expected.outputs["psf"])


def ome_with_optics(stack, objective='LensNA="1.2" Immersion="Water"'):
    """Two channels of three planes, with a voxel size and the optics of a confocal microscope."""
    channels = "".join(
        f'<Channel ID="Channel:{n}" SamplesPerPixel="1" EmissionWavelength="{wavelength}" '
        'AcquisitionMode="LaserScanningConfocalMicroscopy"/>'
        for n, wavelength in enumerate((520, 670))
    )
    xml = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        f'<Instrument ID="Instrument:0"><Objective ID="Objective:0" {objective}/></Instrument>'
        '<Image ID="Image:0"><ObjectiveSettings ID="Objective:0"/><Pixels ID="Pixels:0" '
        f'DimensionOrder="XYZCT" Type="float" SizeX="{stack.shape[3]}" SizeY="{stack.shape[2]}" '
        'SizeZ="3" SizeC="2" SizeT="1" PhysicalSizeX="0.1" PhysicalSizeY="0.1" PhysicalSizeZ="0.3">'
        f"{channels}<TiffData/></Pixels></Image></OME>"
    )
    return tiff(stack, description=xml, metadata=None, photometric="minisblack")


def test_a_microscope_takes_its_optics_from_the_file_and_names_what_is_missing(api, image):
    stack = np.array([[image] * 3] * 2, "f4")
    params = {"psf_model": {"type": "confocal"}, "weight": 1, "max_iter": 3}
    job = api.solve(data=ome_with_optics(stack), params=params)
    stated = {"type": "confocal", "numerical_aperture": 1.2, "refractive_index": 1.333}
    models = [stated | {"wavelength": wavelength} for wavelength in (520, 670)]
    assert job["report"]["chosen"]["psf_model"] == models
    expected = mm_mg(
        stack, channel_axis=0, spacing=[0.3, 0.1, 0.1], **params | {"psf_model": models}
    )
    np.testing.assert_allclose(api.array(job, "outputs/psf"), expected.outputs["psf"], atol=1e-7)

    refusal = api.submit(data=ome_with_optics(stack, 'Immersion="Water"'), params=params)
    assert refusal.status_code == 422
    assert "needs 'numerical_aperture', which you did not give" in refusal.json()["detail"]


def test_a_psf_that_was_found_serves_a_later_job(api):
    stars = scenes.point_sources((96, 96), (1.5, 1.5), 25)
    first = api.solve(data=stars, params={"psf_model": {"type": "auto"}})
    assert first["report"]["chosen"]["psf_model"] == {"type": "points"}
    psf, chosen = f"job:{first['id']}/outputs/psf", first["report"]["chosen"]
    again = api.solve(data=stars, psf=psf, params=chosen)
    np.testing.assert_allclose(api.array(again), api.array(first), rtol=0.02, atol=5)


@pytest.mark.parametrize("solver", ["mm-mg", "max-entropy"])
def test_different_pixel_sizes_are_quoted(api, image, solver):
    job = api.solve(solver, data=imagej(image, 0.125), psf=imagej(scenes.gaussian(5, 1), 0.25))
    message = next(w["message"] for w in job["warnings"] if w["code"] == "pixel_size_mismatch")
    assert "0.125 um" in message
    assert "0.25 um" in message


def test_an_envi_cube_with_no_data_and_a_table_of_spectra(api):
    basis, maps = scenes.dye_spectra(), np.random.default_rng(0).random((3, 6, 7))
    cube = np.tensordot(basis, maps, 1).astype("<f4")
    cube[:, 2, 3] = -9999
    header = (
        b"ENVI\nsamples=7\nlines=6\nbands=5\ndata type=4\ninterleave=bsq\ndata ignore value=-9999"
    )
    rows = (";".join(map(str, [400 + 50 * i, *row])) for i, row in enumerate(basis))
    table = "\r\n".join(["Wellenlänge;a;b;c", *rows]).replace(".", ",").encode("cp1252")
    job = api.solve("gmrf-admm", data=cube.tobytes(), data_header=header, basis=table)
    assert job["report"]["metrics"]["missing_samples"] == 5
    assert api.array(job, "inputs/basis").shape == basis.shape
    np.testing.assert_allclose(api.array(job)[:, 0], maps[:, 0], atol=0.01)


def test_the_default_download_has_the_format_of_the_input(api, image):
    job = api.solve(data=saved(scipy_io.savemat, {"x": image}))
    np.testing.assert_array_equal(scipy_io.loadmat(download(api, job))["result"], api.array(job))
    job = api.solve(data=saved(np.savetxt, image))
    np.testing.assert_array_equal(
        np.loadtxt(download(api, job), "f4", delimiter=","), api.array(job)
    )


def test_limits_on_parts_and_depth(api):
    response = api.submit("mocod", **{f"training-{n}": b"1" for n in range(300)})
    assert (response.status_code, response.json()["code"]) == (413, "too_many_parts")
    for padding in (0, 1 << 18):
        body = b" " * padding + b'{"inputs": {"data": ' + b"[" * 5000 + b"]" * 5000 + b"}}"
        response = api.post(
            "/v1/solvers/mm-mg/jobs", content=body, headers={"Content-Type": "application/json"}
        )
        assert "RECON_MAX_JSON_DEPTH" in response.json()["detail"]


@pytest.mark.parametrize("name", FILES)
def test_an_altered_file_is_taken_or_refused(api, name):
    rng = np.random.default_rng(0)
    for _ in range(12):
        content = np.frombuffer(FILES[name], np.uint8).copy()
        content[rng.integers(8, rng.choice([200, 1200, content.size]), 3) % content.size] = (
            rng.integers(0, 256, 3)
        )
        response = api.submit("max-entropy", data=content.tobytes(), params={"max_iter": 1})
        assert response.status_code in (202, 422), response.text
        if response.is_success:
            api.delete(response.headers["Location"])


def test_a_decoder_that_dies_costs_one_file(tmp_path):
    sandbox, path = Sandbox(), tmp_path / "upload"
    path.write_bytes(FILES["png"])
    try:
        with path.open("rb") as file:
            for death, cause in ((_crash, "damaged.*stopped the decoder"), (_die, "of memory")):
                with pytest.raises(FormatError, match=cause):
                    sandbox.run(death, [file], Selection(2**20))
                assert sandbox.read(file, Selection(2**20), None).array.shape == (32, 40, 3)
    finally:
        sandbox.close()


def _die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def _crash(*_):
    os.kill(os.getpid(), signal.SIGSEGV)


def test_no_request_that_the_schema_suggests_is_a_server_error(api, stack):
    schema = schemathesis.openapi.from_dict(api.get("/openapi.json").json())
    for operation in (result.ok() for result in schema.get_all_operations()):
        for mode in schemathesis.GenerationMode:

            @settings(max_examples=12, suppress_health_check=list(HealthCheck))
            @given(case=operation.as_strategy(generation_mode=mode))
            def probe(case):
                response = case.call(stack.url, headers={"Prefer": "wait=0"}, timeout=30)
                case.validate_response(response, checks=[not_a_server_error])

            with contextlib.suppress(Unsatisfiable):
                probe()
