"""With explicit parameters, each solver still returns what every release returned."""

import json
from pathlib import Path

import numpy as np
import pytest

import solvers

CASES = [
    pytest.param(path.with_suffix(".npz"), name, case, id=f"{path.parent.name}-{name}")
    for path in sorted(Path(__file__).parent.glob("releases/*/results.json"))
    for name, case in json.loads(path.read_text()).items()
]
# This is a share of each output's peak. The runs converge far more closely than that, so neither
# another processor nor another order of sums comes near it.
TOLERANCE = 1e-4


@pytest.mark.parametrize(("path", "name", "case"), CASES)
def test_a_result_is_the_released_one(path, name, case):
    with np.load(path) as arrays:
        inputs = {key: arrays[f"{name}/inputs/{key}"] for key in case["inputs"]}
        outputs = {key: arrays[f"{name}/outputs/{key}"] for key in case["outputs"]}
    result = getattr(solvers, case["function"])(**inputs, **case["params"])

    assert result.converged
    assert result.history.keys() >= set(case["history"])
    assert result.metrics.keys() >= set(case["metrics"])
    for key, expected in outputs.items():
        allowed = TOLERANCE * np.abs(expected).max()
        np.testing.assert_allclose(
            result.outputs[key], expected, rtol=0, atol=allowed, err_msg=key, strict=True
        )
