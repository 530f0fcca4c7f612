"""FOCUSS on lead fields: groups, references, and noise that differs between sensors."""

import itertools

import numpy as np
import pytest
from scipy import sparse

from solvers import InputError, focuss, mm_mg, scenes
from solvers.methods.focuss.search import GroupSearch


def head():
    """The electric and magnetic lead fields of 64 sensors in SI units, by place and direction."""
    index = np.arange(64) + 0.5
    z, turn = 1 - 1.1 * index / 64, 2.39996 * index
    sensors = 0.09 * np.c_[np.sqrt(1 - z * z) * np.cos(turn), np.sqrt(1 - z * z) * np.sin(turn), z]
    steps = np.arange(-0.06, 0.061, 0.015)
    grid = np.array(list(itertools.product(steps, steps, steps[4:])))
    grid = grid[np.abs(np.linalg.norm(grid, axis=1) - 0.045) < 0.025]
    near, far = sensors[:, None] - grid, 1.2 * sensors[:, None] - grid
    electric = near / np.linalg.norm(near, axis=2, keepdims=True) ** 3 / 4
    return electric, 1e-6 * np.cross(far, sensors[:, None]) / np.linalg.norm(
        far, axis=2, keepdims=True
    ) ** 3


ELECTRIC, MAGNETIC = head()
DIRECTIONS = np.random.default_rng(0).normal(size=ELECTRIC.shape[1:])
DIRECTIONS /= np.linalg.norm(DIRECTIONS, axis=1, keepdims=True)
EEG, MEG = (np.sum(field * DIRECTIONS, axis=2) for field in (ELECTRIC, MAGNETIC))
PLACES = [40, 171]


def measured(lead, level=0.02, seed=0):
    """The field of two fixed dipoles with noise, and its sigma."""
    clean = 2e-8 * lead[:, PLACES].sum(axis=1)
    return clean + np.random.default_rng(seed).normal(
        0, level * clean.std(), 64
    ), level * clean.std()


def found(run, size=1):
    return np.flatnonzero(run.result.reshape(-1, size).any(axis=1)).tolist()


def codes(run):
    return [notice.code for notice in run.warnings]


@pytest.mark.parametrize("seed", range(6))
def test_two_free_dipoles_are_placed_right(seed):
    rng = np.random.default_rng(seed)
    places, moments = (
        np.sort(rng.choice(ELECTRIC.shape[1], 2, replace=False)),
        rng.normal(size=(2, 3)),
    )
    y = np.einsum(
        "spk,pk->s", ELECTRIC[:, places], moments / np.linalg.norm(moments, axis=1)[:, None]
    )
    y += rng.normal(0, 0.02 * y.std(), 64)
    run = focuss(y, operator=ELECTRIC.reshape(64, -1), group_size=3)
    assert (found(run, 3), codes(run)) == (places.tolist(), [])
    again = focuss(y, operator=ELECTRIC.reshape(64, -1), group_size=3, **run.chosen)
    np.testing.assert_array_equal(again.result, run.result)


@pytest.mark.parametrize("kind", [float, complex])
def test_the_search_finds_the_pair_that_trying_all_pairs_finds(kind):
    """Each group has a silent direction, as a dipole under magnetometers has."""
    rng = np.random.default_rng(0)
    blocks, y = rng.normal(size=(12, 3, 20)).astype(kind), rng.normal(size=(20, 2)).astype(kind)
    if kind is complex:
        blocks, y = blocks + 1j * rng.normal(size=blocks.shape), y + 1j * rng.normal(size=y.shape)
    blocks[:, 2] = blocks[:, 0] - 2 * blocks[:, 1]

    def left(pair):
        columns = blocks[list(pair)].reshape(6, 20).T
        return np.sum(np.abs(y - columns @ np.linalg.lstsq(columns, y, rcond=1e-9)[0]) ** 2)

    search, best = (
        GroupSearch(blocks.reshape(36, 20), 3, y),
        min(itertools.combinations(range(12), 2), key=left),
    )
    assert list(search.best_supports(2, lambda: False))[1] == list(best)
    assert search.exchange(best)[1] == pytest.approx(left(best))


@pytest.mark.parametrize("referenced", ["data", "operator", "both"])
def test_an_average_reference_on_one_side_is_matched(referenced):
    y = measured(EEG)[0]
    y, lead = (
        y - y.mean() * (referenced != "operator"),
        EEG - EEG.mean(axis=0) * (referenced != "data"),
    )
    run = focuss(y, operator=lead)
    assert (found(run), codes(run)) == (PLACES, ["reference_matched"] * (referenced != "both"))
    np.testing.assert_allclose(focuss(y, operator=lead, **run.chosen).result, run.result, rtol=1e-6)


