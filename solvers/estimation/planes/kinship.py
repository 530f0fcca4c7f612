"""Finds which planes show the same scene."""

import numpy as np
from scipy import ndimage
from scipy.sparse.csgraph import connected_components

from solvers.estimation.noise.white import estimate_sigma
from solvers.result import Array

# Detail is what lies between Gaussians of these widths, which leaves out most of the noise, and the
# illumination that unrelated dyes have in common.
_DETAIL = (1.0, 3.0)
# Two planes are related if each explains this share of the other's detail. Below that, sharing
# could save no more than 0.6 dB.
_EXPLAINED = 0.25
# Their covariance also has to be this many standard errors from zero.
_SIGNIFICANT = 6.0


def families(planes: Array) -> list[list[int]]:
    """The planes in groups, within which each is related to at least one other."""
    impulse = np.zeros([min(n, 25) for n in planes.shape[1:]])
    impulse[*np.array(impulse.shape) // 2] = 1
    passed = np.sum(_detail(impulse) ** 2)
    details = np.array([_detail(_without_specks(plane)).ravel() for plane in planes])
    products = details @ details.T / details.shape[1]
    powers = np.diag(products)
    noises = passed * np.array([estimate_sigma(plane, None) ** 2 for plane in planes])
    signals = np.maximum(powers - noises, 0)
    # Each sample of the detail has about 1 / (2 passed) others that are much like it.
    chance = np.outer(powers, powers) / (2 * passed * details.shape[1] + 1e-300)
    least = np.maximum(_EXPLAINED * np.outer(signals, signals), _SIGNIFICANT**2 * chance)
    count, labels = connected_components(products**2 > least, directed=False)
    return [np.flatnonzero(labels == label).tolist() for label in range(count)]


def _without_specks(volume: Array) -> Array:
    """Hot pixels would outweigh the scene."""
    before, after = (np.roll(volume, step, -1) for step in (1, -1))
    return volume.clip(np.minimum(before, after), np.maximum(before, after))


def _detail(volume: Array) -> Array:
    fine, coarse = (ndimage.gaussian_filter(volume, width, axes=(1, 2)) for width in _DETAIL)
    return np.asarray(fine - coarse)
