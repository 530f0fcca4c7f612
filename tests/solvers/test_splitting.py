"""A job that is solved in parts gives what the whole job gives."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from benchmarks.measure import psnr
from solvers import InputError, scenes
from solvers.splitting import (
    Pieces,
    SplitPlan,
    check_large,
    estimate_parts,
    make_plan,
    run_in_parts,
)
from solvers.splitting.tiling import Tiling
from solvers.stages.plans import UnreadablePlan
from worker.catalog import offered
from worker.lazy import Lazy

PLENTY, LENS = 10**9, scenes.gaussian(9, 1.2)
METHODS = offered()


def both(solver, tile, memory=PLENTY, **arguments):
    method = METHODS[solver]
    return method.function(**arguments), run_in_parts(method, arguments, memory, tile)


def worst_line(difference):
    return max(np.sqrt(np.mean(difference**2, axis=axis)).max() for axis in (-2, -1))


def watched(array, sizes):
    return Lazy(array.shape, array.dtype, lambda box: sizes.append(array[box].size) or array[box])


@pytest.fixture(scope="module")
def noisy():
    truth = scenes.leaves(256)
    return np.random.default_rng(0).normal(truth, 15), truth


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(st.integers(1, 60), st.integers(1, 60), st.integers(0, 20)),
        min_size=1,
        max_size=2,
    )
)
def test_cores_cover_the_data_once_and_tiles_hold_their_margins(axes):
    tiling = Tiling(*zip(*axes, strict=True))
    visits = np.zeros(tiling.shape)
    for index in range(tiling.count):
        core, tile = tiling.boxes(index)
        visits[core] += 1
        for inner, outer, (n, _, margin), most in zip(
            core, tile, axes, tiling.largest, strict=True
        ):
            assert outer.start <= max(inner.start - margin, 0)
            assert min(inner.stop + margin, n) <= outer.stop <= min(n, outer.start + most)
    assert (visits == 1).all()


@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(st.integers(1, 30), st.integers(1, 12), st.integers(0, 6)), min_size=1, max_size=3
    ),
    st.data(),
)
def test_pieces_that_agree_give_the_output_exactly_and_others_fade(axes, data):
    pieces = Pieces(*zip(*((n, side, min(rim, side // 2)) for n, side, rim in axes), strict=True))
    cores, output = (
        Tiling(pieces.shape, pieces.core, pieces.rim),
        np.random.default_rng(0).random(pieces.shape),
    )
    agreeing, stepped = np.full((2, *pieces.stored_shape), np.nan)
    for index in range(cores.count):
        box = pieces.with_rim(core := cores.boxes(index)[0])
        agreeing[pieces.place(box)], stepped[pieces.place(box)] = (
            output[box],
            core[0].start // pieces.core[0],
        )
    box = tuple(slice(data.draw(st.integers(0, n - 1)), n) for n in pieces.shape)
    np.testing.assert_array_equal(pieces.read(agreeing.__getitem__, box), output[box])
    steps = np.diff(pieces.read(stepped.__getitem__, box), axis=0)
    assert ((steps > -1e-6) & (steps < 1 / max(2 * pieces.rim[0], 1) + 1e-6)).all()


@pytest.mark.parametrize("solver", ["mm-mg", "mocod", "denoise"])
def test_denoising_has_no_seams(noisy, solver):
    data, truth = noisy
    whole, split = both(solver, 128, data=data)
    assert abs(psnr(split.result, truth) - psnr(whole.result, truth)) < 0.05
    assert worst_line(split.result - whole.result) < 0.25 * 15
    assert (split.chosen, split.solver, split.reason) == (whole.chosen, whole.solver, whole.reason)
    assert split.outputs.keys() == whole.outputs.keys()


@pytest.mark.parametrize(
    ("solver", "params"),
    [("mm-mg", {}), ("mm-mg", {"boundary": "zero"}), ("max-entropy", {"sigma": 4})],
)
def test_deblurring_has_no_seams(solver, params):
    truth, psf = scenes.leaves(320), scenes.camera_shake(9)
    blurred = signal.fftconvolve(truth, psf, "same") + np.random.default_rng(0).normal(
        0, 4, truth.shape
    )
    if "boundary" not in params:
        blurred, truth = blurred[8:-8, 8:-8], truth[8:-8, 8:-8]
    whole, split = both(solver, 160, data=blurred, psf=psf, **params)
    assert abs(psnr(split.result, truth) - psnr(whole.result, truth)) < 0.05
    assert worst_line(split.result - whole.result) < 0.25 * 4
    np.testing.assert_allclose(split.outputs["psf"], whole.outputs["psf"], rtol=1e-6)
    assert split.metrics["misfit"] == pytest.approx(whole.metrics["misfit"], rel=0.03)


@pytest.mark.parametrize("solver", ["mm-mg", "max-entropy"])
def test_faint_stars_keep_their_flux_across_the_borders_of_tiles(solver):
    field, places = np.zeros((256, 256)), [(128, x) for x in range(16, 256, 32)]
    places += [(y, 127) for y in (24, 56, 88, 168, 200, 232)]
    field[tuple(np.transpose(places))] = 1500
    field[40, 40], field[210, 60], field[70, 190] = 2e5, 5e4, 1e5
    data = np.random.default_rng(0).poisson(signal.fftconvolve(field, LENS, "same").clip(0) + 100)
    fluxes = [
        np.array([np.sum(run.result[y - 4 : y + 5, x - 4 : x + 5] - 100) for y, x in places])
        for run in both(solver, 128, data=data, psf=LENS)
    ]
    np.testing.assert_allclose(fluxes[1], fluxes[0], rtol=0.03)
    assert fluxes[1].mean() == pytest.approx(1500, rel=0.1)


def test_the_plan_comes_from_all_over_an_input_that_is_never_read_whole():
    """The first half is bare and dark, so only the second shows how the noise grows."""
    truth = np.hstack([np.full((1024, 512), 20), 20 + 8 * np.tile(scenes.leaves(512), (2, 1))])
    data, sizes = 3 * np.random.default_rng(0).poisson(truth / 3).astype("f4"), []
    plan = make_plan(METHODS["mm-mg"], {"data": watched(data, sizes)}, 45_000_000, None)
    assert not plan.saw_all
    assert max(sizes) < data.size / 8
    assert plan.chosen["gain"] == pytest.approx(3, rel=0.15)
    assert plan.memory <= 45_000_000


def test_time_points_share_a_plan_and_channels_have_their_own(noisy):
    rng, truth = np.random.default_rng(1), noisy[1][:96, :96]
    data = truth + rng.normal(size=(5, 2, 96, 96)) * np.array([5, 20])[:, None, None]
    _, split = both("mm-mg", 96, data=data, channel_axis=(0, 1), time_axis=0)
    sigmas = np.reshape(split.chosen["sigma"], (5, 2))
    assert (sigmas == sigmas[0]).all()
    np.testing.assert_allclose(sigmas[0], [5, 20], rtol=0.15)
    assert len(split.outputs["history"]) == 10
    again = METHODS["mm-mg"].function(data, channel_axis=(0, 1), **split.chosen).result
    np.testing.assert_allclose(split.result, again, atol=0.5)


def test_each_channel_keeps_its_own_psf_and_parameters(noisy):
    psfs = np.stack([LENS, scenes.gaussian(9, 0.6)])
    data = np.stack([signal.fftconvolve(noisy[1][:96, :96], psf, "valid") for psf in psfs])
    whole, split = both(
        "mm-mg",
        128,
        data=data,
        psf=psfs,
        channel_axis=0,
        weight=[1, 9],
        delta=2,
        background=[0, 50],
    )
    np.testing.assert_allclose(split.result, whole.result, atol=1e-3)


def test_a_map_of_the_noise_weighs_the_same_in_every_tile(noisy):
    deviations = np.where(np.arange(256) < 128, 5.0, 30.0) * np.ones((256, 1))
    data = np.random.default_rng(0).normal(noisy[1], deviations)
    whole, split = both("mm-mg", 128, data=data, sigma_map=deviations)
    assert worst_line((split.result - whole.result) / deviations) < 0.25


def test_faults_and_gaps_are_counted_once_and_a_tile_may_be_empty():
    data, _ = scenes.photograph(scenes.leaves(392)[:104], LENS, 2)
    data[np.arange(10, 90, 20), 190] = 5000
    data[:, 210:] = np.nan
    whole, split = both("deblur", 96, data=data, psf=LENS)
    np.testing.assert_array_equal(np.isnan(split.result), np.isnan(data))
    assert split.metrics["missing_samples"] == whole.metrics["missing_samples"]
    screened = [[n for n in run.warnings if n.code == "samples_screened"] for run in (whole, split)]
    assert screened[0] == screened[1] != []
    filled = run_in_parts(METHODS["mm-mg"], {"data": data, "max_iter": 5}, PLENTY, 96)
    assert np.isfinite(filled.result).all()
    assert "empty_part" in [notice.code for notice in filled.warnings]


@pytest.mark.parametrize("marker", ["missing", "sigma_map"])
def test_an_empty_part_gets_its_channel_s_median_and_a_warning(marker):
    data = np.random.default_rng(0).normal([[[2000]], [[2]]], 1, (2, 32, 200))
    gaps = np.zeros(data.shape, bool)
    gaps[1, :, :130] = True
    data[gaps] = -9999
    solver, mark = ("fill", gaps) if marker == "missing" else ("denoise", np.where(gaps, np.inf, 1))
    run = run_in_parts(METHODS[solver], {"data": data, marker: mark, "channel_axis": 0}, PLENTY, 32)
    np.testing.assert_allclose(run.result[1, :, :64], 2, atol=0.3)
    assert "empty_part" in [notice.code for notice in run.warnings]


def test_a_sample_has_every_channel_wherever_it_lies():
    data = np.random.default_rng(0).normal(size=(2, 40, 20_000)) * [[[5]], [[1]]]
    data[0, :, 9000:], data[1, :, :19_000] = np.nan, np.nan
    plan = make_plan(METHODS["mm-mg"], {"data": data, "channel_axis": 0}, 28_000_000, None)
    assert not plan.saw_all
    np.testing.assert_allclose(plan.chosen["sigma"], [5, 1], rtol=0.2)


def test_filling_leaves_every_known_sample_as_it_is(noisy):
    data, missing = noisy[1][:128].astype("f4"), np.zeros((128, 256), bool)
    missing[60:64, 30:34] = True
    whole, split = both("fill", 64, data=data, missing=missing, effort="fast")
    np.testing.assert_array_equal(split.result[~missing], data[~missing])
    np.testing.assert_allclose(split.result, whole.result, atol=5)


@pytest.mark.parametrize(("solver", "bands_last"), [("gmrf-admm", False), ("unmix", True)])
def test_unmixing_has_no_seams(solver, bands_last):
    maps, basis = (
        np.array([scenes.leaves(160, seed) / 255 for seed in range(3)]),
        scenes.dye_spectra(),
    )
    cube = scenes.mixture(basis, maps, 25)
    whole, split = both(
        solver, 80, data=np.moveaxis(cube, 0, -1) if bands_last else cube, basis=basis
    )
    for name in ("result", "residual"):
        np.testing.assert_allclose(split.outputs[name], whole.outputs[name], atol=0.01)


def test_measurements_are_solved_apart_with_the_very_same_result():
    matrix, _, _ = scenes.sparse_problem(20, 40, 3)
    sources = np.eye(40)[:, :35] + np.eye(40)[:, 5:]
    whole, split = both(
        "focuss", 16, data=matrix @ sources, operator=matrix, sigma=[1e-3] * 34 + [0]
    )
    np.testing.assert_array_equal(split.result, whole.result)
    assert (split.chosen, split.metrics["nonzeros"]) == (whole.chosen, whole.metrics["nonzeros"])


@pytest.mark.parametrize(
    ("solver", "arguments", "reason"),
    [
        ("mm-mg", {"operator": np.eye(64)}, "operator"),
        ("mm-mg", {"psf": LENS, "boundary": "periodic"}, "periodic"),
        ("max-entropy", {"total": 5}, "total"),
        ("gmrf-admm", {"basis": np.ones((8, 1)), "boundary": "periodic"}, "periodic"),
        ("focuss", {"operator": np.eye(8), "joint": True}, "joint"),
        ("mm-mg", {}, "smallest part"),
    ],
)
def test_what_cannot_be_split_says_why(solver, arguments, reason):
    with pytest.raises(InputError, match=reason) as refusal:
        estimate_parts(METHODS[solver], {"data": np.ones((8, 8)), **arguments}, 10**6, 4)
    assert refusal.value.code == "cannot_split"


@pytest.mark.parametrize(
    "code", ["all_missing", "bad_values", "nothing_missing", "bad_shape", None]
)
def test_the_values_of_a_large_input_are_checked_a_slab_at_a_time(code):
    data, deviations, sizes = (
        np.full((2, 2100, 2100), np.nan, "f4"),
        np.ones((2100, 2100), "f4"),
        [],
    )
    data[0], data[1, -1, -1] = 1, np.nan if code == "all_missing" else 1
    deviations[-1, -1] = code != "bad_values"
    solver, others = "mm-mg", {"sigma_map": watched(deviations[code == "bad_shape" :], sizes)}
    if code == "nothing_missing":
        solver, data, others = "fill", np.ones_like(data), {}
    arguments = {"data": watched(data, sizes), "channel_axis": 0, **others}
    if code is None:
        assert check_large(METHODS[solver], arguments) > 5 * data.nbytes
    else:
        with pytest.raises(InputError) as refusal:
            check_large(METHODS[solver], arguments)
        assert refusal.value.code == code
    assert max(sizes, default=0) <= data.size / 4


@pytest.mark.parametrize(
    ("solver", "blur"),
    [
        ("deblur", {}),
        ("deblur", {"psf": LENS}),
        ("denoise", {}),
        ("fill", {}),
        ("max-entropy", {"psf_model": "gaussian"}),
    ],
)
@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((64, 96, 3), {"channel_axis": -1}),
        ((2, 64, 96), {"channel_axis": 0}),
        ((2, 64, 96), {"channel_axis": 0, "time_axis": 0}),
    ],
    ids=["colour", "channels", "time"],
)
def test_each_task_splits_each_kind_of_channel(solver, blur, shape, axes):
    frames = [
        scenes.photograph(scenes.leaves(104), LENS, 2, seed)[0][:64] for seed in range(min(shape))
    ]
    data = np.stack(frames, axes["channel_axis"]).round().astype("f4" if solver == "fill" else "u1")
    if solver == "fill":
        data.flat[::53] = np.nan
    whole, split = both(solver, 64, data=data, **blur, **axes)
    assert np.std(split.result - whole.result) < 0.05 * data[np.isfinite(data)].std()


def changed_inside(change):
    def edit(stored):
        own = json.loads(stored["plan"]["plans"][0])
        change(own)
        stored["plan"]["plans"] = [json.dumps(own)]

    return edit


@pytest.mark.parametrize(
    "edit",
    [
        lambda stored: stored.update(version=stored["version"] + 1),
        lambda stored: stored.update(stored.pop("plan")),
        lambda stored: stored["plan"].update(plan_type="MovedPlan"),
        lambda stored: stored["plan"].update(novelty=1),
        lambda stored: stored["plan"].pop("saw_all"),
        changed_inside(lambda own: own["calibration"]["noise"].update(spectrum=[1])),
        changed_inside(lambda own: own.pop("is_joint")),
    ],
)
def test_a_stored_plan_is_understood_whole_or_not_at_all(noisy, edit):
    plan = make_plan(METHODS["mm-mg"], {"data": noisy[0], "weight": 9, "delta": 1}, PLENTY, 64)
    stored = json.loads(plan.to_json())
    assert SplitPlan.from_json(json.dumps(stored).encode()).tiling == plan.tiling
    edit(stored)
    with pytest.raises(UnreadablePlan):
        SplitPlan.from_json(json.dumps(stored).encode())
