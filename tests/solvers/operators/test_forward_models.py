import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, sparse
from scipy.sparse.linalg import aslinearoperator

from solvers.operators.convolution import Convolution
from solvers.operators.identity import Identity
from solvers.operators.matrix import Matrix, as_matrix
from tests.solvers import dense

BOUNDARIES = ["unknown", "zero", "reflect", "periodic"]


def forward(operator, scene):
    return operator.norm * operator.forward(scene, np.empty(operator.data_shape, scene.dtype))


def adjoint(operator, data):
    return operator.norm * operator.adjoint(data, np.empty(operator.scene_shape, data.dtype))


def assert_equals_matrix(operator, expected):
    ours = dense.matrix_of(lambda x: forward(operator, x), operator.scene_shape)
    transposed = dense.matrix_of(lambda y: adjoint(operator, y), operator.data_shape)
    np.testing.assert_allclose(ours, expected, atol=1e-12)
    np.testing.assert_allclose(transposed, expected.T, atol=1e-12)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("shape", "psf_shape"),
    [
        ((1, 1, 11), (1, 1, 4)),
        ((1, 6, 7), (1, 3, 3)),
        ((1, 7, 8), (1, 4, 1)),
        ((1, 3, 4), (1, 9, 10)),
        ((3, 4, 5), (2, 3, 4)),
        ((3, 4, 5), (1, 3, 2)),
        ((2, 3, 3), (1, 1, 1)),
    ],
)
def test_convolution_equals_its_dense_matrix(shape, psf_shape, boundary):
    psf = np.random.default_rng(0).normal(size=psf_shape)
    operator = Convolution(psf, shape, boundary, "float64")
    expected = dense.matrix_of(lambda x: dense.blur(x, psf, boundary), operator.scene_shape)
    assert_equals_matrix(operator, expected)


shapes = st.tuples(st.integers(1, 5), st.integers(1, 20), st.integers(1, 20))


@settings(derandomize=True, deadline=None, max_examples=150)
@given(shapes, shapes, st.sampled_from(BOUNDARIES))
def test_convolution_passes_the_dot_test(shape, psf_shape, boundary):
    rng = np.random.default_rng(1)
    psf = rng.random(psf_shape) * (rng.random(psf_shape) < 0.3)
    psf[0, 0, 0] = 1
    operator = Convolution(psf, shape, boundary, "float64")
    scene, data = rng.normal(size=operator.scene_shape), rng.normal(size=shape)
    assert np.vdot(forward(operator, scene), data) == pytest.approx(
        np.vdot(scene, adjoint(operator, data)), rel=1e-9, abs=1e-9
    )


def test_the_threaded_single_precision_convolution_matches_scipy():
    rng = np.random.default_rng(2)
    psf = rng.random((1, 9, 6))
    operator = Convolution(psf, (1, 1100, 1001), "unknown", "float32")
    scene = rng.random(operator.scene_shape, "float32")
    expected = signal.fftconvolve(scene.astype(float), psf, "valid")
    np.testing.assert_allclose(forward(operator, scene), expected, rtol=1e-5)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("shape", "psf_shape"),
    [
        ((1, 1, 200_001), (1, 1, 30)),
        ((1, 180_000, 1), (1, 7, 1)),
        ((1, 640, 960), (1, 8, 11)),
        ((1, 701, 403), (1, 1, 6)),
        ((23, 90, 70), (1, 5, 4)),
        ((4, 520, 530), (3, 6, 5)),
    ],
)
def test_tiles_leave_no_seams(shape, psf_shape, boundary):
    rng = np.random.default_rng(6)
    psf = rng.random(psf_shape)
    operator = Convolution(psf, shape, boundary, "float64")
    scene, data = rng.normal(size=operator.scene_shape), rng.normal(size=shape)
    mode = {"zero": "constant", "reflect": "symmetric", "periodic": "wrap"}.get(boundary)
    padded = np.pad(scene, [((n - 1) // 2, n // 2) for n in psf_shape], mode) if mode else scene
    image = signal.fftconvolve(padded, psf, "valid")
    assert np.abs(forward(operator, scene) - image).max() < 1e-10
    assert np.vdot(scene, adjoint(operator, data)) == pytest.approx(np.vdot(image, data), 1e-9)


@pytest.mark.parametrize("kind", [np.asarray, sparse.coo_matrix, aslinearoperator])
def test_an_explicit_operator_equals_its_matrix(kind):
    matrix = np.random.default_rng(3).normal(size=(10, 12))
    operator = Matrix(as_matrix("operator", kind(matrix)), (1, 3, 4), (1, 1, 10), "float64")
    assert_equals_matrix(operator, matrix)


def test_the_identity_equals_its_matrix():
    assert_equals_matrix(Identity((2, 2, 3)), np.eye(12))


@pytest.mark.parametrize(
    "operator",
    [
        Identity((1, 5, 6)),
        Convolution(np.arange(1.0, 7).reshape(1, 2, 3), (1, 5, 6), "unknown", "float64"),
        Matrix(np.random.default_rng(4).normal(size=(30, 8)), (1, 2, 4), (1, 5, 6), "float64"),
        Matrix(sparse.random_array((30, 8), density=0.4, rng=4), (1, 2, 4), (1, 5, 6), "float64"),
    ],
)
def test_column_energy_is_the_diagonal_of_the_normal_matrix(operator):
    weights = np.random.default_rng(5).random(operator.data_shape)
    matrix = dense.matrix_of(lambda x: forward(operator, x), operator.scene_shape) / operator.norm
    energy = operator.column_energy(weights, np.empty(operator.scene_shape))
    np.testing.assert_allclose(energy.ravel(), weights.ravel() @ matrix**2, atol=1e-12)
