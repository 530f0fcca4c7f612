"""The check sees what is returned, under any operator, and nothing is ignored in silence."""

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from solvers import InputError, focuss, max_entropy, mm_mg, mocod, scenes
from solvers.compute.crops import pick_crop
from solvers.declaration import marks
from solvers.estimation.noise.white import likeliest_sigma
from solvers.methods import METHODS
from solvers.operators import spectra
from solvers.operators.convolution import Convolution
from solvers.operators.matrix import Matrix
from solvers.tasks import TASKS

SIDE, PSF = 48, scenes.gaussian(9, 1.4)
TRUTH = scenes.leaves(SIDE).astype(float)


def blur_matrix(width):
    line = ndimage.gaussian_filter1d(np.eye(SIDE), width, axis=0)
    return sparse.csr_array(sparse.kron(line, line))


def measure(matrix, sigma):
    return np.random.default_rng(0).normal(matrix @ TRUTH.ravel(), sigma)


def codes(run):
    return [notice.code for notice in run.warnings]


@pytest.mark.parametrize("kind", [lambda matrix: matrix, aslinearoperator])
@pytest.mark.parametrize("is_shuffled", [False, True])
@pytest.mark.parametrize("sigma", [2, 15])
def test_a_blur_as_a_matrix_needs_no_sigma(kind, is_shuffled, sigma):
    rows = np.random.default_rng(1).permutation(SIDE**2) if is_shuffled else np.arange(SIDE**2)
    matrix = blur_matrix(1.5)[rows]
    data = measure(matrix, sigma).reshape(SIDE, SIDE)
    found, told = (mm_mg(data, operator=kind(matrix), sigma=given) for given in (None, sigma))
    assert found.chosen["sigma"] == pytest.approx(sigma, rel=0.15)
    assert np.std(found.result - TRUTH) < 1.05 * np.std(told.result - TRUTH)
    assert not found.warnings


def test_the_likeliest_noise_is_that_of_the_dense_formula():
    rng, shape = np.random.default_rng(0), (1, 1, 40)
    matrix = rng.normal(size=(300, 40))
    data = rng.normal(matrix @ np.repeat([3.0, 9, 1, 6], 10), 2)
    left = np.linalg.lstsq(matrix, data)[1][0] / (300 - 40)
    operator = Matrix(matrix, shape, (1, 1, 300), "float64")
    assert likeliest_sigma(data[None, None], None, operator) == pytest.approx(left**0.5, rel=0.12)


def test_any_operator_knows_what_it_passes():
    shape, psf = (1, SIDE, SIDE), ndimage.gaussian_filter(np.pad([[1.0]], 8), 1.5)[None]
    matrix = Matrix(blur_matrix(1.5), shape, shape, "float64")
    np.testing.assert_allclose(matrix.otf(shape), spectra.otf(psf, shape), atol=2e-3)
    blur = Convolution(psf, shape, "reflect", "float64")
    assert matrix.noise_passed * matrix.norm**2 == pytest.approx(blur.noise_passed, rel=1e-3)


def test_a_matrix_that_does_not_describe_the_data_gets_a_warning():
    data = measure(blur_matrix(0.8), 1).reshape(SIDE, SIDE)
    run = mm_mg(data, operator=blur_matrix(2.5))
    assert "poor_fit" in codes(run)
    assert "operator" in run.warnings[-1].message
    assert "PSF" not in run.warnings[-1].message


@pytest.mark.parametrize("solve", [mm_mg, max_entropy, focuss])
@pytest.mark.parametrize("adjoint", [lambda a: a, lambda a: 1.1 * a.T, lambda a: None])
def test_a_wrong_adjoint_is_refused(solve, adjoint):
    matrix = np.tril(np.ones((30, 30)))
    back = adjoint(matrix)
    operator = LinearOperator((30, 30), matrix.dot, None if back is None else back.dot)
    with pytest.raises(InputError, match="adjoint"):
        solve(matrix @ np.ones(30), operator=operator)


