"""What an instrument's files say of the PSF and the light, through the service."""

import io

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from solvers import scenes
from tests.app.samples import as_fits


@pytest.fixture
def stars():
    return scenes.photograph(scenes.stars(100, decades=2, sky=20), scenes.gaussian(13, 1.5), 2)[0]


def test_a_psf_is_resampled_by_the_pixel_sizes_that_the_files_state(api, stars):
    sky = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1 / 3600, "CDELT2": 1 / 3600}
    data, fine = as_fits(stars, **sky), as_fits(scenes.gaussian(49, 5.9), SECPIX=0.25)
    job = api.solve("max-entropy", data=data, psf=fine)
    chosen = job["report"]["chosen"]
    assert [warning["code"] for warning in job["warnings"]] == [
        "pixel_size_mismatch",
        "psf_adjusted",
    ]
    assert chosen["psf_spacing"] == pytest.approx([0.25, 0.25])
    assert chosen["psf_width"] == pytest.approx([1.5, 1.5], rel=0.02)
    assert job["outputs"]["misfit"]["axes"] == "YX"
    assert np.median(api.array(job, "outputs/misfit")) == pytest.approx(1, abs=0.15)

    again = api.solve("max-entropy", data=data, psf=f"job:{job['id']}/outputs/psf", params=chosen)
    np.testing.assert_allclose(api.array(again), api.array(job), rtol=1e-2)

    kept = api.solve("max-entropy", data=data, psf=fine, params={"refine_psf": False})
    assert kept["outputs"]["psf"]["shape"] == [49, 49]
    assert "used as it is" in kept["warnings"][0]["message"]


def test_a_radio_map_comes_back_per_pixel_and_without_its_beam(api):
    radius = np.hypot(*np.ogrid[-16:16, -16:16])
    beam = np.cos(radius) * np.exp(-radius / 4)
    dirty = np.random.default_rng(0).normal(0.7 * np.roll(beam, 3, axis=0), 0.003)
    job = api.solve(
        "max-entropy", data=as_fits(dirty, BUNIT="JY/BEAM", BMAJ=1e-3), psf=as_fits(beam)
    )
    result, header = fits.getdata(io.BytesIO(api.file(job, "outputs/result.fits")), header=True)
    assert (header["BUNIT"], "BMAJ" in header) == ("JY/pixel", False)
    assert result[17:22, 14:19].sum() == pytest.approx(0.7, rel=0.05)


def test_only_a_picture_file_may_be_taken_for_srgb(api):
    shake = scenes.camera_shake(15, 1)
    light, _ = scenes.photograph((scenes.leaves(176, 3) / 255) ** 3.3, shake, 0)
    picture = (
        np.random.default_rng(0).normal(255 * light ** (1 / 2.2), 1.5).clip(0, 255).astype("u1")
    )
    png, tiff = io.BytesIO(), io.BytesIO()
    Image.fromarray(picture).save(png, "PNG")
    tifffile.imwrite(tiff, picture)
    jobs = [api.solve(data=file.getvalue(), psf=shake) for file in (png, tiff)]
    assert [job["report"]["chosen"]["transfer"] for job in jobs] == ["srgb", "linear"]
