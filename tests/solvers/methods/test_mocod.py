import numpy as np
import pytest
from scipy import integrate, stats

from solvers import InputError, focuss, mocod, scenes
from solvers.methods.mocod.dictionary import Incoherence
from solvers.priors.coefficients import CoefficientPrior, fit_moments

CODING = {"learn": False, "dtype": "float64"}


def planted(count=1500, noise=0.0):
    rng = np.random.default_rng(0)
    atoms = rng.normal(size=(20, 50))
    atoms /= np.linalg.norm(atoms, axis=0)
    codes = rng.normal(size=(50, count)) * (rng.random((50, count)).argsort(axis=0) < 3)
    return atoms, atoms @ codes + rng.normal(0, noise, (20, count))


def jol(t, low, high):
    return (np.exp(-low * t) - np.exp(-high * t)) / t


def slope_of(prior, t, tau, beta):
    if prior == "jol":
        rates = np.array([2, 80]) / 41 / beta
        return tau * (np.log(jol(t, *rates)) - np.log(jol(t + 1e-7, *rates))) / 1e-7
    power = {"mol": -1, "laplace": 0, "power": -0.5}[prior]
    return tau / beta * (1 + t / beta) ** power


@pytest.mark.parametrize("prior", ["laplace", "mol", "jol", "power"])
@pytest.mark.parametrize("sigma", [0.003, 0.1])
def test_codes_meet_the_optimality_conditions(prior, sigma):
    atoms, signals = planted(40, noise=0.1)
    atoms = atoms * np.linspace(0.5, 2, 50)
    params = {"prior": prior, "sigma": sigma, "kappa": 3, "beta": 0.4, "reweightings": 400}
    codes = mocod(signals=signals, dictionary=atoms, **params, **CODING).outputs["codes"]
    pull, live, tau = 2 * atoms.T @ (signals - atoms @ codes), codes != 0, 8 * sigma**2
    expected = np.sign(codes[live]) * slope_of(prior, np.abs(codes[live]), tau, 0.4)
    np.testing.assert_allclose(pull[live], expected, rtol=1e-3)
    assert np.abs(pull[~live]).max() <= tau / 0.4 * (1 + 1e-6)


@pytest.mark.parametrize("kind", ["laplace", "mol", "jol", "power"])
def test_each_penalty_is_the_integral_of_its_slope(kind):
    prior = CoefficientPrior(kind, 2.0, 0.3, 0.5)
    area = integrate.quad(lambda t: float(prior.slope(np.array(t))), 0, 2)[0]
    assert prior.value(np.array(2.0)) == pytest.approx(area, rel=1e-5)


def test_the_moments_give_the_parameters_of_a_mixture_of_laplacians():
    sample = stats.lomax(6, scale=0.2).rvs(400_000, random_state=0)
    assert fit_moments(sample) == pytest.approx((6, 0.2), rel=0.08)


def test_omp_takes_the_atom_that_most_lowers_the_residual():
    atoms, signals = planted(10, noise=0.2)
    run = mocod(signals=signals, dictionary=atoms, max_nonzeros=5, **CODING)
    for signal, code in zip(signals.T, run.outputs["codes"].T, strict=True):
        chosen = []
        for _ in range(5):
            rest = [k for k in range(50) if k not in chosen]
            misfits = [np.linalg.lstsq(atoms[:, [*chosen, k]], signal)[1][0] for k in rest]
            chosen.append(rest[np.argmin(misfits)])
        np.testing.assert_allclose(code[chosen], np.linalg.lstsq(atoms[:, chosen], signal)[0])
        assert np.count_nonzero(code) == 5


def test_omp_stops_at_the_noise():
    atoms, signals = planted(200, noise=0.05)
    run = mocod(signals=signals, dictionary=atoms, coder="omp", sigma=0.05, **CODING)
    assert np.sum((run.result - signals) ** 2, axis=0).max() <= 20 * 0.05**2 * 1.0001
    assert np.count_nonzero(run.outputs["codes"]) < 4 * 200


