"""The five methods on the problems that they were published for, with nothing tuned."""

import numpy as np
import pytest
from scipy import linalg, ndimage, optimize, sparse
from scipy.sparse.linalg import aslinearoperator, spsolve

from benchmarks import matrices
from benchmarks.matrices import error
from solvers import InputError, fill, focuss, gmrf_admm, max_entropy, mocod, scenes, unmix
from solvers.compute.plate import bend

kinds = pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, aslinearoperator])


def codes(run):
    return [notice.code for notice in run.warnings]


@pytest.mark.parametrize("kind", matrices.KINDS)
def test_no_drawn_problem_gets_a_wrong_answer_in_silence(kind):
    right, warned = np.transpose([matrices.outcome(kind, seed) for seed in range(1, 6)])
    assert (right | warned).all()
    assert right.sum() >= 4


LOGS = np.linspace(1, 5, 70)
DECAYS = np.exp(-np.outer(np.logspace(-6, 0, 160), 10**LOGS))
RATES = np.exp(-(((LOGS[:, None] - [2.4, 3.6]) / 0.2) ** 2) / 2) @ [0.07, 0.05]


@pytest.mark.parametrize("seed", range(8))
def test_decays_are_unreachable_only_where_no_positive_answer_fits(seed):
    data = np.random.default_rng(seed).normal(DECAYS @ RATES, 1e-3)
    least = optimize.lsq_linear(DECAYS, data, (0, np.inf), "bvls").cost * 2e6 / len(data)
    run = max_entropy(data, operator=DECAYS, sigma=1e-3)
    assert run.stop_reason == ("unreachable" if least > 1.005 else "tolerance")
    assert not run.converged or run.metrics["chi2_ratio"] == pytest.approx(1, abs=0.0101)
    assert error(run.result, RATES) < 0.15


@kinds
def test_sigma_is_found_where_the_matrix_has_more_rows_than_rank(kind):
    noise = np.random.default_rng(0).normal(0, 1e-4, len(DECAYS))
    run = max_entropy(DECAYS @ RATES + noise, operator=kind(DECAYS))
    assert run.chosen["sigma"] == pytest.approx(noise.std(), rel=0.05)
    again = max_entropy(DECAYS @ RATES + noise, operator=kind(DECAYS), **run.chosen)
    np.testing.assert_allclose(again.result, run.result, atol=1e-6)


def test_a_scene_that_is_partly_negative_does_not_pass_for_noise():
    data = np.random.default_rng(0).normal(DECAYS @ (RATES - 0.02), 1e-4)
    assert codes(max_entropy(data, operator=DECAYS)) == ["unreachable"]


@kinds
def test_complex_data_meet_the_condition_of_the_path(kind):
    rng = np.random.default_rng(0)
    matrix = np.exp(-2j * np.pi * np.outer(rng.random(30), np.arange(24)))
    data = matrix @ rng.gamma(0.5, 1, 24) + 0.3 * ([1, 1j] @ rng.normal(size=(2, 30)))
    data[4], seen = np.nan, np.arange(30) != 4
    run = max_entropy(data, operator=kind(matrix), sigma=0.6, dtype="float64")
    residual = (matrix @ run.result - data)[seen]
    assert np.mean(np.abs(residual) ** 2) == pytest.approx(0.6**2, rel=0.0101)
    pull = 2 * (matrix[seen].conj().T @ residual).real / 0.6**2
    assert np.ptp(np.log(run.result) + run.metrics["lambda"] * pull) < 1e-4


CALCIUM = linalg.toeplitz(0.94 ** np.arange(250), np.zeros(250))
SPIKES = np.isin(np.arange(250), [20, 66, 101, 150, 185, 230]) * 1.0
NOISE = np.random.default_rng(3).normal(0, 0.2, 250)


@kinds
def test_noise_through_a_square_matrix_has_no_source(kind):
    run = focuss(NOISE, operator=kind(CALCIUM))
    assert (run.metrics["nonzeros"], codes(run)) == (0, ["empty_result"])
    assert run.chosen["sigma"] == pytest.approx(NOISE.std(), rel=0.02)


def test_a_dense_solution_through_the_same_matrix_is_no_noise():
    np.testing.assert_allclose(focuss(CALCIUM @ NOISE, operator=CALCIUM).result, NOISE, atol=1e-6)


