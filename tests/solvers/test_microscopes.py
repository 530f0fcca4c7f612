"""Widefield stacks, under the PSFs that people have."""

import functools

import numpy as np
import pytest
from scipy import integrate, ndimage, signal, special

from benchmarks import stacks
from solvers import InputError, deblur, make_psf, mm_mg, scenes
from solvers.operators.convolution import Convolution
from solvers.psf.resampling import half_widths

SHAPE = (24, 64, 64)
widefield = functools.cache(lambda depth=0: stacks.widefield(depth, planes=25, reach=20))


@functools.cache
def case(depth=0, kind="thin", seed=0):
    """A stack, and its restoration under the exact PSF."""
    stack = stacks.stack(kind, widefield(depth), shape=SHAPE, seed=seed)
    return stack, deblur(stack.data, widefield(depth))


def codes(run):
    return [notice.code for notice in run.warnings]


def share_of_the_exact_gain(depth=0, **arguments):
    stack, exact = case(depth)
    run = deblur(stack.data, **arguments)
    return stack.gain(run.result) / stack.gain(exact.result), run


def likeness(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


@pytest.mark.parametrize("depth", [0, 3, 8])
def test_the_widefield_model_agrees_with_the_transform_of_a_pupil(depth):
    model = stacks.OPTICS | {"sample_index": 1.333, "depth": depth}
    psf = make_psf(model, widefield(depth).shape)
    assert likeness(psf, widefield(depth)) > 0.99
    mirrored = make_psf(model | {"depth": -depth}, psf.shape)
    np.testing.assert_allclose(mirrored, psf[::-1], atol=1e-6)


def test_the_aberrated_model_is_gibson_and_lannis_integral():
    optics = {"numerical_aperture": 0.9, "wavelength": 0.5, "refractive_index": 1.0}
    model = optics | {"type": "widefield", "sample_index": 1.4, "depth": 10}
    psf = make_psf(model, (41, 1, 9), spacing=(0.2, 0.01, 0.03))[:, 0]

    sines = np.linspace(0, 0.9, 2001)[:, None]
    air, specimen = np.sqrt(1 - sines**2), np.sqrt(1.4**2 - sines**2)

    def intensity(z, radius):
        waves = np.exp(4j * np.pi * (10 * (specimen - air) - z * air))
        rays = waves * special.j0(4 * np.pi * sines * radius) * sines / np.sqrt(air)
        return np.abs(integrate.simpson(rays, axis=0)) ** 2

    places = np.linspace(-8, 2, 501)
    z = places[np.argmax(intensity(places, 0))] + 0.2 * np.arange(-20, 21)
    expected = np.transpose([intensity(z, 0.03 * abs(x)) for x in range(-4, 5)])
    np.testing.assert_allclose(psf / psf.max(), expected / expected.max(), atol=0.02)


def test_a_confocal_with_a_closed_pinhole_is_the_square_of_the_widefield_at_any_depth():
    deep = stacks.OPTICS | {"depth": 5, "voxel_size": [0.1, 0.02, 0.02]}
    confocal = make_psf(deep | {"type": "confocal", "pinhole": 0, "excitation": 0.52}, (31, 41, 41))
    assert likeness(confocal, make_psf(deep, confocal.shape) ** 2) > 0.999


def test_narrow_margins_are_the_wide_ones_with_darkness_beyond():
    rng = np.random.default_rng(0)
    psf, data = rng.random((7, 10, 9)), rng.random((6, 8, 11))
    blur = Convolution(psf / psf.sum(), data.shape, "unknown", "float64", margins=(1, 2, 9))
    scene = rng.random(blur.scene_shape)
    image = blur.forward(scene, np.empty_like(data))
    expected = ndimage.convolve(scene, psf / psf.sum(), mode="constant")[blur.frame]
    np.testing.assert_allclose(image, expected, atol=1e-12)
    assert np.vdot(blur.adjoint(data, np.empty_like(scene)), scene) == pytest.approx(
        np.vdot(image, data)
    )


@pytest.mark.parametrize(
    ("kind", "seed", "gain"), [("thin", 0, 11), ("thick", 0, 8), ("nuclei", 1, 8)]
)
def test_haze_is_no_background_and_the_right_psf_gets_no_warning(kind, seed, gain):
    stack, run = case(0, kind, seed)
    assert not run.warnings
    assert stack.gain(run.result) > gain
    assert np.quantile(run.result, 0.03) == pytest.approx(110, abs=30 if kind == "thick" else 5)
    assert run.result.mean() == pytest.approx(stack.truth.mean(), rel=0.08)


def test_a_stack_that_is_lit_mainly_from_outside_loses_most_of_that_light():
    stack, run = case(0, "nuclei")
    foreign = stack.data.mean() - stack.truth.mean()
    assert foreign > 3 * (stack.truth.mean() - 110)
    assert not run.warnings
    assert stack.gain(run.result) > 5
    assert run.result.mean() == pytest.approx(stack.truth.mean(), abs=0.3 * foreign)


def test_what_was_chosen_repeats_a_hazy_stack():
    stack, run = case()
    again = mm_mg(stack.data, psf=widefield(), **run.chosen)
    np.testing.assert_allclose(again.result, run.result, rtol=0.01)


def test_a_field_of_beads_serves_as_the_psf():
    share, run = share_of_the_exact_gain(psf=stacks.beads(widefield(), 6))
    assert share > 0.8
    assert "6 beads" in run.warnings[0].message


def test_a_clump_among_the_beads_is_left_out():
    sky = np.zeros((25, 96, 96))
    sky[12, [20, 20, 72, 72, 46], [20, 72, 20, 72, 46]] = sky[12, 46, 48] = sky[12, 48, 46] = 1
    beads = stacks.camera(signal.fftconvolve(sky, widefield(), "same").clip(0) * 3e5)
    assert likeness(make_psf(beads, (25, 41, 41)), widefield()) > 0.99


def test_a_tightly_cropped_bead_does_as_well_as_that_crop_without_noise():
    crop = widefield()[:, 6:-6, 6:-6]
    raw, run = share_of_the_exact_gain(psf=stacks.camera(5000 * crop / crop.max() + 2))
    assert "offset of 102" in run.warnings[0].message
    assert raw > 0.85 * share_of_the_exact_gain(psf=crop)[0]


def test_a_finer_z_step_is_found_though_nothing_states_it():
    share, run = share_of_the_exact_gain(psf=stacks.widefield(0, 63, 0.1, 20))
    assert share > 0.85
    assert codes(run) == ["psf_adjusted"]


@pytest.mark.parametrize("depth", [0, 8])
def test_optics_alone_find_the_aberration_and_keep_the_light(depth):
    share, run = share_of_the_exact_gain(depth, psf_model=stacks.OPTICS)
    assert share > 0.6
    assert run.chosen["psf_model"].get("depth", 0) == pytest.approx(depth, rel=0.35)
    assert run.result.mean() == pytest.approx(case(depth)[0].data.mean(), rel=0.005)
    again = deblur(case(depth)[0].data, recipe=run.recipe)
    np.testing.assert_allclose(again.result, run.result, rtol=0.02)


def test_a_depth_that_is_given_only_changes_its_sign_for_planes_in_the_other_order():
    run = deblur(case(8)[0].data[::-1], psf_model=stacks.OPTICS | {"depth": 7}, effort="fast")
    assert run.chosen["psf_model"]["depth"] == -7


def test_a_wrong_aberration_is_warned_of():
    assert "poor_fit" in codes(deblur(case(8)[0].data, widefield()))


def test_a_spinning_disk_whose_file_says_widefield_gets_a_blur_without_haze():
    data = stacks.stack("nuclei", scenes.gaussian(9, 1.4, 3), shape=SHAPE).data
    run = deblur(data, psf_model={"type": "auto", "optics": stacks.OPTICS})
    assert run.chosen["psf_model"]["type"] == "gaussian"
    assert "poor_fit" not in codes(run)
    assert not any("haze" in notice.message for notice in deblur(data, effort="fast").warnings)


def test_haze_that_stays_for_want_of_optics_is_named():
    scene = np.zeros((24, 96, 96))
    scene[9:15] = scenes.cells(96) - 8
    light = signal.fftconvolve(scene, widefield(), "same").clip(0)
    run = deblur(stacks.camera(10 * light + 10), effort="fast")
    assert any("haze" in notice.message for notice in run.warnings)


@pytest.mark.parametrize("shift", [2, -0.8])
def test_the_lines_of_a_bidirectional_scan_are_aligned(shift):
    psf = scenes.gaussian(9, 1.1, 3)
    stack = stacks.stack("thick", psf, 200, (12, 64, 64))
    light = signal.fftconvolve(stack.truth - 110, psf, "same").clip(0) + 10
    shifted = light.copy()
    for first, sign in ((0, -0.5), (1, 0.5)):
        shifted[:, first::2] = ndimage.shift(light, (0, 0, sign * shift), mode="mirror")[
            :, first::2
        ]
    aligned, run = (deblur(stacks.camera(own.clip(0)), psf) for own in (light, shifted))
    assert "lines_shifted" not in codes(aligned)
    assert codes(run)[0] == "lines_shifted"
    assert float(run.warnings[0].message.split()[4]) == pytest.approx(abs(shift), abs=0.15)
    assert stack.gain(run.result) > stack.gain(aligned.result) - 1


def test_beads_at_another_step_are_resampled_and_their_widths_measured():
    bead = 100 + 1e6 * scenes.gaussian(41, 4, 3)
    psf = make_psf(
        np.random.default_rng(0).normal(bead, 1), spacing=(2, 1, 1), bead_spacing=(1, 1, 1)
    )
    assert psf.sum() == pytest.approx(1)
    np.testing.assert_allclose(half_widths(psf), np.multiply([2, 4, 4], 2.355), rtol=0.04)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (({"type": "gaussian"}, (9, 9)), "leaves something open"),
        (({"type": "gaussian", "sigma": 1},), "needs a `shape`"),
        (({"type": "gaussian", "sigma": -1}, (9, 9)), "cannot be used"),
        (({"type": "widefield"}, (9, 9)), "numerical_aperture"),
        (({"type": "disk", "radius": 2}, (0, 9)), "positive numbers"),
        ((np.random.default_rng(0).normal(100, 2, (32, 32)),), "No bead"),
    ],
)
def test_make_psf_names_what_is_wrong(arguments, cause):
    with pytest.raises(InputError, match=cause):
        make_psf(*arguments)