def test_the_misfit_is_that_of_the_refined_image():
    data = scenes.photograph(scenes.leaves(90), PSF, 3)[0]
    given = {"psf": PSF, "sigma": 3, "boundary": "reflect"}
    refined, first = mocod(data, **given), mm_mg(data, **given)
    for run in (refined, first):
        residual = ndimage.convolve(run.result.astype(float), PSF / PSF.sum()) - data
        assert run.metrics["misfit"] == pytest.approx(np.mean(residual**2) ** 0.5 / 3, rel=1e-3)
        assert run.metrics["residual_rms"] == pytest.approx(3 * run.metrics["misfit"], rel=1e-3)
    assert refined.metrics["misfit"] != pytest.approx(first.metrics["misfit"], rel=3e-3)


def test_a_given_noise_scale_leaves_the_psf_alone():
    data, wide = scenes.photograph(scenes.leaves(128), PSF, 1)[0], scenes.gaussian(15, 2.1)
    assert "psf_adjusted" in codes(mocod(data, psf=wide))
    run = mocod(data, psf=wide, noise_scale=1)
    np.testing.assert_allclose(run.outputs["psf"], wide / wide.sum(), rtol=1e-5)


@pytest.mark.parametrize(
    ("psf", "name", "value"),
    [
        *((PSF, *p) for p in [("kappa", 3), ("zeta", 1), ("prior", "jol"), ("coder", "omp")]),
        *((None, *p) for p in [("weight", 1), ("rho", 0.1), ("floor", "local")]),
    ],
)
def test_mocod_names_a_parameter_that_has_no_effect(psf, name, value):
    data = scenes.photograph(scenes.leaves(60), PSF, 3)[0]
    [notice] = mocod(data, psf=psf, sigma=3, effort="fast", **{name: value}).warnings
    assert notice.code == "not_applied"
    assert notice.message.endswith(f": `{name}`.")


def test_mocod_says_when_the_result_is_that_of_mm_mg():
    data = scenes.photograph(scenes.cells(96), PSF, 2)[0]
    run = mocod(data, psf=PSF)
    assert run.solver == "mm-mg"
    np.testing.assert_allclose(mm_mg(data, psf=PSF, **run.chosen).result, run.result, atol=0.1)


@pytest.mark.parametrize("method", [*METHODS.values(), *TASKS.values()], ids=lambda m: m.name)
def test_a_parameter_that_takes_a_list_says_whether_that_is_by_channel(method):
    of_other_things = {"spacing", "psf_spacing", "shape", "bounds", "terms", "stencils", "spectra"}
    of_other_things |= {"wavelengths", "basis_wavelengths", "band_widths", "band_noise", "white"}
    of_other_things |= {"weight"} if method.name == "gmrf-admm" else set()
    fields = method.parameters.model_fields
    lists = {name for name, field in fields.items() if "Sequence" in str(field.annotation)}
    assert marks.marked(method.function, marks.PerChannel).keys() == lists - of_other_things


def test_a_crop_shows_what_is_asked_for():
    rng, image = np.random.default_rng(0), np.zeros((1, 200, 200))
    image[0, :40, :40] = 9 * (np.arange(40) // 4 % 2)
    image[0, 160:, 160:] = np.kron(rng.normal(0, 2, (10, 10)), np.ones((4, 4)))
    image[0, 100, 20] = 20

    def centre(prefer, weights=None):
        return [(s.start + s.stop) / 2 for s in pick_crop(image, weights, 1600, prefer)[1:]]

    image[0, :40, :40] = image[0, :40, :40].T.copy()
    assert centre("most_detailed") == [20, 20]
    assert centre("most_detailed", np.arange(200) + 0 * image > 30) == [180, 180]
    assert centre("most_directions") == pytest.approx([180, 180], abs=3)
    assert centre("brightest") == [100, 20]