@pytest.mark.parametrize("params", [{}, {"nonnegative": True}, {"sigma": 0.2}])
def test_each_trace_has_its_own_baseline_or_none(params):
    traces = (CALCIUM @ SPIKES + NOISE)[:, None] + [1, 0]
    run = focuss(traces, operator=CALCIUM, **params)
    assert ((run.result > 0.4) == SPIKES[:, None]).all()
    assert (codes(run), run.chosen["reference"]) == (["offset_ignored"], ["average", "none"])
    again = focuss(traces, operator=CALCIUM, **params | run.chosen)
    np.testing.assert_allclose(again.result, run.result)


def test_a_constant_column_keeps_its_coefficient():
    matrix = np.c_[np.ones(250), CALCIUM]
    run = focuss(CALCIUM @ SPIKES + NOISE + 3, operator=matrix)
    assert (run.result[0], codes(run)) == (pytest.approx(3, abs=0.1), [])


def test_a_small_smooth_error_adds_no_term():
    run = focuss((problem := matrices.lorenz(0.002))[0], operator=problem[1])
    expected = np.zeros((20, 3))
    expected[[1, 2, 1, 2, 6, 3, 5], [0, 0, 1, 1, 1, 2, 2]] = -10, 10, 28, -1, -1, -8 / 3, 1
    np.testing.assert_allclose(run.result, expected, rtol=0.02)
    assert set(codes(run)) == {"model_error"}


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_one_of_proportional_columns_is_used_and_the_others_are_named(dtype):
    own = np.random.default_rng(0).normal(size=(50, 4))
    matrix = np.c_[own, -0.3 * own[:, 1], 7 * own[:, 3]].astype(dtype)
    run = focuss(own @ [2, 3, 0, 0], operator=matrix)
    np.testing.assert_allclose(run.result, [2, 3, 0, 0, 0, 0], atol=1e-5)
    assert [(n.code, "(4 to 1," in n.message) for n in run.warnings] == [("repeated_columns", True)]


@pytest.mark.parametrize("sigma", [0, 1e-3])
def test_rows_that_only_decay_are_not_in_another_unit(sigma):
    matrix = np.exp(-np.outer(np.linspace(0, 30, 100), np.geomspace(0.5, 8, 12)))
    data = np.random.default_rng(0).normal(matrix[:, 2] + matrix[:, 9], sigma)
    assert "unequal_rows" not in codes(focuss(data, operator=matrix))


@pytest.mark.parametrize("terms", [[[1, 0.5], [-0.1, 1]], [[1, -0.5], [-0.1, 0]]])
def test_a_fit_under_a_negative_weight_is_stationary(terms):
    a, _, y = scenes.sparse_problem(30, 60, 5, decibels=20)
    run = focuss(y, operator=a, terms=terms, weight=1, normalize_columns=False)
    live = run.result != 0
    slope = sum(omega * (abs(p) or 1) * np.abs(run.result[live]) ** (p - 1) for omega, p in terms)
    pull = 2 * a[:, live].T @ (y - a @ run.result)
    np.testing.assert_allclose(pull, slope * np.sign(run.result[live]), rtol=1e-3)
    assert (live.any(), codes(run)) == (True, [])


@pytest.mark.parametrize(("term", "code"), [([-0.1, 0], "not_applied"), ([-5, 1], "penalty_falls")])
def test_a_negative_weight_that_undoes_theorem_1_is_named(term, code):
    a, _, y = scenes.sparse_problem(30, 60, 3)
    assert code in codes(focuss(y, operator=a, terms=[[1, 0.5], term], weight=0))


@pytest.mark.parametrize("coder", ["omp", "reweighted"])
@pytest.mark.parametrize("learn", [False, True])
def test_the_noise_of_signals_is_measured(coder, learn):
    rng = np.random.default_rng(0)
    atoms = rng.normal(size=(20, 40)) / 20**0.5
    clean = atoms @ (rng.normal(size=(40, 1500)) * (rng.random((40, 1500)).argsort(0) < 3))
    signals, given = rng.normal(clean, 0.03), {"atoms": 40} if learn else {"dictionary": atoms}
    run = mocod(signals=signals, coder=coder, learn=learn, **given)
    assert run.chosen["sigma"] == pytest.approx(0.03, rel=0.5 if learn else 0.1)
    assert error(run.result, clean) < (1 if learn else 0.7) * error(signals, clean)


@pytest.mark.parametrize("keeps_means", [False, True])
def test_an_incoherent_dictionary_fits_unseen_patches_no_worse(keeps_means):
    def patches(seed):
        scene = ndimage.gaussian_filter(scenes.leaves(200, seed), 0.7) / 255
        rows = np.lib.stride_tricks.sliding_window_view(scene, (8, 8))[::3, ::3].reshape(-1, 64)
        return (rows - rows.mean(axis=1, keepdims=True) * (not keeps_means)).T

    def misfit(**params):
        atoms = mocod(signals=patches(0), max_iter=20, **params).outputs["dictionary"]
        coded = mocod(signals=patches(1), dictionary=atoms, learn=False, max_nonzeros=12)
        return coded.metrics["residual_rms"]

    assert misfit() <= misfit(zeta=0, eta=0)


