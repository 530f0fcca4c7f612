"""The arguments of `focuss`."""

from collections.abc import Sequence
from dataclasses import field
from typing import Annotated, Any, Literal

from numpy.typing import ArrayLike
from pydantic import Field

from solvers.declaration import Input, declared
from solvers.declaration.marks import PerChannel, RulesOut
from solvers.imaging import arguments as shared
from solvers.priors.diversity import LEAST_POWER

Reference = Literal["auto", "average", "none"]
Term = Annotated[Sequence[float], Field(min_length=2, max_length=2)]


@declared
class FocussArguments:
    """Find the few columns of a matrix that explain the measurements.

    This minimises the diversity d(x) = sgn(p) sum |x|^p, or sum log |x| for p = 0, subject to
    Ax = y; or, for noisy data,

        |Ax - y|^2 + weight * d(x)

    by an affine-scaling iteration. With neither `weight` nor `sigma`, it fits exactly if a sparse
    exact fit exists, and otherwise estimates the noise. With `sigma_map` or `noise_covariance`, A
    and y are whitened first, and `sigma` is a factor on that noise.

    Returns:
        A `Result`. Its `result` has a row for each column of A, with exact zeros, and its output
        `support` marks the other entries.

    Example:
        >>> from solvers import focuss, scenes
        >>> matrix, sources, data = scenes.sparse_problem(40, 100, nonzeros=8)
        >>> focuss(data, operator=matrix).metrics["nonzeros"]
        8

    Reference:
        Kreutz-Delgado and Rao, "Sparse basis selection, ICA, and majorization: towards a unified
        perspective".
    """

    data: Annotated[
        ArrayLike,
        Input(
            "The measurements y: a vector, or a matrix with a column for each, such as sensors by "
            "time. NaN values are treated as missing samples.",
            "matrix",
        ),
    ] = field(kw_only=False)
    operator: Annotated[
        Any,
        Input(
            "The matrix A, such as a lead field, with a row for each sample and a column for each "
            "unknown. It may be real or complex, and dense or sparse.",
            "operator",
        ),
        shared.NEEDED,
    ]
    sigma_map: Annotated[
        ArrayLike | None,
        Input("The noise's standard deviation in each row. NaN leaves a row out.", "matrix"),
        shared.NEEDED,
    ] = None
    noise_covariance: Annotated[
        ArrayLike | None,
        Input("The covariance of the noise between rows. It may lack full rank.", "matrix"),
        shared.NEEDED,
    ] = None
    reference: Annotated[Reference | Sequence[Reference], PerChannel()] = "auto"
    """`average` ignores an offset that all rows share, such as a trace's baseline or an EEG
    reference. `auto` does so where the data show one."""
    p: Annotated[float | None, Field(ge=LEAST_POWER, le=1)] = None
    """The exponent of the sparsity penalty. 1 is the l1 norm, and smaller values give sparser
    results. The default, 0, stands for the logarithm."""
    terms: Sequence[Term] | None = None
    """A sum of sparsity penalties in place of `p`. Each is given as `[weight, exponent]`. The
    weight may be negative where the exponent is 0 or 1."""
    sigma: Annotated[shared.NonNegativePerChannel, RulesOut("sigma_map", "weight")] = None
    """The standard deviation of the noise: one value, or one for each column of the data."""
    weight: Annotated[shared.NonNegativePerChannel, shared.DESCRIBES_NOISE] = None
    """The weight of the sparsity penalty. With 0 the data are fitted exactly. If you give it,
    `sigma` is not used."""
    joint: bool = False
    """Whether the same sources are active in all columns of the data, as over a stretch of time."""
    nonnegative: bool = False
    """Whether the result must be zero or positive."""
    group_size: Annotated[int, Field(ge=1)] = 1
    """How many adjacent unknowns form one source, and so are active together. It is 3 for dipoles
    of free orientation."""
    normalize_columns: bool = True
    """Whether to scale the operator's columns to equal length first, so that deep or weak sources
    are not passed over. The result is in your units either way."""
    anneal: bool = True
    """Whether to start with a smoothed penalty and sharpen it step by step, which finds sparser
    solutions."""
    max_iter: shared.MaxIter = 2000
    tol: Annotated[float, Field(ge=0)] = 1e-8
    """The run stops when a step changes the solution by less than this fraction."""
    recipe: shared.Recipe = None
    callback: shared.Callback = None
