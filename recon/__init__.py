"""Image and signal reconstruction, as plain functions or on a service.

The tasks `deblur`, `denoise`, `fill` and `unmix` pick a method for you. The methods themselves are
`mm_mg`, `max_entropy`, `gmrf_admm`, `focuss` and `mocod`. Each takes arrays, runs in this process
and returns a `Result`. A `Client` runs the same on a service, and also takes files.
`make_psf` gives a PSF from a model or from an image of beads.

    >>> from recon import Client, denoise
    >>> noisy = [1.1, 0.9, 1.0, 1.2, 5.1, 4.8, 5.0, 5.1]
    >>> denoise(noisy).result.shape
    (8,)
    >>> client = Client()
    >>> client.denoise(noisy).result.shape
    (8,)

Each name is loaded on first use, so a program that only uses the client never loads a solver.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from recon.client import (
        Client,
        Endings,
        Job,
        JobCanceled,
        JobFailed,
        NotFound,
        ReconError,
        Refused,
        Unauthorized,
        Unavailable,
    )
    from solvers import (
        InputError,
        Notice,
        NumericalError,
        Progress,
        Result,
        SolverError,
        deblur,
        denoise,
        fill,
        focuss,
        gmrf_admm,
        gmrf_prox,
        make_psf,
        max_entropy,
        mm_mg,
        mocod,
        unmix,
    )

    __version__: str

__all__ = [
    "Client",
    "Endings",
    "InputError",
    "Job",
    "JobCanceled",
    "JobFailed",
    "NotFound",
    "Notice",
    "NumericalError",
    "Progress",
    "ReconError",
    "Refused",
    "Result",
    "SolverError",
    "Unauthorized",
    "Unavailable",
    "deblur",
    "denoise",
    "fill",
    "focuss",
    "gmrf_admm",
    "gmrf_prox",
    "make_psf",
    "max_entropy",
    "mm_mg",
    "mocod",
    "unmix",
]

# Every other name in `__all__` comes from `solvers`.
_FROM_CLIENT = (
    "Client",
    "Endings",
    "Job",
    "JobCanceled",
    "JobFailed",
    "NotFound",
    "ReconError",
    "Refused",
    "Unauthorized",
    "Unavailable",
)


def __dir__() -> list[str]:
    return sorted({*__all__, "__version__", *(name for name in globals() if name[:2] == "__")})


# A type checker that saw this function would accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            value = importlib.import_module("importlib.metadata").version("recon-service")
        elif name in __all__:
            source = "recon.client" if name in _FROM_CLIENT else "solvers"
            value = getattr(importlib.import_module(source), name)
        else:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = value
        return value