STAINS = np.array([[0.65, 0.70, 0.29], [0.07, 0.99, 0.11]]).T
AMOUNTS = np.stack([(scenes.leaves(64, seed) / 255 - 0.4).clip(0) * 2 for seed in (1, 2)], -1)
SLIDE = np.random.default_rng(0).normal([230, 240, 235] * np.exp(-AMOUNTS @ STAINS.T), 1)


def test_stains_are_unmixed_in_absorbance_and_the_choice_repeats():
    run = unmix(SLIDE, STAINS)
    assert (error(run.result, AMOUNTS) < 0.05, codes(run)) == (True, ["light_absorbed"])
    np.testing.assert_allclose(run.chosen["white"], [230, 240, 235], rtol=0.01)
    np.testing.assert_allclose(gmrf_admm(SLIDE, basis=STAINS, **run.chosen).result, run.result)
    assert error(unmix(SLIDE, STAINS, light="emitted").result, AMOUNTS) > 1


def test_stains_are_found_without_their_spectra():
    run = unmix(SLIDE, components=2)
    assert matrices.angles(run.outputs["basis"], STAINS).max() < 3


def test_absorbed_light_is_the_same_as_unmixing_the_logarithm():
    told = {"basis": STAINS, "weight": 0.1, "stencils": [[0, 0, 0], [1, 0, 0], [0, 0, 0]]}
    plain = gmrf_admm(-np.log(SLIDE / 250), **told).result
    np.testing.assert_allclose(gmrf_admm(SLIDE, white=250, **told).result, plain, atol=1e-5)
    with pytest.raises(InputError, match="only applies to absorbed"):
        gmrf_admm(SLIDE, white=250, light="emitted", **told)


def test_the_bands_of_a_table_of_spectra_are_asked_for():
    series = matrices.reaction(np.random.default_rng(0)).solve.args[0]
    assert "axes_guessed" in codes(unmix(series))


def biharmonic(ground, void):
    second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], ground.shape)
    stiffness, gap = (
        (sparse.kronsum(second, second) @ sparse.kronsum(second, second)).tocsr(),
        void.ravel(),
    )
    return spsolve(stiffness[gap][:, gap].tocsc(), -stiffness[gap][:, ~gap] @ ground[~void])


def terrain(side, step):
    y, x = np.mgrid[:side, :side]
    hills = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=y.shape), 5)
    void = np.hypot(y % step - step // 2, x % step - step // 2) <= 6
    return 100 * hills / hills.std(), 500.0 + 2 * x + y, void


def test_the_plate_is_the_biharmonic_fill_across_its_blocks_too():
    ground, _, void = terrain(210, 35)
    bent = np.where(void, 0, ground)[None]
    bend(bent, ~void[None], 0.0, lambda: False)
    np.testing.assert_allclose(bent[0][void], biharmonic(ground, void), atol=1)


def test_filling_continues_slopes():
    hills, plane, void = terrain(96, 32)
    filled = [fill(np.where(void, np.nan, ground)).result[void] for ground in (hills, plane)]
    assert error(filled[0], hills[void]) < error(biharmonic(hills, void), hills[void])
    np.testing.assert_allclose(filled[1], plane[void], atol=0.1)


def test_filling_continues_a_smooth_signal():
    signal = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(size=800), 5)
    gaps = np.arange(800) % 100 // 10 == 5
    assert error(fill(signal, missing=gaps).result[gaps], signal[gaps]) < 0.1


def test_a_level_that_the_data_leave_open_is_warned_of_and_a_total_cures_it():
    rng = np.random.default_rng(0)
    matrix = np.exp(-2j * np.pi * np.outer(rng.uniform(0.03, 0.5, 60), np.arange(128)))
    truth = ndimage.gaussian_filter1d(np.isin(np.arange(128), [5, 60, 122]) * 1.0, 1)
    data = matrix @ truth + 1e-3 * ([1, 1j] @ rng.normal(size=(2, 60)))
    assert codes(max_entropy(data, operator=matrix, sigma=1.5e-3)) == ["level_undetermined"]
    cured = max_entropy(data, operator=matrix, sigma=1.5e-3, total=3)
    assert (codes(cured), error(cured.result, truth) < 0.05) == ([], True)
