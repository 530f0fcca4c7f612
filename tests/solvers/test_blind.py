"""Finding the blur from the data, judged against the blur and the scene that made them."""

import functools

import numpy as np
import pytest
from pydantic import TypeAdapter
from scipy import signal

from solvers import InputError, max_entropy, mm_mg, scenes
from solvers.estimation.psf import stamps
from solvers.methods import mm_mg as package
from solvers.progress import Monitor
from solvers.psf.models import PsfModel
from solvers.psf.resampling import widths

AUTO = {"type": "auto"}
SHAKE = scenes.camera_shake(17, seed=3)


def render(shape=(99, 99), **model):
    psf = TypeAdapter(PsfModel).validate_python(model).render(shape, None)
    return psf / psf.sum()


def picture(psf, sigma=1.5, size=176):
    return scenes.photograph(scenes.leaves(size, seed=1), psf, sigma)


def search(data, model, **arguments):
    """The run that ends as soon as the blur has been found."""
    return mm_mg(data, psf_model=model, weight=1, delta=1, max_iter=1, **arguments)


def decibels(image, truth):
    return -10 * np.log10(np.mean((image - truth) ** 2))


def likeness(first, second):
    return signal.correlate(first, second).max() / np.linalg.norm(first) / np.linalg.norm(second)


def codes(run):
    return {notice.code for notice in run.warnings}


@functools.cache
def shaken_run():
    return mm_mg(picture(SHAKE)[0], psf_model=AUTO)


@pytest.mark.parametrize(
    ("model", "slack"),
    [
        ({"type": "gaussian", "sigma": 2}, 0.1),
        ({"type": "disk", "radius": 4.5}, 0.03),
        ({"type": "airy", "radius": 5}, 0.1),
        ({"type": "motion", "length": 13, "angle": 35}, 0.06),
    ],
    ids=lambda value: value["type"] if isinstance(value, dict) else "",
)
def test_the_members_that_are_left_out_are_fitted(model, slack):
    found = search(picture(render(**model), size=240)[0], {"type": model["type"]})
    for name in model.keys() - {"type"}:
        assert found.chosen["psf_model"][name] == pytest.approx(model[name], rel=slack)


def test_an_elliptical_gaussian_is_found_with_its_angle():
    psf = render(type="gaussian", sigma=[1.2, 3], angle=-40)
    found = search(picture(psf)[0], {"type": "gaussian"}).chosen["psf_model"]
    assert found["sigma"] == pytest.approx([1.2, 3], rel=0.15)
    assert found["angle"] == pytest.approx(-40, abs=5)


def test_a_member_that_is_given_stands():
    data = picture(render(type="gaussian", sigma=[1, 2.5]))[0]
    found = search(data, {"type": "gaussian", "sigma": [1, None]}).chosen["psf_model"]
    assert found["sigma"] == [1, pytest.approx(2.5, rel=0.12)]


def test_a_default_member_gives_way_only_to_clear_evidence_in_an_automatic_run():
    level, slanted = (picture(render(type="motion", length=11, angle=a))[0] for a in (0, 60))
    model = {"type": "motion", "length": 11}
    assert "psf_model" not in mm_mg(level, psf_model=model, max_iter=1).chosen
    assert "psf_model" not in search(slanted, model).chosen
    found = mm_mg(slanted, psf_model=model, max_iter=1).chosen["psf_model"]
    assert found["angle"] == pytest.approx(60, abs=3)


def test_seeing_is_fitted_to_the_stars():
    psf = render(type="moffat", fwhm=4, beta=3.5)
    data = scenes.photograph(scenes.stars(260, decades=3), psf, sigma=0.3)[0]
    found = search(data, {"type": "moffat"}).chosen["psf_model"]
    assert found["fwhm"] == pytest.approx(4, rel=0.03)
    assert found["beta"] == pytest.approx(3.5, rel=0.2)


