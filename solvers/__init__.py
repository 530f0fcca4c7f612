"""Image and signal reconstruction: a function for each task and method, which gives a `Result`."""

from solvers.errors import InputError, NumericalError, SolverError
from solvers.imaging.making import make_psf
from solvers.methods.focuss import focuss
from solvers.methods.gmrf_admm import gmrf_admm, gmrf_prox
from solvers.methods.max_entropy import max_entropy
from solvers.methods.mm_mg import mm_mg
from solvers.methods.mocod import mocod
from solvers.progress import Progress
from solvers.result import Notice, Result
from solvers.tasks import deblur, denoise, fill, unmix

__all__ = [
    "InputError",
    "Notice",
    "NumericalError",
    "Progress",
    "Result",
    "SolverError",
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
