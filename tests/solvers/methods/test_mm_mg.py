"""MM-MG against its stated objective, written out with dense matrices."""

import numpy as np
import pytest
from scipy import optimize, sparse

from solvers import InputError, mm_mg, scenes
from solvers.compute.layout import volume_shape
from solvers.priors.penalty import EdgePrior
from solvers.priors.transforms import penalty_for
from tests.solvers import dense

PSI = {
    "hyperbolic": lambda s, d: np.sqrt(s + d**2),
    "geman-mcclure": lambda s, d: s / (2 * d**2 + s),
    "welsch": lambda s, d: 1 - np.exp(-s / (2 * d**2)),
    "log": lambda s, d: np.log(1 + s / d**2),
}
TRANSFORMS = ["gradient", "isotropic", "hessian", "frame"]
EXACT = {"dtype": "float64", "tol": 1e-9, "max_iter": 20000}


def objective(h, y, v, potential, weight, delta, ridge=0.0, weights=1.0, huber=np.inf):
    """F and its gradient. The derivative of psi comes from a complex step."""

    def evaluate(x):
        x = np.ravel(x)
        residual = np.sqrt(weights) * (h @ x - y.ravel())
        inner = np.clip(residual, -huber, huber)
        t = v @ x
        psi = PSI[potential]((t**2).sum(axis=1) + 1e-30j, delta)
        cost = np.sum(inner * (2 * residual - inner)) + weight * psi.real.sum() + ridge**2 * x @ x
        flux = 2e30 * psi.imag[:, None] * t
        pull = 2 * h.T @ (np.sqrt(weights) * inner)
        return cost, pull + weight * np.tensordot(flux, v, 2) + 2 * ridge**2 * x

    return evaluate


def scipy_minimum(function, size, bounds=None):
    options = {"ftol": 0, "gtol": 1e-10, "maxiter": 20000, "maxfun": 50000}
    bounds = bounds and [bounds] * size
    return optimize.minimize(
        function, np.zeros(size), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )


def problem(shape, boundary="reflect", seed=0):
    rng = np.random.default_rng(seed)
    truth = 100.0 * (np.indices(shape).sum(axis=0) > sum(shape) / 2.5) + 20
    psf = rng.random((3,) * len(shape)) + 0.2
    psf /= psf.sum()
    h = dense.matrix_of(lambda x: dense.blur(x, psf, boundary), shape)
    return (h @ truth.ravel()).reshape(shape) + rng.normal(0, 5, shape), psf, h


def psnr(image, truth):
    return 10 * np.log10(255**2 / np.mean((image - truth) ** 2))


@pytest.mark.parametrize("potential", PSI)
@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize(
    ("shape", "boundary"), [((25,), "zero"), ((8, 9), "reflect"), ((4, 5, 3), "periodic")]
)
def test_the_result_is_stationary_and_the_cost_never_rises(potential, transform, shape, boundary):
    y, psf, h = problem(shape, boundary)
    prior = {"potential": potential, "weight": 3 if potential == "hyperbolic" else 90, "delta": 8}
    run = mm_mg(y, psf=psf, transform=transform, boundary=boundary, ridge=0.05, **prior, **EXACT)
    v = dense.analysis(transform, shape, boundary == "periodic")
    cost, gradient = objective(h, y, v, **prior, ridge=0.05)(run.result)
    assert run.converged
    assert np.abs(gradient).max() < 1e-4
    assert run.metrics["cost"] == pytest.approx(cost, rel=1e-10)
    assert np.all(np.diff(run.history["cost"]) <= 0)


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(
    ("shape", "spacing"), [((2,), None), ((5, 8), [3, 1]), ((3, 2, 4), [2.5, 1, 1.2])]
)
def test_the_penalty_equals_its_dense_form(transform, periodic, shape, spacing):
    x, u, w = np.random.default_rng(0).normal(size=(3, *volume_shape(shape)))
    steps = np.min(spacing or 1) / np.array(volume_shape(spacing or [1]))
    penalty = penalty_for(EdgePrior("log", transform, 2.0, 0.7, steps, periodic), x)
    v = dense.analysis(transform, shape, periodic, spacing)
    t = v @ x.ravel()
    omega = 2 / (0.7**2 + (t**2).sum(axis=1))
    majorant = np.einsum("c,cki,ckj->ij", omega, v, v)
    plane = np.stack([u.ravel(), w.ravel()], axis=1)

    gradient = np.zeros_like(x)
    penalty.add_gradient(x, gradient)
    np.testing.assert_allclose(gradient.ravel(), majorant @ x.ravel(), atol=1e-10)
    np.testing.assert_allclose(penalty.curvature(x, u, w), plane.T @ majorant @ plane, rtol=1e-10)


@pytest.mark.parametrize("inner_iter", [1, 4])
@pytest.mark.parametrize("huber", [None, 3.0])
@pytest.mark.parametrize("bounds", [None, (25, 110), (22.3, None)])
def test_scipy_finds_the_same_convex_minimum(inner_iter, huber, bounds):
    y, psf, h = problem((9, 10))
    rng = np.random.default_rng(1)
    missing, sigma_map = rng.random(y.shape) < 0.3, rng.uniform(2, 8, y.shape)
    weights = np.where(missing, 0, np.mean(sigma_map[~missing] ** 2) / sigma_map**2).ravel()
    v = dense.analysis("isotropic", y.shape)
    function = objective(h, y, v, "hyperbolic", 2, 3, weights=weights, huber=huber or np.inf)
    reference = scipy_minimum(function, y.size, bounds)
    run = mm_mg(
        y,
        psf=psf,
        missing=missing,
        sigma_map=sigma_map,
        potential="hyperbolic",
        transform="isotropic",
        weight=2,
        delta=3,
        boundary="reflect",
        fidelity="huber" if huber else "quadratic",
        huber_delta=huber,
        bounds=bounds,
        inner_iter=inner_iter,
        **EXACT,
    )
    np.testing.assert_allclose(run.result.ravel(), reference.x, atol=2e-3)
    assert np.all(np.diff(run.history["cost"]) <= 0)


