"""The methods that the service offers. A new one needs only an entry here."""

from collections.abc import Mapping

from solvers.declaration import Method
from solvers.methods import focuss, gmrf_admm, max_entropy, mm_mg, mocod

CATALOG: Mapping[str, Method] = {
    package.METHOD.name: package.METHOD
    for package in (mm_mg, max_entropy, gmrf_admm, focuss, mocod)
}
