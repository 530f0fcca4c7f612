"""A recipe repeats its own job, and treats other data in the same way."""

import json

import numpy as np
import pytest

import solvers
from benchmarks import plate
from solvers import InputError, deblur, denoise, fill, mm_mg, mocod, scenes
from solvers.splitting import run_in_parts
from tests.solvers import test_chosen as cases
from worker.catalog import offered

PSF = cases.PSF


def shaken(seed):
    return {"data": scenes.photograph(scenes.leaves(130, seed), scenes.camera_shake(11), 1)[0]}


def sharp(seed):
    return {"data": np.random.default_rng(seed).normal(scenes.leaves(64, seed), 8)}


def holed(seed):
    return sharp(seed) | {"missing": np.random.default_rng(seed).random((64, 64)) < 0.2}


def stars_on_nothing(seed):
    data = scenes.photograph(scenes.stars(60, seed=seed), PSF, 1)[0]
    return {"data": data, "psf": PSF, "floor": "none"}


CASES = [
    *(("deblur", case) for case in (*cases.UNDER_A_BLUR, shaken, sharp)),
    *(("denoise", case) for case in (sharp, cases.colour)),
    ("fill", holed),
    *(("unmix", case) for case in (cases.cube, cases.library)),
    *(("mm-mg", case) for case in (cases.colour, cases.through_a_matrix, cases.finely_sampled)),
    *(("max-entropy", case) for case in (cases.counts, stars_on_nothing)),
    *(("mocod", case) for case in (cases.signals, cases.cells)),
    ("gmrf-admm", cases.library),
    ("focuss", cases.referenced),
]
OF_THE_DATA = ("data", "signals", "missing", "operator", "channel_axis", "time_axis")


def codes(run):
    return [notice.code for notice in run.warnings]


def distance(a, b):
    return np.linalg.norm(a.result - b.result) / np.linalg.norm(b.result - b.result.mean())


@pytest.mark.parametrize(("name", "case"), CASES, ids=lambda v: getattr(v, "__name__", v))
def test_a_recipe_repeats_its_job_and_chooses_nothing_for_another(name, case):
    function = offered()[name].function
    first = function(**case(0))
    recipe = json.loads(json.dumps(first.recipe, allow_nan=False))

    def under_it(arguments, names=OF_THE_DATA):
        return function(**{n: v for n, v in arguments.items() if n in names}, recipe=recipe)

    again = under_it(case(0))
    assert distance(again, first) < 2e-3
    assert "recipe_mismatch" not in codes(again)
    assert distance(under_it(case(0), (*OF_THE_DATA, "psf", "basis")), first) < 2e-3

    other = under_it(case(1)).recipe
    assert other["solver"] == recipe["solver"]
    assert other["params"].items() <= recipe["params"].items()
    for key, array in recipe["inputs"].items():
        np.testing.assert_allclose(
            np.array(other["inputs"][key], float), np.array(array, float), atol=1e-6
        )


def test_a_flux_that_was_chosen_stays_that_of_each_image():
    psf = scenes.gaussian(9, 1.2)
    dim, bright = (scenes.photograph(f * scenes.stars(64, seed=0), psf, 5)[0] for f in (1, 1.2))
    recipe = solvers.max_entropy(dim, psf=psf, floor="none").recipe
    assert recipe["params"]["total"] == "data"
    run = solvers.max_entropy(bright, recipe=recipe)
    assert run.result.sum() == pytest.approx(bright.sum(), rel=0.02)


def test_what_is_sent_beside_a_recipe_wins():
    data = cases.photograph(0)
    first = deblur(data, PSF)
    wider = deblur(data, scenes.gaussian(9, 1.6), recipe=first.recipe)
    np.testing.assert_allclose(wider.outputs["psf"], scenes.gaussian(9, 1.6), rtol=1e-5)
    model = deblur(data, psf_model={"type": "disk", "radius": 2}, recipe=first.recipe)
    assert model.outputs["psf"].shape == (5, 5)
    assert mocod(data, weight=7, recipe=first.recipe).recipe["params"]["weight"] == 7
    assert (
        distance(deblur(data, strength=4, recipe=first.recipe), deblur(data, PSF, strength=4))
        < 2e-3
    )