def test_a_reference_electrode_is_noticed_and_cured():
    y = measured(EEG)[0] - measured(EEG)[0][5]
    run, told = focuss(y, operator=EEG), focuss(y, operator=EEG, reference="average")
    assert (found(run), codes(run)) == (PLACES, ["offset_ignored"])
    assert (found(told), codes(told)) == (PLACES, [])
    assert "reference_mismatch" in codes(focuss(y, operator=EEG, weight=told.chosen["weight"]))


def test_tesla_beside_volts_is_warned_of_and_a_sigma_map_cures_it():
    (magnetic, small), (electric, large) = measured(MEG), measured(EEG, 0.3, seed=1)
    y, lead = np.r_[magnetic, electric], np.r_[MEG, EEG]
    assert (
        "sigma_map"
        in next(n for n in focuss(y, operator=lead).warnings if n.code == "unequal_rows").message
    )
    run = focuss(y, operator=lead, sigma_map=np.repeat([small, large], 64))
    assert (found(run), codes(run)) == (PLACES, [])
    np.testing.assert_allclose(run.result[PLACES], 2e-8, rtol=0.05)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_covariance_of_two_units_that_lacks_full_rank(dtype):
    """The data and their noise were average-referenced, and the operator was not."""
    rng, lead = np.random.default_rng(0), np.r_[MEG, EEG]
    scales = np.repeat([measured(MEG)[1], measured(EEG)[1]], 64)
    colouring = scales[:, None] * np.hstack([np.eye(128), 5 * rng.normal(size=(128, 6))])
    reference = np.eye(128)
    reference[64:, 64:] -= 1 / 64
    y = reference @ (2e-8 * lead[:, PLACES].sum(axis=1) + colouring @ rng.normal(size=134))
    covariance = (reference @ colouring @ colouring.T @ reference).astype(dtype)
    run = focuss(y, operator=lead, noise_covariance=covariance)
    assert (found(run), codes(run)) == (PLACES, [])
    np.testing.assert_allclose(run.result[PLACES], 2e-8, rtol=0.05)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_covariance_gives_the_result_of_whitening_first(form):
    matrix, _, y = scenes.sparse_problem(30, 60, 3, decibels=30)
    root = np.tril(np.random.default_rng(0).normal(0, 0.1, (30, 30)), -1) + np.eye(30)
    y[4], rows = np.nan, np.arange(30) != 4
    white = np.linalg.inv(np.linalg.cholesky((root @ root.T)[rows][:, rows]))
    settings = {"weight": 0.05, "p": 1, "normalize_columns": False, "tol": 1e-10}
    expected = focuss(white @ y[rows], operator=white @ matrix[rows], **settings)
    run = focuss(y, operator=form(matrix), noise_covariance=root @ root.T, **settings)
    np.testing.assert_allclose(run.result, expected.result, atol=1e-4)


def test_a_result_that_is_empty_or_hardly_sparse_says_why():
    y, sigma = measured(EEG)
    [empty], [dense] = (
        focuss(y, operator=EEG, sigma=s).warnings[-1:] for s in (1e3 * sigma, sigma / 1e3)
    )
    assert (empty.code, dense.code) == ("empty_result", "not_sparse")
    assert "lower `sigma`" in empty.message
    assert "raise `sigma`" in dense.message


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        ({"sigma_map": np.ones(63)}, "each of the 64 rows"),
        ({"sigma_map": np.zeros(64)}, "above zero"),
        ({"noise_covariance": np.eye(63)}, "64 by 64"),
        ({"noise_covariance": np.tri(64)}, "symmetric"),
        ({"noise_covariance": 1.5 * np.eye(64) - 0.5}, "negative variance"),
        ({"noise_covariance": np.eye(64), "sigma_map": np.ones(64)}, "not both"),
    ],
)
def test_unusable_noise_is_refused(inputs, cause):
    with pytest.raises(InputError, match=cause):
        focuss(measured(EEG)[0], operator=EEG, **inputs)


def test_the_advice_on_complex_data_is_right_for_k_space():
    with pytest.raises(InputError, match=r"k-space.*inverse Fourier transform"):
        mm_mg(np.fft.fft2(scenes.leaves(16)))


@pytest.mark.parametrize("has_covariance", [False, True])
def test_a_sensor_that_was_dropped_after_the_average_was_taken(has_covariance):
    y, sigma = measured(EEG)
    y -= y.mean()
    y[3] = np.nan
    noise = {"noise_covariance": sigma**2 * (np.eye(64) - 1 / 64), "reference": "none"}
    assert found(focuss(y, operator=EEG, **(noise if has_covariance else {}))) == PLACES


def test_free_dipoles_without_noise_are_fitted_exactly():
    y = ELECTRIC[:, PLACES].sum(axis=(1, 2))
    run = focuss(y, operator=ELECTRIC.reshape(64, -1), group_size=3)
    assert (found(run, 3), run.metrics["fit"]) == (PLACES, "exact")
    np.testing.assert_allclose(run.result[run.result != 0], 1, rtol=1e-6)
