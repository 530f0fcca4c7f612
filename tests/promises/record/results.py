"""Records what each solver returns when its parameters leave it nothing to choose.

The inputs are stored beside the outputs, so that the tests depend on no random generator.
"""

import numpy as np

import solvers
from solvers import scenes

_STENCIL = [[0, 0.25, 0], [0.25, 0, 0.25], [0, 0.25, 0]]
_GAUSSIAN = {"noise": "gaussian", "correlation": 0, "dtype": "float64"}


def record(checkout, folder):
    cases, arrays = {}, {}
    for case, (function, given, params) in _cases().items():
        inputs = {name: array.astype("float32") for name, array in given.items()}
        result = getattr(solvers, function)(**inputs, **params)
        assert result.converged, case
        outputs = {name: array for name, array in result.outputs.items() if name != "history"}
        arrays |= {f"{case}/inputs/{name}": array for name, array in inputs.items()}
        arrays |= {f"{case}/outputs/{name}": array for name, array in outputs.items()}
        cases[case] = {
            "function": function,
            "params": params,
            "inputs": list(inputs),
            "outputs": list(outputs),
            "history": list(result.history),
            "metrics": list(result.metrics),
        }
    np.savez_compressed(folder / "results.npz", **arrays)
    return cases


def _cases():
    rng = np.random.default_rng(0)
    return _mm_mg(rng) | _max_entropy(rng) | _gmrf_admm(rng) | _focuss(rng) | _mocod(rng)


def _mm_mg(rng):
    psf = scenes.gaussian(5, 1)
    blurred = scenes.photograph(scenes.leaves(24), psf, 2)[0][:16, :18]
    steps = np.repeat([10.0, 50, 20, 80], 8)
    matrix = rng.normal(size=(24, 32))
    convex = _GAUSSIAN | {"sigma": 2, "potential": "hyperbolic", "screen": False}
    tight = {"tol": 1e-9, "max_iter": 50_000}
    return {
        "mm-mg deblurs": (
            "mm_mg",
            {"data": blurred, "psf": psf},
            convex | tight | {"weight": 2, "delta": 4, "transform": "isotropic"},
        ),
        "mm-mg fills in within bounds": (
            "mm_mg",
            {"data": blurred, "missing": rng.random(blurred.shape) < 0.3},
            convex
            | tight
            | {"weight": 3, "delta": 2, "transform": "hessian", "fidelity": "huber"}
            | {"huber_delta": 3, "bounds": np.percentile(blurred, [10, 90]).round().tolist()},
        ),
        "mm-mg inverts a matrix": (
            "mm_mg",
            {"data": matrix @ steps + rng.normal(0, 2, 24), "operator": matrix},
            convex | tight | {"weight": 20, "delta": 1, "transform": "gradient", "ridge": 0.1},
        ),
        "mm-mg counts photons": (
            "mm_mg",
            {"data": rng.poisson(blurred.clip(0) + 20), "psf": psf},
            convex
            | tight
            | {"noise": "poisson", "gain": 1, "offset": 0, "sigma": 0, "boundary": "reflect"}
            | {"weight": 2, "delta": 0.5, "transform": "frame"},
        ),
    }


def _max_entropy(rng):
    psf = scenes.gaussian(5, 1)
    sky = np.full((20, 22), 20.0)
    sky[rng.integers(4, 16, 6), rng.integers(4, 18, 6)] = rng.uniform(200, 900, 6)
    data = scenes.photograph(sky, psf, 2)[0]
    params = _GAUSSIAN | {"sigma": 2.5, "noise_scale": 1, "screen": False}
    params |= {"tol": 1e-6, "max_iter": 1000}
    total = {"total": round(float(data.sum())), "boundary": "periodic"}
    return {
        "max-entropy deblurs": ("max_entropy", {"data": data, "psf": psf}, params),
        "max-entropy keeps a total": ("max_entropy", {"data": data, "psf": psf}, params | total),
    }


def _gmrf_admm(rng):
    basis = rng.random((5, 3))
    cube = rng.dirichlet([0.5] * 3, (8, 9)) @ basis.T + rng.normal(0, 0.03, (8, 9, 5))
    inputs = {"data": cube, "basis": basis}
    params = {"sigma": 0.03, "weight": [0.02, 0.05, 0.1], "stencils": _STENCIL, "gamma": 0.3}
    params |= {"channel_axis": 2, "tol": 1e-10, "max_iter": 50_000, "dtype": "float64"}
    return {
        "gmrf-admm on the simplex": (
            "gmrf_admm",
            inputs,
            params | {"constraint": "simplex", "boundary": "periodic"},
        ),
        "gmrf-admm with gaps": (
            "gmrf_admm",
            inputs | {"missing": rng.random((8, 9)) < 0.2},
            params | {"constraint": "nonnegative", "l1": 0.01},
        ),
    }


def _focuss(rng):
    matrix, sources = rng.normal(size=(16, 32)), np.zeros((32, 3))
    sources[[3, 11, 26]] = rng.uniform(1, 3, (3, 3))
    exact = matrix @ sources
    noisy = exact + rng.normal(0, 0.05, exact.shape)
    tight = {"tol": 1e-12, "max_iter": 20_000}
    return {
        "focuss with noise": (
            "focuss",
            {"data": noisy[:, 0], "operator": matrix},
            tight | {"p": 0.5, "weight": 0.5},
        ),
        "focuss with a joint support": (
            "focuss",
            {"data": noisy, "operator": matrix},
            tight | {"p": 0, "weight": 0.5, "joint": True},
        ),
    }


def _mocod(rng):
    atoms = rng.normal(size=(9, 12))
    atoms /= np.linalg.norm(atoms, axis=0)
    codes = rng.normal(0, 3, (12, 40)) * (rng.random((12, 40)) < 0.2)
    signals = atoms @ codes + rng.normal(0, 0.05, (9, 40))
    image = scenes.leaves(20) + rng.normal(0, 10, (20, 20))
    prior = {"kappa": 3, "beta": 0.5, "zeta": 1, "eta": 1, "dtype": "float64"}
    coding = prior | {"sigma": 0.1, "coder": "reweighted", "prior": "mol"}
    return {
        "mocod codes signals": (
            "mocod",
            {"signals": signals, "dictionary": atoms},
            coding | {"learn": False},
        ),
        "mocod learns": (
            "mocod",
            {"signals": signals, "dictionary": atoms + rng.normal(0, 0.02, atoms.shape)},
            coding | {"tol": 1e-13, "max_iter": 20_000},
        ),
        "mocod denoises": (
            "mocod",
            {"data": image, "dictionary": atoms},
            prior
            | _GAUSSIAN
            | {"sigma": 10, "noise_scale": 1, "patch_size": 3, "learn": False, "coder": "omp"},
        ),
    }
