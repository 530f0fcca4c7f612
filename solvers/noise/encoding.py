"""How a picture's samples encode light: the sRGB curve of IEC 61966-2-1, on a scale of 0 to 1."""

import numpy as np

from solvers.result import Array


def to_light(samples: Array) -> Array:
    return np.where(
        samples > 0.04045, ((np.maximum(samples, 0) + 0.055) / 1.055) ** 2.4, samples / 12.92
    )


def to_samples(light: Array) -> Array:
    return np.where(
        light > 0.0031308, 1.055 * np.maximum(light, 0) ** (1 / 2.4) - 0.055, light * 12.92
    )


def slope(samples: Array) -> Array:
    """The derivative of `to_light`."""
    return 2.4 / 1.055 * ((np.maximum(samples, 0.04045) + 0.055) / 1.055) ** 1.4
