"""What every solver promises, whatever its mathematics."""

import functools
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import solvers
from solvers.parallel import set_thread_count
from worker.catalog import CATALOG

pytestmark = pytest.mark.parametrize("name", list(CATALOG))


@pytest.fixture(scope="module")
def threads():
    """All of them, in place of the one that the other tests get."""


@functools.cache
def example(name):
    problem = CATALOG[name].example()
    for array in problem.inputs.values():
        array.setflags(write=False)
    return problem


def solve(name, **changes):
    return CATALOG[name].function(**{**example(name).inputs, **example(name).params, **changes})


default_run = functools.cache(solve)


def distance(a, b):
    return np.linalg.norm(np.asarray(a, float) - b) / np.linalg.norm(b)


def test_the_example_is_solved(name):
    run, problem = default_run(name), example(name)
    assert run.converged
    assert not run.warnings
    assert distance(run.result, problem.truth) < 0.6 * distance(problem.before, problem.truth)


def test_the_result_is_as_declared(name):
    run, method = default_run(name), CATALOG[name]
    assert getattr(solvers, name.replace("-", "_")) is method.function
    assert {"result", "history"} <= run.outputs.keys() <= method.outputs.keys()
    assert run.outputs["history"].shape[1] == len(run.columns["history"])
    assert json.loads(json.dumps(run.metrics, allow_nan=False)) == run.metrics


def test_sending_back_what_was_chosen_reproduces_the_result(name):
    run = default_run(name)
    again = solve(name, **json.loads(json.dumps(run.chosen)))
    assert run.chosen
    assert distance(again.result, run.result) < 1e-6


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_the_result_scales_with_the_data(name, factor):
    scaled = solve(name, data=(example(name).inputs["data"] * factor).astype("float32"))
    assert distance(scaled.result / factor, default_run(name).result) < 2e-3


def test_progress_never_falls(name):
    seen = []
    solve(name, callback=seen.append)
    fractions = [progress.fraction for progress in seen]
    assert fractions == sorted(fractions)
    assert fractions[0] == 0 < fractions[-1] <= 1


@pytest.mark.parametrize("calls", [1, 3])
def test_the_callback_can_stop_the_run(name, calls):
    seen = []
    run = solve(name, callback=lambda progress: seen.append(progress) or len(seen) == calls)
    assert (run.converged, run.stop_reason, len(seen)) == (False, "callback", calls)
    assert run.result.shape == example(name).truth.shape


def test_reaching_max_iter_is_a_warning(name):
    run = solve(name, max_iter=1)
    assert (run.converged, run.stop_reason) == (False, "max_iter")
    assert "max_iter" in [notice.code for notice in run.warnings]


def test_the_thread_count_does_not_change_the_result(name):
    expected = default_run(name).result
    set_thread_count(1)
    try:
        assert distance(solve(name).result, expected) < 1e-6
    finally:
        set_thread_count(None)


def test_concurrent_calls_do_not_disturb_each_other(name):
    with ThreadPoolExecutor(2) as pool:
        for run in pool.map(solve, [name] * 2):
            assert distance(run.result, default_run(name).result) < 1e-6


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_can_solve(name):
    expected = default_run(name).result
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert distance(pool.submit(solve, name).result(120).result, expected) < 1e-6
