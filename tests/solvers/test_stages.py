"""Check, plan, solve and verify stand apart, so that each can run in another process."""

import doctest
import inspect
import pydoc
import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

import solvers
from solvers import scenes
from solvers.optimizers.conjugate_gradient import conjugate_gradient
from solvers.progress import Monitor
from worker.catalog import CATALOG

PSF = scenes.gaussian(7, 1.2)


def example(name):
    problem = CATALOG[name].example()
    return {**problem.inputs, **problem.params}


def photon_stack():
    psf = scenes.gaussian(7, 1.2, 3)
    light = ndimage.convolve(2e3 * scenes.filaments((12, 32, 32), 2, 6), psf) + 5
    return {"data": np.random.default_rng(0).poisson(light), "psf": psf, "noise": "poisson"}


def hot_pixels():
    blurred, _ = scenes.photograph(scenes.leaves(72), PSF, 2)
    blurred[10::20, 10::20] = 4000
    return {"data": blurred, "psf": PSF}


def signals():
    return {"signals": np.random.default_rng(0).normal(size=(8, 300)), "max_iter": 3}


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        *(pytest.param(name, example(name), id=name) for name in CATALOG),
        ("mm-mg", photon_stack()),
        ("mm-mg", hot_pixels()),
        ("mocod", signals()),
    ],
)
def test_a_plan_is_plain_data_that_a_fresh_job_can_carry_out(name, arguments):
    planner, solver = (CATALOG[name].stages(**arguments) for _ in range(2))
    plan = planner.plan(0, Monitor(None))
    received = type(plan).from_json(plan.to_json())
    here, there = planner.solve(0, plan, Monitor(None)), solver.solve(0, received, Monitor(None))
    assert there.chosen == plan.chosen
    np.testing.assert_allclose(there.scene, here.scene, atol=1e-5 * np.abs(here.scene).max())


@pytest.mark.parametrize("name", CATALOG)
def test_solving_follows_the_plan_whatever_the_data_would_suggest(name):
    arguments = example(name)
    data = arguments["data"]
    arguments |= {"floor": "none"} if name == "max-entropy" else {}
    noisier = arguments | {"data": np.random.default_rng(1).normal(data, 0.2 * data.std())}
    plan = CATALOG[name].stages(**noisier).plan(0, Monitor(None))
    followed = CATALOG[name].stages(**arguments)
    explicit = CATALOG[name].stages(**arguments, **plan.chosen)
    if name == "mocod":
        explicit = CATALOG[name].stages(
            **arguments, **plan.chosen, dictionary=plan.atoms.T, learn=False
        )
    expected = explicit.solve(0, explicit.plan(0, Monitor(None)), Monitor(None)).scene
    result = followed.solve(0, plan, Monitor(None)).scene
    assert np.linalg.norm(result - expected) < 0.01 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("name", "others"),
    [
        ("mm-mg", {"psf": PSF}),
        ("max-entropy", {"psf": PSF, "sigma_map": np.broadcast_to(1.0, (6000, 6000))}),
        ("mocod", {"missing": np.broadcast_to(np.arange(6000) % 2, (6000, 6000))}),
    ],
)
def test_checking_a_large_image_takes_little_memory(name, others):
    data = np.broadcast_to(np.float32(1), (6000, 6000))
    tracemalloc.start()
    try:
        need = CATALOG[name].check(data=data, **others)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < data.nbytes / 8
    assert need > 5 * data.nbytes


def test_each_entry_of_a_list_is_treated_on_its_own():
    data = np.zeros((2, 2000, 2000), "float32")
    one, both, neither = (
        CATALOG["mm-mg"].memory(data=data, channel_axis=0, sigma=sigma)
        for sigma in ([1, None], [1, 1], None)
    )
    assert both < one == neither
    matrix, _, y = scenes.sparse_problem(40, 80, 5, decibels=30)
    both_columns = np.column_stack([y, y])
    run = solvers.focuss(both_columns, operator=matrix, weight=[1, None])
    assert run.chosen["weight"] == [None, solvers.focuss(y, operator=matrix).chosen["weight"]]


@pytest.mark.parametrize("name", [name for name in solvers.__all__ if name.islower()])
def test_help_is_short_complete_and_true(name):
    function = getattr(solvers, name)
    page = pydoc.render_doc(function, renderer=pydoc.plaintext)
    described = page.partition("Args:")[2].partition("Returns:")[0]
    assert max(map(len, page.splitlines())) < 1000
    assert all(argument in described for argument in inspect.signature(function).parameters)
    assert "Reference:" in page
    test = doctest.DocTestParser().get_doctest(function.__doc__, {name: function}, name, None, 0)
    outcome = doctest.DocTestRunner().run(test)
    assert outcome.attempted > outcome.failed == 0


@pytest.mark.parametrize("dtype", [float, complex])
def test_conjugate_gradients_solve_a_system_in_as_many_steps_as_it_has_rows(dtype):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(12, 6)) + (1j * rng.normal(size=(12, 6)) if dtype is complex else 0)
    matrix, right = root.conj().T @ root, root[0]
    x, residual = np.zeros_like(right), right.copy()
    conjugate_gradient(
        lambda p, _: (matrix @ p, np.vdot(p, matrix @ p).real),
        lambda r: r / matrix.diagonal().real,
        x,
        residual,
        most=6,
    )
    np.testing.assert_allclose(x, np.linalg.solve(matrix, right), rtol=1e-8)
    np.testing.assert_allclose(residual, 0, atol=1e-9)
