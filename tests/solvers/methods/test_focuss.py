import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

from solvers import InputError, focuss
from solvers.scenes import sparse_problem

PLAIN = {"normalize_columns": False}
kinds = pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, aslinearoperator])


def codes(run):
    return [notice.code for notice in run.warnings]


def assert_recovers(run, x):
    assert run.converged
    np.testing.assert_allclose(run.result, x, atol=1e-7 * np.abs(x).max())
    np.testing.assert_array_equal(run.outputs["support"], x != 0)


@pytest.mark.parametrize("terms", [[[1, 0.5]], [[1, 0.9]], [[2, 0.3], [1, 1]]])
def test_each_plain_iterate_is_feasible_and_less_diverse(terms):
    a, _, y = sparse_problem(12, 30, 8)
    diversities = []
    for steps in range(1, 9):
        x = focuss(
            y, operator=a, terms=terms, weight=0, anneal=False, max_iter=steps, **PLAIN
        ).result
        np.testing.assert_allclose(a @ x, y, atol=1e-8)
        diversities.append(sum(omega * np.sum(np.abs(x) ** p) for omega, p in terms))
    assert (np.diff(diversities) < 0).all()


@pytest.mark.parametrize("p", [-1, 0, 0.5, 1])
@pytest.mark.parametrize("anneal", [False, True])
def test_an_exact_fit_has_at_most_m_nonzeros(p, anneal):
    a, _, y = sparse_problem(15, 40, 40)
    run = focuss(y, operator=a, p=p, weight=0, anneal=anneal)
    assert run.metrics["nonzeros"] == np.count_nonzero(run.result) <= 15
    np.testing.assert_allclose(a @ run.result, y, atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("anneal", [False, True])
def test_p_1_matches_linear_programming(seed, anneal):
    a, _, y = sparse_problem(15, 40, 9, seed=seed)
    parts = optimize.linprog(np.ones(80), A_eq=np.hstack([a, -a]), b_eq=y).x
    run = focuss(y, operator=a, p=1, weight=0, anneal=anneal, **PLAIN)
    np.testing.assert_allclose(run.result, parts[:40] - parts[40:], atol=1e-4)


@kinds
@pytest.mark.parametrize("p", [-0.5, 0, 0.5, 1])
def test_a_noisy_fit_is_stationary(p, kind):
    a, _, y = sparse_problem(30, 60, 5, decibels=20)
    x = focuss(y, operator=kind(a), p=p, weight=2, **PLAIN).result
    pull, live = 2 * a.T @ (y - a @ x), x != 0
    slope = (abs(p) or 1) * np.abs(x[live]) ** (p - 1) * np.sign(x[live])
    assert 0 < live.sum() < 30
    np.testing.assert_allclose(pull[live], 2 * slope, rtol=1e-3)
    assert p < 1 or np.abs(pull[~live]).max() <= 2


@kinds
@pytest.mark.parametrize("complex_valued", [False, True])
def test_a_sparse_vector_is_recovered_in_the_users_units(kind, complex_valued):
    a, x, _ = sparse_problem(40, 100, 8)
    if complex_valued:
        a, x = a + 1j * a[::-1, ::-1], x * np.exp(1j * np.arange(100))
    norms = np.geomspace(0.01, 100, 100)
    a = np.vstack([a, a[:1]]) * norms
    a[:, np.flatnonzero(x == 0)[0]] = 0
    run = focuss(a @ (x / norms), operator=kind(a))
    assert_recovers(run, x / norms)
    assert (run.metrics["fit"], run.chosen) == ("exact", {"weight": 0, "sigma": 0})


def test_annealing_recovers_what_basis_pursuit_cannot():
    a, x, y = sparse_problem(100, 256, 42)
    assert_recovers(focuss(y, operator=a), x)


@pytest.mark.parametrize("structure", ["joint", "group_size", "nonnegative"])
def test_structure_recovers_what_is_otherwise_too_dense(structure):
    rng = np.random.default_rng(1)
    a, x = rng.normal(size=(40, 120)), np.zeros((120, 6 if structure == "joint" else 1))
    count = 16 if structure == "nonnegative" else 24
    x[30 : 30 + count] = rng.uniform(0.5, 1, (count, x.shape[1]))
    if structure != "nonnegative":
        x *= rng.choice([-1, 1], x.shape)
    assert np.abs(focuss(a @ x, operator=a).result - x).max() > 0.1
    value = 6 if structure == "group_size" else True
    assert_recovers(focuss(a @ x, operator=a, **{structure: value}), x)


@kinds
@pytest.mark.parametrize("shape", [(100, 256), (120, 40)])
def test_the_noise_is_estimated(shape, kind):
    a, x, y = sparse_problem(*shape, 12, decibels=30)
    run = focuss(y, operator=kind(a))
    oracle = np.linalg.lstsq(a[:, x != 0], y)[0]
    assert run.metrics["fit"] == "noisy"
    assert run.chosen["sigma"] == pytest.approx(np.std(y - a @ x), rel=0.25)
    assert np.linalg.norm(run.result - x) < 2.5 * np.linalg.norm(oracle - x[x != 0])


@pytest.mark.parametrize("p", [0, 0.5, 1])
def test_sigma_sets_the_residual(p):
    a, x, y = sparse_problem(100, 256, 12, decibels=20)
    run = focuss(y, operator=a, p=p, sigma=np.std(y - a @ x))
    assert np.linalg.norm(a @ run.result - y) == pytest.approx(np.linalg.norm(a @ x - y), rel=0.2)


def test_the_right_ones_of_nearly_parallel_columns_are_found():
    rng = np.random.default_rng(0)
    a = 20 + rng.normal(size=(80, 150)).cumsum(axis=0)
    x = np.zeros((150, 30))
    x[[10, 50, 90, 130]] = rng.dirichlet(np.ones(4), 30).T
    run = focuss(a @ x + rng.normal(0, 0.3, (80, 30)), operator=a, joint=True, nonnegative=True)
    assert np.flatnonzero(run.result.any(axis=1)).tolist() == [10, 50, 90, 130]
    assert run.result.min() == 0


def test_a_larger_weight_is_sparser():
    a, _, y = sparse_problem(40, 80, 15, decibels=20)
    counts = [focuss(y, operator=a, weight=w).metrics["nonzeros"] for w in (0.01, 1, 10, 1e4)]
    assert counts[0] > counts[1] > counts[2] > counts[3] == 0


@kinds
def test_an_inconsistent_system_is_fitted_by_least_squares(kind):
    a, _, y = sparse_problem(20, 5, 5, decibels=10)
    run = focuss(y, operator=kind(a), weight=0)
    np.testing.assert_allclose(run.result, np.linalg.lstsq(a, y)[0], atol=1e-7)
    assert codes(run) == ["inconsistent"]


@kinds
@pytest.mark.parametrize("params", [{}, {"sigma": 1}, {"anneal": False}, {"nonnegative": True}])
def test_zero_gives_zero(kind, params):
    run = focuss(np.zeros(6), operator=kind(sparse_problem(6, 9, 1)[0]), **params)
    assert run.converged
    assert not run.result.any()


@pytest.mark.parametrize("y", [[0, 3, 0, 0, 0], [1, -2, 3, 4, 5]])
def test_the_identity_gives_the_data_back(y):
    np.testing.assert_allclose(focuss(y, operator=np.eye(5)).result, y, atol=1e-9)


@kinds
def test_measurements_may_be_rows_and_have_gaps(kind):
    a, x, _ = sparse_problem(30, 60, 4)
    sources = np.column_stack([x, x[::-1]])
    y = a @ sources
    y[3, 0] = y[7, 1] = np.nan
    run = focuss(y.T, operator=kind(a))
    assert_recovers(run, sources)
    assert (codes(run), run.metrics["missing_samples"]) == (["data_transposed"], 2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"data": np.ones(5)}, r"shape \(5,\) and 'operator' \(4, 6\)"),
        ({"data": np.full(4, np.nan)}, "no sample left"),
        ({"p": 1.5}, "'p' cannot be 1.5"),
        ({"p": 1, "terms": [[1, 1]]}, "not both"),
        ({"terms": [[-1, 0.5]]}, "omega >= 0"),
        ({"terms": [[-1, 1]]}, "Some omega must be positive"),
        ({"group_size": 4}, "does not divide the 6"),
        ({"data": np.ones(4) * 1j, "nonnegative": True}, "needs real"),
    ],
)
def test_bad_arguments_are_refused_before_any_progress(arguments, cause):
    with pytest.raises(InputError, match=cause):
        focuss(**{"data": np.ones(4), "operator": np.eye(4, 6), **arguments}, callback=pytest.fail)
