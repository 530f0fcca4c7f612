"""One folder per method. Each exports its function, and a `METHOD` that describes it."""

from solvers.methods import focuss, gmrf_admm, max_entropy, mm_mg, mocod

METHODS = {
    package.METHOD.name: package.METHOD
    for package in (mm_mg, max_entropy, gmrf_admm, focuss, mocod)
}
