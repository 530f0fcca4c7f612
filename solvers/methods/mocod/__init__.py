"""MOCOD: learned incoherent dictionaries, and restoration with them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from solvers import scenes
from solvers.declaration import Example, Method, Output, Task
from solvers.imaging.footprint import Footprint
from solvers.imaging.layout import Layout
from solvers.methods.mocod.solver import mocod

__all__ = ["METHOD", "mocod"]


def _example() -> Example:
    y, x = np.indices((192, 192))
    truth = 120 + 50 * np.sin(x * y / 300) * (scenes.leaves(192) > 100)
    noisy = truth + np.random.default_rng(0).normal(0, 15, truth.shape)
    return Example("Denoise a woven pattern", {"data": noisy}, truth, noisy)


def _gaps() -> Example:
    truth = scenes.leaves(160, seed=1)
    missing = np.random.default_rng(0).random(truth.shape) < 0.5
    holed = np.where(missing, 0, truth)
    return Example("Fill in half the pixels", {"data": holed, "missing": missing}, truth, holed)


def _texture() -> Example:
    truth = scenes.leaves(256, seed=2)
    noisy = truth + np.random.default_rng(0).normal(0, 5, truth.shape)
    return Example("Learn 64 atoms from discs", {"data": noisy}, truth, noisy, {"atoms": 64})


def _warm_up() -> None:
    for dtype in ("float32", "float64"):
        mocod(scenes.leaves(16), coder="reweighted", atoms=8, max_iter=1, dtype=dtype)


def _workspace(arguments: Mapping[str, Any]) -> float:
    width = np.dtype(arguments.get("dtype", "float32")).itemsize
    if "signals" in arguments:
        length, *rest = np.shape(arguments["signals"])
        count, volumes = math.prod(rest), 0.0
    else:
        images = [
            np.asarray(image)
            for image in (arguments.get("data"), *arguments.get("training", ()))
            if image is not None
        ]
        sizes = Footprint.of({**arguments, "data": max(images, key=np.size)})
        channels = 3 if images[0].size * width == 3 * sizes.frame else 1
        axes = len(Layout.of(images[0], arguments.get("channel_axis")).spatial_shape)
        length = channels * arguments["patch_size"] ** axes if "patch_size" in arguments else 64
        count, volumes = 16000, sizes.fixed + 6.5 * channels * sizes.frame
    atoms = arguments.get("atoms") or min(4 * length, max(256, 2 * length))
    if "dictionary" in arguments:
        length, atoms = np.shape(arguments["dictionary"])
    codes = count * atoms * 1.5 * width * (not volumes)
    return volumes + codes + count * length * (16 + 3 * width) + 48 * atoms * (atoms + length)


METHOD = Method(
    name="mocod",
    title="Dictionary learning and restoration (MOCOD)",
    function=mocod,
    outputs={
        "result": Output("The restored image, or the signals as their codes give them.", "image"),
        "dictionary": Output("Atoms as columns. As a PNG, a mosaic of them.", "dictionary"),
        "codes": Output("For signals: the coefficients, atoms by signals.", "matrix"),
        "history": Output("The cost at each round of learning.", "table"),
    },
    tasks=[
        Task("denoise", "Denoise", "Remove noise and keep texture.", ("data",), _example, rank=20),
        Task(
            "fill",
            "Fill in",
            "Restore missing or dead pixels.",
            ("data", "missing"),
            _gaps,
            rank=30,
        ),
        Task(
            "learn",
            "Learn a dictionary",
            "Find the atoms that images are made of.",
            ("data", "training", "atoms"),
            _texture,
            rank=70,
        ),
    ],
    warm_up=_warm_up,
    workspace=_workspace,
)
