"""The tasks over HTTP, from the client and as commands; and the files that they give back."""

import gzip
import io
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from PIL import Image, ImageCms

from app import cli
from app.cli.run import run_task
from recon import Client, deblur
from solvers import scenes
from worker.catalog import TASKS

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
PSF = scenes.gaussian(5, 1)


def photograph(kind, turned=False):
    """The bytes of a picture that is 40 wide and 30 high once it is upright, and its pixels."""
    pixels = np.stack([scenes.leaves(40, seed)[:30] for seed in range(3)], -1).astype("u1")
    exif = Image.Exif()
    exif[0x0112] = 6
    stored, options = (np.rot90(pixels), {"exif": exif}) if turned else (pixels, {})
    best = {"JPEG": {"quality": 98, "subsampling": 0}, "WEBP": {"lossless": True}}.get(kind, {})
    Image.fromarray(stored).save(file := io.BytesIO(), kind, icc_profile=PROFILE, **options, **best)
    return file.getvalue(), pixels


@pytest.fixture(params=["here", "on the service"])
def command(request, stack, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setenv("RECON_URL", "" if request.param == "here" else stack.url)

    def run(task, *words):
        code = run_task(task, list(words))
        return code, "".join(capsys.readouterr())

    return run


def test_the_catalog_and_the_command_list_the_same_tasks(api):
    listed = {
        task["name"]: task["tasks"][0]["hint"] for task in api.get("/v1/tasks").json()["tasks"]
    }
    assert listed == cli.TASKS
    assert list(listed) == list(TASKS) == ["deblur", "denoise", "fill", "unmix"]
    assert api.post("/v1/tasks/sharpen/jobs").json()["code"] == "unknown_task"


def test_a_task_gives_what_its_function_gives_and_names_its_method(api, image):
    job = api.solve("deblur", data=image, psf=PSF, params={"strength": 2})
    expected = deblur(image, PSF, strength=2)
    assert (job["task"], job["report"]["solver"]) == ("deblur", "mm-mg")
    assert job["report"]["reason"] == expected.reason
    np.testing.assert_array_equal(api.array(job), expected.result)
    assert api.get("/v1/jobs", params={"solver": "deblur"}).json()["jobs"][0]["id"] == job["id"]


def test_the_client_waits_for_a_task(stack, image, tmp_path):
    np.save(tmp_path / "frame.npy", image)
    with Client(stack.url) as client:
        job = client.deblur(tmp_path / "frame.npy", PSF)
        assert (job.status, job.record["name"]) == ("succeeded", "frame.npy")
        np.testing.assert_array_equal(job, deblur(image, PSF).result)


@pytest.mark.parametrize(
    ("kind", "name"), [("JPEG", "a.jpg"), ("WEBP", "a.webp"), ("PNG", "a.png"), ("TIFF", "a.tif")]
)
def test_a_picture_comes_back_beside_itself_upright_and_with_its_profile(command, kind, name):
    content, pixels = photograph(kind, turned=kind in ("JPEG", "WEBP"))
    Path("in").mkdir()
    Path("in", name).write_bytes(content)
    code, said = command("denoise", f"in/{name}", "--effort", "fast", "--strength", "0.01")
    assert code == 0
    assert "The method is mm-mg, because" in said
    with Image.open(Path("in", name.replace(".", "-denoised."))) as result:
        assert (result.format, result.mode, result.info["icc_profile"]) == (kind, "RGB", PROFILE)
        assert result.getexif().get(0x0112, 1) == 1
        assert np.abs(np.asarray(result, float) - pixels).mean() < 3


def test_nothing_is_overwritten_unasked(command, image):
    np.save("a.npy", image)
    Path("a-denoised.npy").write_text("mine")
    code, said = command("denoise", "a.npy")
    assert (code, Path("a-denoised.npy").read_text()) == (2, "mine")
    assert "--overwrite" in said
    assert command("denoise", "a.npy", "-o", "a.npy", "--overwrite")[0] == 2
    assert command("denoise", "a.npy", "--overwrite")[0] == 0
    assert np.load("a-denoised.npy").shape == image.shape


def test_a_folder_ends_with_a_tally_and_passes_over_notes_and_earlier_results(command, image):
    Path("in").mkdir()
    Path("in/notes.txt").write_text("Taken on Monday.\nThe lamp flickered.\n")
    for name in "ab":
        np.save(f"in/{name}.npy", image)
    code, said = command("denoise", "in")
    assert code == 0
    assert "3 file(s): 2 done, 1 passed over." in said
    Path("in/c.npy").write_bytes(b"\x93NUMPY")
    code, said = command("denoise", "in")
    assert code == 1
    assert "4 file(s): 2 done earlier, 1 passed over, 1 failed." in said


def test_options_say_what_a_file_does_not(command, image):
    np.savez("scan.npz", first=np.stack([image] * 3), second=image)
    words = "scan.npz --key first --axes ZYX --voxel-size 130,130,300 --unit nm -o out.tif --json"
    code, said = command("deblur", *words.split(), "--psf-model", "none")
    assert code == 0
    assert json.loads(said)["report"]["chosen"]["spacing"] == pytest.approx([0.3, 0.13, 0.13])
    with tifffile.TiffFile("out.tif") as file:
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (300, "nm")


def test_a_name_stays_text_in_the_record_and_in_the_header(api):
    name = '..\\up/ü "x";\t<b>.jpg'
    files = {"data": (name, photograph("JPEG")[0])}
    job = api.post("/v1/tasks/denoise/jobs", files=files, headers={"Prefer": "wait=60"}).json()
    assert job["name"].startswith("ü ")
    download = api.get(job["outputs"]["result"]["url"])
    assert download.headers["content-type"] == "image/jpeg"
    plain, exact = download.headers["content-disposition"].split("; ")[1:]
    assert plain.count('"') == 2
    assert exact.startswith("filename*=UTF-8''%C3%BC%20")
    assert exact.endswith("%3Cb%3E-denoised.jpg")


def test_a_solver_still_answers_a_jpeg_with_exact_values(api):
    job = api.solve("mm-mg", data=photograph("JPEG")[0])
    assert (
        tifffile.imread(io.BytesIO(api.get(job["outputs"]["result"]["url"]).content)).dtype == "f4"
    )


def test_the_viewer_gets_planes_projections_and_side_views(api):
    stack = np.random.default_rng(0).random((2, 5, 8, 12)).astype("f4")
    stack[:, 3] *= 9
    job = api.solve("denoise", data=stack, read={"data": {"axes": "CZYX"}})
    path = f"/v1/jobs/{job['id']}/views/inputs/data"
    overview = api.get(path).json()
    assert (overview["sizes"], overview["richest_plane"]) == (
        dict(zip("TCZYX", (1, *stack.shape), strict=True)),
        3,
    )

    def values(**cut):
        response = api.get(f"{path}/values", params={"channel": 1, **cut})
        return np.frombuffer(response.content, "<f4").reshape(
            json.loads(f"[{response.headers['X-Shape']}]")
        )[0]

    np.testing.assert_array_equal(values(z=2, top=1, right=7), stack[1, 2, 1:, :7])
    np.testing.assert_array_equal(values(view="max"), stack[1].max(axis=0))
    np.testing.assert_array_equal(values(view="xz", y=6), stack[1, :, 6])
    np.testing.assert_allclose(
        values(step=4), stack[1, 0].reshape(2, 4, 3, 4).mean((1, 3)), rtol=1e-6
    )
    assert api.get(f"{path}/values", params={"top": 99}).status_code == 422


def test_a_spectrum_comes_back_with_its_axis_and_its_header(command):
    positions, counts = np.arange(400, 480) / 4, scenes.leaves(80)[40]
    np.savetxt("s.csv", np.c_[positions, counts], delimiter=",", header="nm,flux", comments="")
    assert command("denoise", "s.csv")[0] == 0
    assert Path("s-denoised.csv").read_text().startswith("nm,flux\n")
    np.testing.assert_array_equal(
        np.loadtxt("s-denoised.csv", delimiter=",", skiprows=1)[:, 0], positions
    )


def test_each_channel_gets_its_own_psf_file(command, image):
    tifffile.imwrite("c.tif", np.array([image] * 2, "f4"), imagej=True, metadata={"axes": "CYX"})
    for width in (1, 2):
        np.save(f"{width}.npy", scenes.gaussian(9, width))
    words = "c.tif --psf 1.npy --psf 2.npy --refine-psf false --save psf=used.npy --overwrite"
    assert command("deblur", *words.split())[0] == 0
    np.testing.assert_allclose(
        np.load("used.npy"), [scenes.gaussian(9, 1), scenes.gaussian(9, 2)], rtol=1e-5
    )
    code, said = command("deblur", *words.split(), "--psf", "1.npy")
    assert code == 2
    assert "3 PSFs were sent, and the data have 2 channel(s)" in said


def test_a_folder_of_planes_becomes_an_ome_zarr_which_is_one_image(command, image):
    Path("planes").mkdir()
    for index in range(3):
        tifffile.imwrite(f"planes/{index}.tif", image + 100 * index)
    assert command("denoise", "planes", "--stack", "T", "-o", "a.zarr")[0] == 0
    assert command("denoise", "a.zarr", "--effort", "fast")[0] == 0
    means = zarr.open_group("a-denoised.zarr", mode="r")["0"][...].mean(axis=(1, 2))
    np.testing.assert_allclose(means, image.mean() + np.array([0, 100, 200]), atol=2)


def test_flags_and_errors_in_a_fits_file_are_used(api, image):
    flags = np.zeros(image.shape, "i2")
    flags[5:7, 5:12] = 4096
    units = {"SCI": image + 3000 * (flags > 0), "ERR": np.full(image.shape, 5.0), "DQ": flags}
    fits.HDUList(
        [fits.PrimaryHDU(), *(fits.ImageHDU(a, name=n) for n, a in units.items())]
    ).writeto(file := io.BytesIO())
    job = api.solve("denoise", data=file.getvalue())
    assert job["inputs"].keys() == {"data", "sigma_map", "missing"}
    assert api.array(job).max() < image.max() + 20


def test_a_long_compressed_table_is_not_called_damaged(api):
    content = gzip.compress(b"1.5,2.5,3.5,4.5,5.5,6.5,7.5,8.5\n" * 100_000)
    found = api.post("/v1/files/inspect", files={"data": ("a.csv.gz", content)}).json()
    assert found["data"]["shape"] == [100_000, 8]


def test_the_maps_of_a_picture_are_no_picture(api):
    Image.fromarray(np.dstack([photograph("PNG")[1], np.full((30, 40), 255, "u1")])).save(
        file := io.BytesIO(), "PNG"
    )
    maps = api.solve("unmix", data=file.getvalue(), basis=255 * np.eye(3))["outputs"]["result"]
    assert (maps["shape"], maps["url"][-4:]) == ([30, 40, 3], ".tif")
