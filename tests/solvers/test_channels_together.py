"""What an image job decides or reports once for all of its channels."""

import numpy as np
import pytest

from solvers import max_entropy, mm_mg, scenes

PSF = scenes.gaussian(9, 1.5)


@pytest.fixture
def hot_pixels():
    """Two channels, with one hot pixel in the first and two in the second."""
    cube = np.stack([scenes.photograph(scenes.leaves(72), PSF, 2, seed)[0] for seed in (0, 1)])
    cube[:, 20, 20] = cube[1, 40, 40] = 4000
    return cube


def screening_warnings(result):
    return [notice.message for notice in result.warnings if notice.code == "samples_screened"]


@pytest.mark.parametrize("method", [mm_mg, max_entropy])
def test_one_warning_counts_the_screened_samples_of_all_channels(method, hot_pixels):
    [message] = screening_warnings(method(hot_pixels, psf=PSF, channel_axis=0, max_iter=2))
    assert message.startswith("3 sample(s)")


@pytest.mark.parametrize("method", [mm_mg, max_entropy])
def test_a_sigma_for_any_channel_turns_default_screening_off(method, hot_pixels):
    result = method(hot_pixels, psf=PSF, channel_axis=0, sigma=[2, None], max_iter=2)
    assert not screening_warnings(result)