@pytest.mark.parametrize(
    ("shape", "sigmas", "count"),
    [((160, 160), (0.8, 0.8), 60), ((160, 160), (1.5, 2.5), 30), ((24, 72, 72), (2, 1.2, 1.2), 20)],
)
def test_points_give_the_width_in_spite_of_saturated_blended_and_extended_ones(
    shape, sigmas, count
):
    psf = search(scenes.point_sources(shape, sigmas, count), {"type": "points"}).outputs["psf"]
    true = render(shape, type="gaussian", sigma=sigmas)
    found, expected = (widths(np.array(own, ndmin=3)) for own in (psf, true))
    assert found == pytest.approx(expected, rel=0.03)
    assert np.unravel_index(psf.argmax(), psf.shape) == tuple(n // 2 for n in psf.shape)


def test_gathering_stamps_is_the_adjoint_of_rendering_them():
    rng = np.random.default_rng(0)
    bases = [rng.normal(size=(4, m, q)) for m, q in ((3, 5), (5, 7), (7, 6))]
    spline, light = rng.normal(size=(5, 7, 6)), rng.normal(size=(4, 3, 5, 7))
    rendered = stamps._render(bases, spline)
    np.testing.assert_allclose(rendered, np.einsum("nzk,nyj,nxi,kji->nzyx", *bases, spline))
    assert np.sum(rendered * light) == pytest.approx(np.sum(spline * stamps._gather(bases, light)))


def test_camera_shake_is_found_and_undone_nearly_as_well_as_when_it_is_known():
    (data, truth), run = picture(SHAKE), shaken_run()
    assert run.chosen["psf_model"] == {"type": "shake"}
    assert "camera shake" in run.metrics["blur"]
    assert likeness(run.outputs["psf"], SHAKE) > 0.85
    assert decibels(run.result, truth) > decibels(data, truth) + 5


def test_a_large_shake_finds_its_own_size():
    psf = scenes.camera_shake(61, seed=3)
    found = search(picture(psf, size=460)[0], {"type": "shake"}).outputs["psf"]
    assert likeness(found, psf) > 0.7
    assert max(found.shape) > 40


@pytest.mark.parametrize(
    "model", [{"type": "gaussian", "sigma": 1.8}, {"type": "disk", "radius": 4}]
)
def test_auto_tells_the_kinds_of_lens_blur_apart(model):
    data, truth = picture(render(**model))
    run = mm_mg(data, psf_model=AUTO)
    assert run.chosen["psf_model"]["type"] == model["type"]
    assert decibels(run.result, truth) > decibels(data, truth) + 2.5


@pytest.mark.parametrize("solve", [mm_mg, max_entropy])
def test_auto_takes_the_psf_of_a_star_field_from_its_stars(solve):
    data = scenes.point_sources((128, 128), (1.6, 1.6), 40)
    run = solve(data, psf_model=AUTO)
    assert run.chosen["psf_model"] == {"type": "points"}
    assert run.result.max() > 2 * data.max()


@pytest.mark.parametrize("kind", ["auto", "shake", "gaussian", "points"])
def test_a_sharp_picture_is_only_denoised_and_says_so(kind):
    data = picture(np.ones((1, 1)), sigma=10, size=112)[0]
    run = mm_mg(data, psf_model={"type": kind})
    assert run.chosen["psf_model"] == {"type": "none"}
    assert "no_blur_found" in codes(run)
    np.testing.assert_allclose(run.result, mm_mg(data).result, atol=0.01)


@pytest.mark.parametrize("shape", [(1,), (40,), (1, 64), (3, 3), (9, 70), (2, 5, 5), (64, 64)])
@pytest.mark.parametrize("kind", ["auto", "points", "disk", "motion"])
def test_data_that_show_no_blur_still_get_a_result(shape, kind):
    for data in (np.full(shape, 7.0), np.random.default_rng(0).normal(7, 1, shape)):
        run = mm_mg(data, psf_model={"type": kind})
        assert "no_blur_found" in codes(run)
        assert run.result.mean() == pytest.approx(data.mean(), abs=0.1)


def test_what_was_chosen_repeats_the_result_with_or_without_the_psf():
    data, run = picture(SHAKE)[0], shaken_run()
    for sent in ({}, {"psf": run.outputs["psf"]}):
        np.testing.assert_allclose(mm_mg(data, **sent, **run.chosen).result, run.result, atol=0.5)


def test_a_found_blur_travels_in_the_plan():
    arguments = {"data": picture(render(type="disk", radius=3), size=96)[0], "max_iter": 5}
    here, there = (package.METHOD.stages(**arguments, psf_model={"type": "disk"}) for _ in "ab")
    plan, monitor = here.plan(0, Monitor(None)), Monitor(None)
    sent = type(plan).from_json(plan.to_json())
    np.testing.assert_array_equal(
        there.solve(0, sent, monitor).scene, here.solve(0, plan, monitor).scene
    )


def test_colours_and_times_share_a_blur_and_other_channels_do_not():
    narrow, wide = (picture(render(type="disk", radius=r), size=120 + 2 * r)[0] for r in (3, 5))
    disk = {"type": "disk"}
    radii = [m["radius"] for m in search([narrow, wide], disk, channel_axis=0).chosen["psf_model"]]
    assert radii == pytest.approx([3, 5], rel=0.05)
    colour = search(np.stack([narrow, narrow / 2, 255 - narrow / 4], -1), disk, channel_axis=-1)
    frames = search([narrow, narrow.T], disk, channel_axis=0, time_axis=0)
    for run in (colour, frames):
        assert run.chosen["psf_model"]["radius"] == pytest.approx(3, rel=0.05)
        assert run.outputs["psf"].ndim == 2


def test_the_search_reports_progress_and_can_be_cancelled():
    seen = []

    def cancel(progress):
        seen.append(progress.stage)
        return seen.count("finding the blur") == 3

    run = mm_mg(picture(SHAKE)[0], psf_model=AUTO, callback=cancel)
    assert run.stop_reason == "callback"
    assert seen[-1] == "finding the blur"


def test_shake_is_refused_for_a_stack():
    with pytest.raises(InputError, match="`shake` is for pictures"):
        mm_mg(np.ones((8, 64, 64)), psf_model={"type": "shake"})