@pytest.mark.parametrize("task", [denoise, lambda data, **more: deblur(data, PSF, **more)])
@pytest.mark.parametrize(("sigma", "contradicts"), [(1, True), (4, False), (12, True)])
def test_other_noise_gets_a_warning_and_no_new_choice(task, sigma, contradicts):
    def frame(seed, sigma):
        return scenes.photograph(scenes.leaves(90, seed), PSF, sigma)[0]

    recipe = task(frame(0, 4)).recipe
    run = task(frame(1, sigma), recipe=recipe)
    assert ("recipe_mismatch" in codes(run)) == contradicts
    assert run.chosen["sigma"] == recipe["params"]["sigma"]


def test_data_that_are_sharper_than_the_psf_get_a_warning():
    recipe = deblur(cases.photograph(0), PSF).recipe
    data = np.random.default_rng(0).normal(scenes.leaves(76), 2)
    assert {"poor_fit", "recipe_mismatch"} & set(codes(deblur(data, recipe=recipe)))


def test_faults_are_still_found_though_the_first_image_had_none():
    recipe, data = deblur(cases.photograph(0), PSF).recipe, cases.photograph(0)
    data[30, 30] = 5e4
    run = deblur(data, recipe=recipe)
    assert run.metrics["screened_samples"] == 1
    assert run.result.max() < 400


def test_a_series_may_have_another_length():
    def movie(count):
        frames = [[sharp(t)["data"][:24, :24] * c for c in (1, 5)] for t in range(count)]
        return {"data": np.array(frames), "channel_axis": (0, 1), "time_axis": 0}

    first = mm_mg(**movie(3))
    longer = mm_mg(**movie(5), recipe=first.recipe)
    assert longer.chosen["sigma"] == first.chosen["sigma"][2:4] * 5


@pytest.mark.parametrize("name", ["deblur", "mocod"])
def test_a_split_job_takes_a_recipe(name):
    data = scenes.photograph(scenes.leaves(200), PSF, 3)[0]
    data[:3, :3] = np.nan
    recipe = deblur(data[50:150, 50:150], PSF).recipe
    method = offered()[name]
    whole = method.function(data, recipe=recipe)
    split = run_in_parts(method, {"data": data, "recipe": recipe}, 10**9, 100)
    assert (split.solver, split.chosen["weight"]) == (whole.solver, recipe["params"]["weight"])
    np.testing.assert_array_equal(np.isnan(split.result), np.isnan(whole.result))
    assert np.nanstd(split.result - whole.result) < 0.2 * 3
    noisier = {"data": np.random.default_rng(0).normal(data, 9), "recipe": recipe}
    assert "recipe_mismatch" in codes(run_in_parts(method, noisier, 10**9, 100))


def test_a_place_depends_only_on_what_is_near_it():
    wells = [np.vstack([plate.well(0)[:26], plate.well(n)[26:]]) for n in range(8)]
    recipe = deblur(plate.well(2), plate.PSF).recipe
    assert max(plate.variation([deblur(well, recipe=recipe).result for well in wells])) < 0.01


@pytest.mark.parametrize(
    ("function", "change", "words"),
    [
        (deblur, "job:1", "Only the service"),
        (deblur, {"solver": "mmmg"}, "Did you mean 'mm-mg'"),
        (deblur, {"params": {"wieght": 1}}, "Did you mean 'weight'"),
        (deblur, {"inputs": {"psf": [[1], [1, 2]]}}, "no array of numbers"),
        (deblur, {"inputs": {"data": [1]}}, "cannot hold an input 'data'"),
        (deblur, {"steps": []}, "no member 'steps'"),
        (deblur, {"inputs": {}}, "with no PSF, which is not what this task does"),
        (denoise, {}, "with a PSF, which is not what this task does"),
        (mocod, {}, "is for mm-mg"),
        (mm_mg, {"inputs": {"operator": None}}, "'operator', so send that"),
    ],
)
def test_a_recipe_that_does_not_fit_is_refused(function, change, words):
    recipe = {"solver": "mm-mg", "params": {"weight": 1}, "inputs": {"psf": [[1, 2, 1]]}}
    with pytest.raises(InputError, match=words):
        function(np.eye(16), recipe=change if isinstance(change, str) else recipe | change)


def test_filling_under_a_recipe_still_keeps_the_known_samples():
    recipe, other = fill(**holed(0)).recipe, holed(1)
    known = ~other["missing"]
    np.testing.assert_allclose(
        fill(**other, recipe=recipe).result[known], other["data"][known], rtol=1e-6
    )
