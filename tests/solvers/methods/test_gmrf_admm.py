import numpy as np
import pytest
from scipy import linalg, optimize, signal

from solvers import InputError, gmrf_admm, gmrf_prox, scenes
from tests.solvers import dense

BASIS = scenes.dye_spectra()
WEIGHTS = [0.3, 0.05, 1.0]
EXACT = {"tol": 1e-10, "dtype": "float64", "max_iter": 5000}


def problem(shape, size=3):
    rng = np.random.default_rng(0)
    stencils = rng.normal(0, 0.3, (3, size, size))
    stencils[:, size // 2, size // 2] = 0
    cube = scenes.mixture(BASIS, rng.normal(0.4, 0.5, (3, *shape)), decibels=20)
    return cube, stencils


def normal_equations(cube, stencils, boundary):
    """A and b, with f(h) = h'Ah / 2 - b'h + c, and c."""
    shape, seen = cube.shape[1:], np.isfinite(cube).ravel()
    mixing = np.kron(BASIS, np.eye(cube[0].size))[seen]
    blocks = []
    for stencil, weight in zip(stencils, WEIGHTS, strict=True):
        errors = dense.matrix_of(
            lambda h, s=stencil: h - dense.blur(h, s[::-1, ::-1], boundary), shape
        )
        blocks.append(weight * errors.T @ errors)
    data = cube.ravel()[seen]
    return mixing.T @ mixing + linalg.block_diag(*blocks), mixing.T @ data, data @ data / 2


def smooth_scene(size=64, decibels=25):
    maps = np.array([scenes.leaves(size, seed) / 255 for seed in range(3)])
    return scenes.mixture(BASIS, maps, decibels), maps


def codes(run):
    return [notice.code for notice in run.warnings]


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
@pytest.mark.parametrize(
    ("shape", "size"),
    [((7, 7), 3), ((6, 6), 3), ((4, 9), 3), ((8, 7), 5), ((1, 6), 3), ((2, 3), 7)],
)
@pytest.mark.parametrize("gamma", [0, 0.7])
def test_algorithm_1_equals_a_dense_solve(shape, size, boundary, gamma):
    cube, stencils = problem(shape, size)
    matrix, target, _ = normal_equations(cube, stencils, boundary)
    prior = {"stencils": stencils, "weight": WEIGHTS, "boundary": boundary}
    prox = gmrf_prox(cube, basis=BASIS, **prior, gamma=gamma)
    for centre in np.random.default_rng(1).normal(size=(2, 3, *shape)):
        system = matrix + gamma * np.eye(len(matrix))
        expected = np.linalg.solve(system, target + gamma * centre.ravel())
        np.testing.assert_allclose(prox(centre).ravel(), expected, atol=1e-9)


def project_on_simplex(column):
    shift = optimize.brentq(lambda t: np.maximum(column - t, 0).sum() - 1, -99, 99, xtol=1e-14)
    return np.maximum(column - shift, 0)


PROJECTIONS = {
    "none": lambda h: h,
    "nonnegative": lambda h: h.clip(0),
    "box": lambda h: h.clip(-0.1, 0.7),
    "simplex": lambda h: np.apply_along_axis(project_on_simplex, 0, h),
}


@pytest.mark.parametrize("constraint", PROJECTIONS)
@pytest.mark.parametrize(("boundary", "gaps"), [("periodic", False), ("reflect", True)])
@pytest.mark.parametrize("l1", [0, 0.02])
def test_algorithm_2_meets_the_optimality_conditions(constraint, boundary, gaps, l1):
    cube, stencils = problem((7, 6))
    if gaps:
        cube[:, 2:4, 1:3] = cube[1, 5] = cube[:4, 0, 0] = cube[3] = np.nan
    params = {"stencils": stencils, "weight": WEIGHTS, "boundary": boundary, "l1": l1}
    params |= {"constraint": constraint, "bounds": [-0.1, 0.7] if constraint == "box" else None}
    run = gmrf_admm(cube, basis=BASIS, **params, **EXACT)
    matrix, target, constant = normal_equations(cube, stencils, boundary)
    h = run.result.ravel()
    moved = h - (matrix @ h - target)
    moved = moved if constraint == "simplex" else moved - moved.clip(-l1, l1)
    assert run.converged
    np.testing.assert_allclose(PROJECTIONS[constraint](moved.reshape(3, -1)).ravel(), h, atol=1e-7)
    cost = h @ matrix @ h / 2 - target @ h + constant + l1 * np.abs(h).sum()
    assert run.metrics["cost"] == pytest.approx(cost)
    squares = np.ma.masked_invalid(cube - np.tensordot(BASIS, run.result, 1)) ** 2
    expected = np.sqrt(squares.mean(axis=0)).filled(0)
    np.testing.assert_allclose(run.outputs["residual"], expected, atol=1e-7)
    assert run.metrics["missing_samples"] == np.isnan(cube).sum()
    np.testing.assert_allclose(gmrf_admm(cube, basis=BASIS, **params).result, run.result, atol=3e-3)


def test_the_constraint_holds_however_early_the_run_ends():
    cube, _ = smooth_scene(24)
    boxed = gmrf_admm(cube, basis=BASIS, constraint="box", bounds=[0.3, 0.6], max_iter=1).result
    assert 0.3 <= float(boxed.min()) < float(boxed.max()) <= 0.6
    shares = gmrf_admm(cube, basis=BASIS, constraint="simplex", max_iter=1).result
    assert shares.min() >= 0
    np.testing.assert_allclose(shares.sum(axis=0, dtype=float), 1, atol=1e-7)


@pytest.mark.parametrize("gamma", [1e-5, 1e3])
def test_a_poor_gamma_is_put_right(gamma):
    cube, _ = smooth_scene(32, decibels=10)
    run = gmrf_admm(cube, basis=BASIS, gamma=gamma, max_iter=150)
    assert run.converged
    np.testing.assert_allclose(run.result, gmrf_admm(cube, basis=BASIS).result, atol=5e-3)


def test_a_planted_prior_is_recovered():
    rng = np.random.default_rng(0)
    poles = [(0.9, 0.2), (0.3, 0.8), (0.7, 0.7)]
    maps, planted = rng.normal(0, 0.1, (3, 200, 200)), np.zeros((3, 3, 3))
    for index, (down, across) in enumerate(poles):
        maps[index] = signal.lfilter(
            [1], [1, -across], signal.lfilter([1], [1, -down], maps[index], 0)
        )
        planted[index, :2, :2] = [[-down * across, down], [across, 0]]
    cube = np.tensordot(BASIS, maps, 1) + rng.normal(0, 0.02, (5, 200, 200))
    chosen = gmrf_admm(cube, basis=BASIS, constraint="none").chosen
    assert chosen["sigma"] == pytest.approx(0.02, rel=0.02)
    np.testing.assert_allclose(chosen["stencils"], planted, atol=0.06)
    np.testing.assert_allclose(chosen["weight"], (0.02 / 0.1) ** 2, rtol=0.15)


def test_missing_pixels_are_filled_from_their_neighbours():
    cube, maps = smooth_scene()
    missing = np.random.default_rng(1).random((64, 64)) < 0.3
    missing[20:28, 20:28] = True
    run = gmrf_admm(np.where(missing, -9999, cube), basis=BASIS, missing=missing)
    assert run.converged
    assert np.std((run.result - maps)[:, missing]) < 0.65 * maps.std()


def test_strength_smooths():
    cube, _ = smooth_scene(32)
    roughness = [
        np.diff(gmrf_admm(cube, basis=BASIS, strength=s).result).std() for s in (0.3, 1, 3)
    ]
    assert roughness == sorted(roughness, reverse=True)


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("transposed", [False, True])
def test_the_band_axis_is_found(axis, transposed):
    cube = smooth_scene(16)[0][:, :12]
    run = gmrf_admm(np.moveaxis(cube, 0, axis), basis=BASIS.T if transposed else BASIS)
    expected = gmrf_admm(cube, basis=BASIS).result
    np.testing.assert_allclose(np.moveaxis(run.result, axis, 0), expected, atol=1e-6)
    assert codes(run) == ["basis_transposed"] * transposed


@pytest.mark.parametrize("shape", [(), (40,), (1, 9), (9, 1), (2, 9, 8)])
@pytest.mark.parametrize("level", [0, 1])
def test_clean_mixtures_of_any_shape_come_back(shape, level):
    maps = level * np.random.default_rng(0).random((3, *shape))
    run = gmrf_admm(np.tensordot(BASIS, maps, 1), basis=BASIS)
    assert run.converged
    np.testing.assert_allclose(run.result, maps, atol=1e-3 * level)


@pytest.mark.parametrize(
    ("basis", "params", "code"),
    [
        (BASIS[:, [0, 1, 2, 2]], {}, "ill_conditioned_basis"),
        (BASIS[:, [0, 1, 2, 2]], {"constraint": "none", "weight": 0}, "ill_conditioned_basis"),
        (np.column_stack([BASIS, np.zeros(5)]), {}, "ill_conditioned_basis"),
        (np.column_stack([BASIS, np.eye(5)]), {}, "ill_conditioned_basis"),
        (BASIS[:, :1], {}, "basis_misfit"),
        (BASIS / 5000, {"constraint": "simplex"}, "basis_misfit"),
        (BASIS * 5000, {"constraint": "simplex"}, "basis_misfit"),
        (BASIS / 5000, {}, "basis_units"),
    ],
)
def test_a_poor_basis_gets_a_warning(basis, params, code):
    run = gmrf_admm(smooth_scene(24)[0], basis=basis, **params)
    assert codes(run) == [code]


def test_heavy_noise_is_not_blamed_on_the_basis():
    assert not gmrf_admm(smooth_scene(32, decibels=3)[0], basis=BASIS).warnings


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"basis": np.ones((7, 2))}, r"\(5, 8, 9\) and 'basis' has shape \(7, 2\)"),
        ({"data": np.ones((5, 5, 9))}, r"Axes \[0, 1\] all fit"),
        ({"basis": BASIS * np.nan}, "'basis' holds NaN"),
        ({"basis": BASIS * 0}, "all zeros"),
        ({"missing": np.ones((8, 9))}, "Every sample"),
        ({"weight": [1, 2]}, "2 values, for 3 components"),
        ({"stencils": np.ones((3, 3))}, "0 at the centre"),
        ({"stencils": np.zeros((2, 2))}, "odd sizes"),
        ({"stencils": np.zeros((2, 3, 3))}, "one for each of 3"),
        ({"bounds": [0, 1]}, "needs the constraint 'box'"),
    ],
)
def test_bad_arguments_are_refused_before_any_progress(arguments, cause):
    with pytest.raises(InputError, match=cause):
        gmrf_admm(**{"data": np.ones((5, 8, 9)), "basis": BASIS, **arguments}, callback=pytest.fail)
