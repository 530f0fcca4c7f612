import hashlib
import json
import os
import pty
import re
import shutil
import signal
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits

from app.cli import cli
from app.stack.local import environment_for, free_port
from app.stack.serve import RECON
from benchmarks import plate, stacks
from solvers import scenes
from worker.catalog import CATALOG


@pytest.fixture
def recon(stack, tmp_path, monkeypatch, capsys):
    """Runs a command in this process, in an empty folder. Returns its code, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RECON_URL", stack.url)
    on_termination = signal.getsignal(signal.SIGTERM)

    def run(*words):
        with pytest.raises(SystemExit) as ending:
            cli(list(words), prog_name="recon")
        return ending.value.code, *capsys.readouterr()

    yield run
    signal.signal(signal.SIGTERM, on_termination)


@pytest.mark.parametrize("where", [[], ["--local"]])
@pytest.mark.parametrize("solver", CATALOG)
def test_each_solver_gives_what_its_function_gives(recon, small_problems, solver, where):
    words = []
    for name, array in small_problems[solver].items():
        np.save(name, array)
        words += [f"--{name}", f"{name}.npy"]
    code, out, _ = recon("run", solver, *words, "-o", "out.npy", "--json", *where)
    expected = CATALOG[solver].function(**small_problems[solver])
    assert code == 0
    assert json.loads(out)["report"]["chosen"].keys() == expected.chosen.keys()
    np.testing.assert_allclose(np.load("out.npy"), expected.result, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("solver", CATALOG)
def test_help_names_every_input_and_parameter_with_no_service(recon, solver):
    code, out, _ = recon("run", solver, "--help", "--url", f"127.0.0.1:{free_port()}")
    assert code == 0
    assert all(f"--{name}" in out for name in CATALOG[solver].inputs)
    assert all(f"  {name} (" in out for name in CATALOG[solver].parameters.model_fields)


@pytest.mark.parametrize("where", [[], ["--local"]])
def test_it_ends_with_choices_and_warnings_and_keeps_metadata(recon, image, where):
    tifffile.imwrite("in.tif", image.astype("f4"), imagej=True, resolution=(4, 4))
    words = ["--data", "in.tif", "-p", "max_iter=1", "--save", "history=steps.csv", *where]
    code, out, errors = recon("run", "mm-mg", *words)
    assert code == 0
    assert "chosen:" in out
    assert "sigma=" in out
    assert "had not converged" in errors
    with tifffile.TiffFile("in-mm-mg.tif") as file:
        assert file.pages[0].resolution == (4, 4)
    assert "cost" in np.genfromtxt("steps.csv", delimiter=",", names=True).dtype.names


@pytest.mark.parametrize("where", [[], ["--local"]])
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("mmmg --data in.npy", "Did you mean 'mm-mg'"),
        ("mm-mg --data in.npy -p wieght=1", "Did you mean 'weight'"),
        ("mm-mg --data absent.npy", "absent.npy: No such file"),
        ("mm-mg --data in.npy -o in.npy", "would overwrite"),
        ("mm-mg --data job:1/data --psf in.npy -o in.npy", "would overwrite"),
        ("mm-mg --data in.npy --save psf=in.npy", "would overwrite"),
        ("mm-mg --data in.npy --save pfs=psf.npy", "no output 'pfs'"),
        ("mm-mg --data . -o out -p wieght=1", "Did you mean 'weight'"),
        ("mm-mg --data in.npy -o out.docx", "docx"),
        ("mm-mg --data *.fits -o out", "No file matches"),
        ("focuss --data in.npy", "--operator"),
    ],
)
def test_a_refusal_names_the_cause(recon, image, tmp_path, words, message, where):
    np.save("in.npy", image)
    code, _, errors = recon("run", *words.split(), *where)
    assert code == 2
    assert message in errors
    assert [path.name for path in tmp_path.iterdir()] == ["in.npy"]


def test_an_absent_service_has_its_own_exit_code(recon):
    code, _, errors = recon("jobs", "--url", f"127.0.0.1:{free_port()}")
    assert code == 3
    assert "recon serve" in errors


def test_a_batch_sends_the_psf_once_skips_what_is_done_and_survives_a_bad_file(
    recon, stack, image, tmp_path
):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/b.npy").write_bytes(b"\x93NUMPY")
    for name in "acd":
        np.save(f"in/{name}.npy", image)
    np.save("psf.npy", np.ones((3, 3)))
    words = ["run", "mm-mg", "--data", "in", "--psf", "psf.npy", "-o", "out", "--json"]

    code, out, _ = recon(*words)
    lines = {line["source"]: line for line in map(json.loads, out.splitlines())}
    assert code == 1
    assert lines.pop("in/b.npy")["error"]["code"] == "unreadable_file"
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["a.npy", "c.npy", "d.npy"]
    blobs = [stack.data_dir / f"blobs/{job['id']}/inputs/psf.npy" for job in lines.values()]
    assert len({blob.stat().st_ino for blob in blobs}) == 1

    np.save("in/b.npy", image)
    code, out, _ = recon(*words)
    statuses = {line["source"]: line["status"] for line in map(json.loads, out.splitlines())}
    assert code == 0
    assert [name for name, status in statuses.items() if status != "skipped"] == ["in/b.npy"]


def test_every_file_of_a_batch_starts_from_the_given_dictionary(recon, api, image):
    atoms = np.random.default_rng(0).normal(size=(16, 20))
    np.save("atoms.npy", atoms)
    for name in "abcdef":
        np.save(f"in-{name}.npy", image)
    words = "run mocod --data in-*.npy --dictionary atoms.npy -p max_iter=2 -o out --json"
    jobs = list(map(json.loads, recon(*words.split())[1].splitlines()))
    assert len(jobs) == 6
    for job in jobs:
        np.testing.assert_array_equal(api.array(job, "inputs/dictionary"), atoms)


def test_a_compressed_file_comes_back_in_its_own_format(recon, image):
    fits.writeto("sky.fits.gz", image, fits.Header({"OBJECT": "M13"}))
    assert recon("run", "mm-mg", "--data", "sky.fits.gz", "-o", "run.1/")[0] == 0
    assert fits.getval("run.1/sky-mm-mg.fits", "OBJECT") == "M13"


def test_jobs_are_listed_and_canceled(recon, api):
    job = api.start_endless()
    assert recon("jobs", "--status", "running")[1].split()[0] == job["id"]
    assert recon("cancel", job["id"])[:2] == (0, f"{job['id']} canceled\n")
    assert recon("cancel", "nothing")[0] == 2


def test_a_terminal_shows_progress_and_ctrl_c_cancels(stack, api, tmp_path):
    np.save(tmp_path / "in.npy", np.random.default_rng(0).normal(size=(512, 512)))
    endless = "tol=0 max_iter=100000 weight=1e3 delta=1e-6 dtype=float64"
    command = [*RECON, "run", "mm-mg", "--data", "in.npy", *(f"-p{p}" for p in endless.split())]
    environment = environment_for({"url": stack.url}) | {"TERM": "xterm"}
    ours, theirs = pty.openpty()
    with subprocess.Popen(command, cwd=tmp_path, env=environment, stderr=theirs) as process:
        os.close(theirs)
        try:
            shown = b""
            while b"in-mm-mg.npy: solving" not in shown:
                shown += os.read(ours, 4096)
            process.send_signal(signal.SIGINT)
            process.wait(60)
        finally:
            # The job is endless, so the end of the block would wait for ever after a failure.
            process.kill()
    os.close(ours)
    assert process.returncode == 130
    assert api.get("/v1/jobs").json()["jobs"][0]["status"] == "canceled"
    assert [path.name for path in tmp_path.iterdir()] == ["in.npy"]


def _wells(count):
    """A plate and its PSF, and the words that deblur it."""
    Path("plate").mkdir()
    for number in range(count):
        tifffile.imwrite(f"plate/W{number:02}.tif", plate.well(number))
    np.save("psf.npy", plate.PSF)
    return "deblur", "plate", "--psf", "psf.npy"


def _variation(folder):
    return plate.variation([tifffile.imread(path) for path in Path(folder).glob("*.tif")])


def test_under_one_recipe_the_same_object_comes_back_alike_in_every_well(recon):
    code, _, errors = recon(*_wells(16), "-o", "a", "--recipe", "auto")
    peak, disc = _variation("a")
    assert (code, peak < 0.03, disc < 0.07) == (0, True, True), (peak, disc)
    assert "differently" not in errors


@pytest.mark.parametrize("where", [[], ["--local"]])
def test_a_learned_recipe_is_saved_and_repeats_its_results(recon, where):
    wells = _wells(4)
    code, _, errors = recon(*wells, "-o", "a", "--recipe", "auto", "--save-recipe", "r", *where)
    assert (code, "differently" in errors) == (0, False)
    assert recon("deblur", "plate/W03.tif", "--recipe", "r", "-o", "one.tif", *where)[0] == 0
    saved = Path("r").read_bytes()
    assert hashlib.sha256(saved).hexdigest().encode() in Path("one.tif").read_bytes()
    # A batch that goes on keeps its recipe, whatever files it has now.
    for name in ("plate/W00.tif", "plate/W02.tif", "a/W03-deblurred.tif"):
        Path(name).unlink()
    _, _, errors = recon(*wells, "-o", "a", "--recipe", "auto", "--save-recipe", "r", *where)
    assert (Path("r").read_bytes(), "other settings" in errors) == (saved, False)
    expected = tifffile.imread("a/W03-deblurred.tif")
    np.testing.assert_allclose(tifffile.imread("one.tif"), expected, rtol=1e-3)


def test_a_batch_says_that_it_treated_its_files_differently_and_has_a_handle(recon):
    label = "--label", "plate=P=7"
    code, out, errors = recon(*_wells(4), "-o", "a", "--json", *label)
    assert code == 0
    assert "treated differently" in errors
    assert [Path(json.loads(line)["source"]).stem for line in out.splitlines()] == [
        f"W{number:02}" for number in range(4)
    ]
    assert len(recon("jobs", *label)[1].splitlines()) == 4
    assert recon("results", *label, "-o", "all.zip")[0] == 0
    assert sorted(zipfile.ZipFile("all.zip").namelist()) == sorted(
        p.name for p in Path("a").iterdir()
    )
    assert recon("cancel", *label)[1] == "0 job(s) canceled.\n"
    assert recon("delete", *label)[1] == "4 job(s) deleted.\n"
    assert recon("delete")[0] == 2


@pytest.mark.parametrize("where", [[], ["--local"]])
@pytest.mark.parametrize("content", [b"", b"no picture"])
def test_a_damaged_image_in_a_folder_is_a_failure(recon, image, where, content):
    Path("plate").mkdir()
    tifffile.imwrite("plate/C06.tif", image)
    for name in ("C07.tif", "notes.txt"):
        Path("plate", name).write_bytes(content)
    code, out, _ = recon("denoise", "plate", "-o", "out", "--json", *where)
    lines = {Path(line["source"]).name: line for line in map(json.loads, out.splitlines())}
    assert (code, lines["notes.txt"]["status"]) == (1, "ignored")
    assert lines["C07.tif"]["error"]
    assert [name for name, line in lines.items() if line.get("saved")] == ["C06.tif"]


@pytest.mark.parametrize("where", [[], ["--local"]])
@pytest.mark.parametrize("extension", ["tif", "fits", "png", "h5"])
def test_a_resumed_batch_notices_other_settings(recon, image, where, extension):
    for name in ("a", "b"):
        np.save(name, image)
    np.save("psf", plate.PSF)
    words = ["deblur", "a.npy", "b.npy", "--psf", "psf.npy", "--format", extension, *where]
    assert recon(*words, "-o", "first")[0] == 0
    # A copy keeps no more than the files' bytes.
    shutil.copytree("first", "out", copy_function=shutil.copyfile)
    assert "other settings" not in recon(*words, "-o", "out")[2]
    code, _, errors = recon(*words, "-o", "out", "--effort", "fast")
    assert (code, "2 earlier result(s) have other settings" in errors) == (0, True)
    np.save("psf", plate.PSF**2)
    assert "other settings" in recon(*words, "-o", "out")[2]


def test_psf_distils_each_channel_of_a_bead_file_at_the_step_that_is_asked_for(recon):
    beads = [stacks.beads(scenes.gaussian(17, width, 3), 3, 72) for width in (1.5, 2)]
    voxel = {"axes": "CZYX", "PhysicalSizeZ": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    tifffile.imwrite("slide.ome.tif", np.stack(beads), metadata=voxel)
    code, out, _ = recon("psf", "slide.ome.tif", "--spacing", "0.2,0.1,0.1")
    assert code == 0
    widths = np.array(re.findall(r"\(([0-9.]+) um\)", out), float).reshape(2, 3)
    np.testing.assert_allclose(widths, np.outer([0.353, 0.471], [1, 1, 1]), rtol=0.1)
    np.testing.assert_allclose(tifffile.imread("slide-psf.tif").sum(axis=(1, 2, 3)), 1, rtol=1e-5)
    assert Path("slide-psf-views.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in recon("psf", "slide.ome.tif")[2]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "either a file"),
        (["absent.tif"], "absent.tif"),
        (["--model", "{"], "not JSON"),
        (["--model", "gaussian"], "leaves something open"),
        (["--model", "disk", "--shape", "a"], "takes numbers"),
        (["--model", "disk", "-o", "psf.doc"], "no format"),
    ],
)
def test_psf_names_what_is_wrong(recon, words, cause):
    code, _, errors = recon("psf", *words)
    assert (code, cause in errors) == (2, True)
