"""Catalogues of points, and frames from colour sensors, through the service."""

import io

import numpy as np
import pytest
from astropy import wcs
from astropy.io import fits
from astropy.table import Table
from playwright.sync_api import expect

from benchmarks import sky
from solvers import scenes
from tests.app.samples import as_fits
from tests.service.browsing import needs_browser

PLACE = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 250.4, "CRVAL2": 36.5}
PLACE |= {"CDELT1": -1 / 3600, "CDELT2": 1 / 3600}
FIELD = sky.field("glow", 0, side=96, count=12)


@pytest.mark.parametrize("split", [{}, {"tile": 48}])
def test_a_catalogue_downloads_with_names_and_places_on_the_sky(api, split):
    job = api.solve("deblur", data=as_fits(FIELD.data, **PLACE), psf=FIELD.psf, query=split)
    for extension in ("csv", "fits"):
        content = io.BytesIO(api.file(job, f"outputs/sources.{extension}"))
        table = Table.read(content, format=extension)
        assert table.colnames == ["y", "x", "flux", "flux_error", "ra", "dec"]
        expected = wcs.WCS(fits.Header(PLACE)).pixel_to_world_values(table["x"], table["y"])
        np.testing.assert_allclose([table["ra"], table["dec"]], expected, atol=1e-8, rtol=0)
    assert len(table) == 12
    brightest = FIELD.stars[FIELD.stars[:, 2].argmax()]
    np.testing.assert_allclose(list(table[0])[:3], brightest, rtol=0.02)
    extended, header = fits.getdata(io.BytesIO(api.file(job, "outputs/extended.fits")), header=True)
    assert header["CRVAL1"] == PLACE["CRVAL1"]
    assert np.median(np.abs(extended - FIELD.extended)) < 5


def test_an_empty_catalogue_downloads_too(api):
    psf = scenes.gaussian(9, 1.2)
    job = api.solve(
        "deblur", data=as_fits(scenes.photograph(scenes.leaves(64), psf, 2)[0]), psf=psf
    )
    assert api.file(job, "outputs/sources.csv") == b"y,x,flux,flux_error\n"
    assert len(fits.getdata(io.BytesIO(api.file(job, "outputs/sources.fits")))) == 0
    assert api.get(job["outputs"]["sources"]["url"]).is_success


@pytest.mark.parametrize(
    ("task", "split"), [("denoise", {}), ("deblur", {}), ("denoise", {"tile": 32})]
)
def test_each_colour_of_a_mosaic_is_restored_on_its_own(api, task, split):
    y, x = np.indices((129, 127))
    colour, glow = y % 2 + x % 2, np.exp(-((y - 64) ** 2 + (x - 64) ** 2) / 800)
    truth = np.choose(colour, [500, 560, 480]) + np.choose(colour, [150, 30, 20]) * glow
    data = np.random.default_rng(0).poisson(truth)
    job = api.solve(task, data=as_fits(data, BAYERPAT="RGGB"), query=split)
    result, header = fits.getdata(io.BytesIO(api.file(job, "outputs/result.fits")), header=True)
    assert header["BAYERPAT"] == "RGGB"
    assert np.std(result - truth) < np.std(data - truth) / 3


def test_the_points_of_a_mosaic_are_placed_on_the_whole_frame(api):
    y, x = np.indices((128, 128))
    light = 100 + 4e5 * sky.moffat(y - 40.3, x - 81.6, 7.0)
    offsets = np.arange(-30, 31)
    data = as_fits(np.random.default_rng(0).poisson(light), BAYERPAT="RGGB")
    job = api.solve("deblur", data=data, psf=sky.moffat(offsets[:, None], offsets, 7.0))
    sources = api.array(job, "outputs/sources")
    np.testing.assert_allclose(sources[:, :3], [[c, 40.3, 81.6] for c in range(4)], atol=0.15)
    assert sources[:, 3].sum() == pytest.approx(4e5, rel=0.03)


@needs_browser
def test_the_page_marks_the_points(page, api):
    job = api.solve("deblur", data=FIELD.data, psf=FIELD.psf)
    page.evaluate("id => location.hash = id", job["id"])
    orange = """canvas => {
        const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        return data.some((red, n) => n % 4 === 0 && red > 200 && data[n + 2] < 50);
    }"""
    marks, canvas = page.get_by_label("Mark the 12 points"), page.locator("#viewport canvas")
    expect(marks).to_be_visible()
    assert not canvas.evaluate(orange)
    marks.check()
    page.wait_for_function(orange, arg=canvas.element_handle())