def test_the_unknown_boundary_returns_the_frame_of_the_larger_minimum():
    y, psf = problem((8, 9))[0], np.random.default_rng(0).random((3, 4))
    h = dense.matrix_of(lambda x: dense.blur(x, psf, "unknown"), (10, 12))
    function = objective(h, y, dense.analysis("gradient", (10, 12)), "hyperbolic", 20, 3)
    prior = {"potential": "hyperbolic", "transform": "gradient", "weight": 20, "delta": 3}
    run = mm_mg(y, psf=psf, normalize_psf=False, **prior, **EXACT)
    expected = scipy_minimum(function, 120).x.reshape(10, 12)[1:9, 1:10]
    np.testing.assert_allclose(run.result, expected, atol=1e-3)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, sparse.linalg.aslinearoperator])
def test_an_explicit_operator_gives_the_same_minimum_as_scipy(kind):
    rng = np.random.default_rng(0)
    h = 30 * rng.normal(size=(30, 42))
    y = h @ np.repeat([1.0, 3.0], 21) + rng.normal(size=30)
    function = objective(h, y, dense.analysis("gradient", (6, 7)), "hyperbolic", 50, 0.1)
    prior = {"potential": "hyperbolic", "transform": "gradient", "weight": 50, "delta": 0.1}
    run = mm_mg(y, operator=kind(h), shape=(6, 7), **prior, **EXACT)
    np.testing.assert_allclose(run.result, scipy_minimum(function, 42).x.reshape(6, 7), atol=1e-4)


@pytest.mark.parametrize("potential", PSI)
@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_single_precision_in_blocks_reaches_a_stationary_point(potential, boundary):
    y = scenes.leaves(640) + np.random.default_rng(0).normal(0, 10, (640, 640))
    weight = 10 if potential == "hyperbolic" else 200
    prior = {"potential": potential, "transform": "gradient", "weight": weight, "delta": 12}
    run = mm_mg(y, boundary=boundary, tol=1e-3, **prior)
    x = run.result.astype(float)
    gradient = 2 * (x - y)
    for axis in (0, 1):
        t = np.diff(x, axis=axis, append=x.take([0 if boundary == "periodic" else -1], axis))
        flux = 2e30 * PSI[potential](t**2 + 1e-30j, 12).imag * t
        gradient += weight * (np.roll(flux, 1, axis) - flux)
    assert np.linalg.norm(gradient) < 1.1e-3 * np.linalg.norm(2 * (x - y))


def test_a_start_at_the_solution_needs_no_iteration():
    y, psf, _ = problem((12, 12))
    options = {"psf": psf, "boundary": "reflect", "weight": 2, "delta": 3}
    solution = mm_mg(y, **options, **EXACT).result
    assert mm_mg(y, start=solution, **options).iterations == 0


def test_bounds_hold_even_where_float32_cannot_represent_them():
    y = np.random.default_rng(0).random((16, 16))
    result = mm_mg(y, sigma=0.01, bounds=(0.1, 0.7)).result.astype(float)
    assert 0.1 <= result.min() < 0.1001
    assert 0.6999 < result.max() <= 0.7


@pytest.mark.parametrize("potential", PSI)
def test_a_larger_weight_is_smoother(potential):
    y = scenes.leaves(48) + np.random.default_rng(0).normal(0, 10, (48, 48))
    results = [mm_mg(y, potential=potential, weight=w).result for w in (1, 10, 100, 1000)]
    assert np.all(np.diff([np.abs(np.diff(result)).sum() for result in results]) < 0)


def test_defaults_undo_camera_shake_up_to_the_edges():
    psf = scenes.camera_shake(17, seed=3)
    y, truth = scenes.photograph(scenes.leaves(160), psf, 2.5)
    result = mm_mg(y, psf=psf).result
    rim = np.pad(np.zeros((128, 128), bool), 8, constant_values=True)
    assert psnr(result, truth) > psnr(y, truth) + 8
    assert psnr(result[rim], truth[rim]) > psnr(y[rim], truth[rim]) + 5


def test_huber_resists_hot_pixels():
    psf = scenes.gaussian(7, 1.2)
    y, truth = scenes.photograph(scenes.leaves(96), psf, 2)
    y[np.random.default_rng(1).random(y.shape) < 0.01] = 255
    plain, robust = (mm_mg(y, psf=psf, sigma=2, fidelity=f).result for f in ("quadratic", "huber"))
    assert psnr(robust, truth) > psnr(plain, truth) + 5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"wieght": 1}, "Did you mean 'weight'"),
        ({"weight": -1}, "'weight' cannot be -1: it should be greater than or equal to 0"),
        ({"weight": [1, 2]}, "'weight' has 2 values"),
        ({"delta": float("nan")}, "'delta' cannot be nan"),
        ({"potential": "tv"}, "'hyperbolic'"),
        ({"max_iter": True}, "'max_iter' cannot be true or false"),
        ({"bounds": [2, 1]}, "2 is above 1"),
        ({"spacing": [1, 1, 1]}, "3 values, for 2 spatial axes"),
        ({"start": np.ones((3, 3))}, r"'start' has shape \(3, 3\)"),
    ],
)
def test_a_bad_argument_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        mm_mg(np.ones((8, 8)), **arguments)
