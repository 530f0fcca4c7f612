import numpy as np
import pytest
from scipy import optimize, sparse, special
from scipy.sparse.linalg import aslinearoperator

from solvers import InputError, max_entropy, scenes
from tests.solvers.dense import blur, matrix_of

PSF = np.array([[1.0, 2, 0.5], [2, 6, 3], [0.5, 1, 2]]) / 18
EXACT = {"tol": 1e-6, "dtype": "float64"}


def small_problem(boundary="zero", shape=(6, 5)):
    rng = np.random.default_rng(0)
    matrix = matrix_of(lambda x: blur(x, PSF, boundary), shape)
    scene = rng.gamma(1, 10, shape)
    return matrix, (matrix @ scene.ravel()).reshape(shape) + rng.normal(0, 1, shape)


def slsqp(matrix, data, deviations, mu=0.0, total=None, model=1.0):
    def slack(f):
        return 1 - np.mean(((matrix @ f - data) / deviations) ** 2)

    constraints = [{"type": "ineq", "fun": slack}]
    if total is not None:
        constraints.append({"type": "eq", "fun": lambda f: f.sum() - total})
    return optimize.minimize(
        lambda f: special.rel_entr(f, model).sum() - mu * f.sum(),
        np.full(matrix.shape[1], data.mean()),
        jac=lambda f: np.log(f / model) + 1 - mu,
        method="SLSQP",
        bounds=optimize.Bounds(1e-9),
        constraints=constraints,
        options={"ftol": 1e-12, "maxiter": 500},
    ).x


def star_field(size=64, sigma=1):
    psf = scenes.gaussian(11, 1.5)
    data, truth = scenes.photograph(scenes.stars(size + 10, seed=1, decades=3), psf, sigma)
    return data, psf, truth


@pytest.mark.parametrize("boundary", ["zero", "reflect", "periodic"])
@pytest.mark.parametrize("fix_total", [False, True])
def test_another_optimiser_finds_the_same_image(boundary, fix_total):
    matrix, data = small_problem(boundary)
    free = max_entropy(data, psf=PSF, sigma=1, boundary=boundary, **EXACT)
    total = 1.02 * free.result.sum() if fix_total else None
    run = max_entropy(data, psf=PSF, sigma=1, boundary=boundary, total=total, **EXACT)
    response = matrix.sum(axis=1)
    mu = 1 + np.log(response @ data.ravel() / (response @ response))
    expected = slsqp(matrix, data.ravel(), 1, mu, total)
    np.testing.assert_allclose(run.result.ravel(), expected, rtol=1e-3)
    assert run.metrics["total"] == pytest.approx(total or expected.sum(), rel=1e-5)
    assert fix_total or run.metrics["mu"] == pytest.approx(mu)


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array, aslinearoperator])
def test_a_matrix_a_model_and_uneven_noise_give_the_same_as_another_optimiser(wrap):
    rng = np.random.default_rng(1)
    matrix, scene = 40 * rng.random((14, 20)) ** 4, rng.gamma(1, 10, 20)
    deviations, model = rng.uniform(5, 20, 14), rng.uniform(1, 4, 20)
    data = matrix @ scene + rng.normal(0, deviations)
    data[3] = np.nan
    inputs = {"operator": wrap(matrix), "sigma_map": deviations, "default_model": model}
    run = max_entropy(data, **inputs, total=scene.sum(), **EXACT)
    seen = np.isfinite(data)
    expected = slsqp(matrix[seen], data[seen], deviations[seen], total=scene.sum(), model=model)
    np.testing.assert_allclose(run.result, expected, rtol=2e-3)
    assert run.metrics["entropy"] == pytest.approx(-special.rel_entr(run.result, model).sum())
    pull = matrix[seen].T @ ((matrix @ run.result - data) / deviations**2)[seen]
    constant = np.log(run.result / model) + run.metrics["lambda"] * pull
    np.testing.assert_allclose(constant, run.metrics["mu"] - 1, atol=1e-4)