@pytest.mark.parametrize(("zeta", "eta"), [(0, 0), (1, 50), (10, 100)])
def test_the_update_settles_where_the_gradient_vanishes(zeta, eta):
    rng = np.random.default_rng(0)
    x, a, d = rng.normal(size=(6, 90)), rng.normal(size=(10, 90)), rng.normal(size=(6, 10))
    for _ in range(3000 if zeta else 1):
        d = Incoherence(zeta, eta).update(d.T, a @ a.T, a @ x.T).T
    gram = d.T @ d - np.eye(10)
    gradient = 2 * (d @ a - x) @ a.T + 4 * zeta * d @ gram + 4 * eta * d * gram.diagonal()
    assert np.abs(gradient).max() < 1e-3


@pytest.mark.parametrize(
    "params", [{}, {"max_nonzeros": 3}, {"zeta": 0, "eta": 0}, {"zeta": 10, "eta": 100}]
)
def test_the_cost_never_rises(params):
    run = mocod(
        signals=planted(400, 0.05)[1], atoms=50, max_iter=25, tol=0, dtype="float64", **params
    )
    assert run.iterations > 5
    assert np.diff(run.history["cost"]).max() <= 1e-9


@pytest.mark.parametrize("params", [{}, {"max_nonzeros": 3}])
def test_a_planted_dictionary_is_recovered(params):
    atoms, signals = planted()
    found = mocod(signals=signals, atoms=50, **params).outputs["dictionary"]
    assert np.mean(np.abs(atoms.T @ found).max(axis=1) > 0.99) >= 0.9


def test_the_seed_decides_the_result():
    signals = planted(200)[1]
    first, again, other = (mocod(signals=signals, seed=s, max_iter=3).result for s in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_the_metrics_describe_the_dictionary_and_focuss_can_use_it():
    run = mocod(scenes.leaves(48), patch_size=5, atoms=40)
    atoms = run.outputs["dictionary"].astype(float)
    overlaps = np.abs(atoms.T @ atoms - np.eye(40))
    assert run.metrics["gram_norm"] == pytest.approx(np.linalg.norm(atoms.T @ atoms, 2), rel=1e-4)
    assert run.metrics["mutual_coherence"] == pytest.approx(overlaps.max(), rel=1e-4)
    assert run.metrics["cumulative_coherence"] == pytest.approx(overlaps.sum(0).max(), rel=1e-4)
    assert np.flatnonzero(focuss(atoms[:, 7], operator=atoms).result).tolist() == [7]


@pytest.mark.parametrize(
    ("kind", "params"),
    [
        ("grey", {}),
        ("grey", {"groups": False}),
        ("grey", {"coder": "reweighted"}),
        ("colour", {"channel_axis": 2}),
        ("stack", {}),
    ],
)
def test_noise_is_removed(kind, params):
    grey = scenes.leaves(64)
    truth = {
        "grey": grey,
        "colour": np.dstack([grey, grey / 2, 255 - grey]),
        "stack": np.array([np.roll(grey, z // 3, 0)[:32, :32] for z in range(12)]),
    }[kind]
    noisy = truth + np.random.default_rng(0).normal(0, 25, truth.shape)
    assert np.std(mocod(noisy, **params).result - truth) < 0.55 * 25


def test_gaps_in_a_texture_are_filled():
    y, x = np.indices((64, 64))
    truth, missing = 100 + 50 * np.sin(x + y / 2), np.random.default_rng(0).random((64, 64)) < 0.5
    assert np.std(mocod(truth, missing=missing).result - truth) < 0.1 * truth.std()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"atoms": 10, "max_nonzeros": 11}, "max_nonzeros is 11, but there are only 10"),
        ({"patch_size": 20}, r"patch_size 20 is larger than the image, of shape \(16, 16\)"),
        ({"dictionary": np.ones((30, 5))}, r"shape \(30, 5\)"),
        ({"training": [np.ones((3, 3))]}, r"'training' image of shape \(3, 3\)"),
        ({"signals": np.ones((4, 4))}, "either 'data'"),
        ({"data": None, "signals": [[1, np.nan]]}, "no sample left"),
    ],
)
def test_bad_arguments_are_refused_before_any_progress(arguments, cause):
    with pytest.raises(InputError, match=cause):
        mocod(**{"data": np.ones((16, 16)), **arguments}, callback=pytest.fail)
