"""Cubes and libraries as files, through the service and the command."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile

from app.cli.run import run_task
from recon import Client
from solvers import scenes
from tests.solvers.methods.test_finding_spectra import WAVELENGTHS, error, patches, spectra

MAPS, NAMES = patches(3), ["leaf", "soil", "straw"]
CUBE = scenes.mixture(spectra(3), MAPS, 40)
FINE = np.arange(350.0, 2600)


def listed(values):
    return "{" + ", ".join(map(str, values)) + "}"


def envi(shape, **fields):
    sizes = dict(zip(("bands", "lines", "samples"), shape, strict=True))
    every = sizes | {"data_type": 4, "interleave": "bsq"} | fields
    return "\n".join(["ENVI", *(f"{k.replace('_', ' ')} = {v}" for k, v in every.items())]).encode()


def cube_parts(cube=CUBE, **fields):
    header = envi(cube.shape, wavelength=listed(WAVELENGTHS), **fields)
    return {"data": cube.astype("<f4").tobytes(), "data_header": header}


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]).encode()


def columns(wavelengths, heading="wavelength", unit=1):
    return table(",".join([heading, *NAMES]), np.c_[wavelengths / unit, spectra(3, wavelengths)])


def sli(values, names, wavelengths):
    stated = {"wavelength": listed(wavelengths / 1000), "wavelength_units": "Micrometers"}
    header = envi(
        (1, *values.T.shape),
        file_type="ENVI Spectral Library",
        spectra_names=listed(names),
        **stated,
    )
    return {"basis": values.T.astype("<f4").tobytes(), "basis_header": header}


LIBRARIES = {
    "at 1 nm": {"basis": columns(FINE)},
    "as many rows, elsewhere": {"basis": columns(np.linspace(350, 2550, 60))},
    "descending": {"basis": columns(WAVELENGTHS[::-1])},
    "in micrometres": {"basis": columns(FINE, "Wavelength (µm)", 1000)},
    "in wavenumbers": {
        "basis": table(",".join(["wavenumber", *NAMES]), np.c_[1e7 / FINE, spectra(3, FINE)])
    },
    "a row for each": {
        "basis": table(
            ",".join(["name", *map(str, FINE[::5])]), np.c_[NAMES, spectra(3, FINE[::5]).T]
        )
    },
    "ENVI": sli(spectra(3, FINE), NAMES, FINE),
}


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_library_is_brought_to_the_cube_s_bands_with_its_names(api, library):
    job = api.solve("gmrf-admm", **cube_parts(), **LIBRARIES[library])
    assert {warning["code"] for warning in job["warnings"]} <= {
        "column_dropped",
        "basis_transposed",
        "row_dropped",
    }
    assert np.sqrt(np.mean((api.array(job) - MAPS) ** 2)) < 0.006
    lines = api.file(job, "outputs/basis.csv").decode().splitlines()
    assert lines[0].split(",") == ["wavelength", *NAMES]
    np.testing.assert_allclose(
        np.loadtxt(lines[1:], delimiter=","), np.c_[WAVELENGTHS, spectra(3)], atol=0.02
    )


def test_bad_bands_are_left_out_and_the_scale_factor_is_applied(api):
    is_good = np.abs(WAVELENGTHS - 1400) > 120
    stored = np.where(is_good[:, None, None], 1e4 * CUBE, -100)
    parts = cube_parts(stored, bbl=listed(is_good.astype(int)), reflectance_scale_factor=10000)
    maps = api.array(api.solve("gmrf-admm", **parts, basis=columns(FINE)))
    assert np.sqrt(np.mean((maps - MAPS) ** 2)) < 0.005
    assert maps.sum(axis=0).mean() == pytest.approx(1, abs=0.01)


def test_stated_band_widths_are_applied(api):
    response = np.exp(-4 * np.log(2) * ((WAVELENGTHS[:, None] - np.arange(3000)) / 200) ** 2)
    seen = response @ spectra(3, np.arange(3000.0)) / response.sum(axis=1, keepdims=True)
    parts = cube_parts(scenes.mixture(seen, MAPS, 40), fwhm=listed([200] * 60))
    job = api.solve("unmix", **parts, basis=columns(np.arange(1.5, 3000)))
    np.testing.assert_allclose(api.array(job, "outputs/basis"), seen, atol=2e-3)


def test_the_names_of_picked_spectra_reach_the_maps(api):
    names, present = [f"mineral {n}" for n in range(200)], [3, 77, 150]
    cube = scenes.mixture(spectra(200)[:, present], MAPS, 35)
    parts = cube_parts(cube, map_info="{UTM, 1, 1, 500000, 4100000, 30, 30, 11, North, WGS-84}")
    job = api.solve("unmix", **parts, **sli(spectra(200, FINE), names, FINE))
    with rasterio.MemoryFile(api.file(job, "outputs/result.tif")) as file, file.open() as maps:
        assert maps.descriptions == tuple(names[n] for n in present)


def test_a_geotiff_states_its_wavelengths(api):
    place = {
        "interleave": "band",
        "crs": "EPSG:32611",
        "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 41e5),
    }
    with rasterio.MemoryFile() as file:
        with file.open(
            driver="GTiff", width=48, height=48, count=60, dtype="float32", **place
        ) as cube:
            cube.write(CUBE.astype("f4"))
            for band, wavelength in enumerate(WAVELENGTHS, 1):
                cube.update_tags(band, wavelength=wavelength, wavelength_units="Nanometers")
        job = api.solve("unmix", data=file.read(), basis=columns(FINE))
    assert np.sqrt(np.mean((api.array(job) - MAPS) ** 2)) < 0.006


@pytest.mark.parametrize("is_here", [True, False])
@pytest.mark.parametrize(
    "named", [["cube.hdr"], ["cube.hdr", "cube.img"], ["cube.hdr", "--tile", "24"]]
)
def test_the_header_s_name_is_the_whole_command(stack, tmp_path, monkeypatch, is_here, named):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setenv("RECON_URL", "" if is_here else stack.url)
    for name, content in zip(("cube.img", "cube.hdr"), cube_parts().values(), strict=True):
        Path(name).write_bytes(content)
    assert run_task("unmix", named) == 0
    assert error(tifffile.imread("cube-unmixed.tif"), MAPS) < 0.02


def test_found_spectra_serve_a_later_job_that_is_split(stack):
    with Client(stack.url) as client:
        first = client.unmix(CUBE, wavelengths=WAVELENGTHS)
        fewer = {"wavelengths": WAVELENGTHS[5::2], "constraint": "scaled", "tile": 24}
        later = client.unmix(CUBE[5::2], first.reference("basis"), **fewer)
        assert later.record["parts"]["total"] == 4
        assert error(later.result, MAPS) < 0.02
        assert later.output("basis").shape == (28, 3)
        np.testing.assert_allclose(later.output("brightness"), 1, atol=0.1)


def test_a_wavelength_that_is_no_number_is_not_passed_over_in_silence(api):
    job = api.solve(
        "unmix", **cube_parts(), basis=columns(WAVELENGTHS).replace(b"\n400.0", b"\nNaN")
    )
    assert "matched_by_row" in [warning["code"] for warning in job["warnings"]]