@pytest.mark.parametrize("total", [None, 13000])
def test_the_default_run_is_stationary_and_q_falls_along_its_path(total):
    psf = scenes.gaussian(9, 1.5)
    scene = scenes.stars(48, seed=2, decades=3)
    scene *= 13000 / scene.sum()
    data = blur(scene, psf, "periodic") + np.random.default_rng(0).normal(0, 2, scene.shape)
    run = max_entropy(data, psf=psf, sigma=2, boundary="periodic", total=total)
    f = run.result.astype(float)
    residual = blur(f, psf, "periodic") - data
    constant = np.log(f) + run.metrics["lambda"] * blur(residual, psf, "periodic") / 4
    assert f.min() > 0
    assert np.abs(constant - run.metrics["mu"] + 1).max() < 0.02 * np.log(f).std()
    assert np.mean(residual**2) / 4 == pytest.approx(1, abs=0.0101)
    assert run.history["Q"][-1] == pytest.approx(np.sum(residual**2) / 8, rel=1e-4)
    assert (np.diff(run.history["Q"]) < 0).all()
    assert (np.diff(run.history["lambda"]) > 0).all()


def test_the_total_is_that_of_the_frame():
    data, psf, truth = star_field()
    run = max_entropy(data, psf=psf, sigma=1, total=truth.sum())
    assert run.converged
    assert run.result.sum(dtype=float) == pytest.approx(truth.sum(), rel=1e-5)


def test_clusters_keep_a_star_field_cheap():
    data, psf, _ = star_field(128)
    run = max_entropy(data, psf=psf, sigma=1)
    assert run.converged
    assert run.metrics["operator_pairs"] < 300


def test_a_flat_image_that_fits_is_the_answer():
    data = np.random.default_rng(0).normal(50, 1, (20, 20))
    run = max_entropy(data, psf=PSF, sigma=2)
    assert (run.converged, run.iterations, run.warnings[0].code) == (True, 0, "flat_solution")
    np.testing.assert_allclose(run.result, data.mean(), rtol=1e-5)


def test_a_good_model_helps_where_most_samples_are_missing():
    scene = scenes.leaves(48) + 5
    missing = np.random.default_rng(0).random(scene.shape) < 0.9
    model = blur(scene, scenes.gaussian(9, 2), "reflect")
    runs = [max_entropy(scene, missing=missing, sigma=2, default_model=m) for m in (None, model)]
    flat, guided = (np.linalg.norm(run.result - scene) for run in runs)
    assert guided < 0.6 * flat


@pytest.mark.parametrize(
    ("offset", "params", "cause"),
    [
        (0, {"sigma": 0.3}, "sigma is too small"),
        (0, {"sigma": 0}, "sigma is too small"),
        (-4, {"sigma": 1}, "sky is negative"),
        (-4, {}, "sky is negative"),
        (-1e5, {"sigma": 1}, "sky is negative"),
        (0, {"sigma": 1, "total": 100}, "total is 100 where"),
        (0, {"sigma": 1, "total": 1e8, "boundary": "reflect"}, r"total is 1e+08 where"),
    ],
)
def test_an_unreachable_fit_ends_soon_and_names_its_cause(offset, params, cause):
    data, psf, _ = star_field()
    run = max_entropy(data + offset, psf=psf, **params)
    assert (run.converged, run.stop_reason) == (False, "unreachable")
    assert cause in run.warnings[0].message
    assert run.metrics["operator_pairs"] < 1000
    assert run.history["Q"][-1] <= run.history["Q"].min() * (1 + 1e-6)
    assert run.result.min() > 0


def test_a_model_must_be_positive():
    with pytest.raises(InputError, match="'default_model' must be positive"):
        max_entropy(np.ones((4, 4)), default_model=np.eye(4))


def test_the_misfit_falls_as_the_multiplier_grows_even_beside_very_bright_stars():
    sky = scenes.point_sources((96, 96), (1.8, 1.8), 60, seed=2)
    arguments = {
        "psf": scenes.gaussian(15, 1.8),
        **max_entropy(sky, psf=scenes.gaussian(15, 1.8)).chosen,
    }
    multipliers = arguments.pop("multiplier") * 2.0 ** np.arange(-2, 4)
    misfits = [
        max_entropy(sky, **arguments, multiplier=m).metrics["chi2_ratio"] for m in multipliers
    ]
    assert np.all(np.diff(misfits) < 0)
