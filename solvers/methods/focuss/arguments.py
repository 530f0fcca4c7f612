"""The arguments of `focuss`."""

from collections.abc import Sequence
from dataclasses import field
from typing import Annotated, Any, Literal

from numpy.typing import ArrayLike
from pydantic import Field

from solvers.declaration import Input, declared
from solvers.imaging import arguments as shared
from solvers.priors.diversity import LEAST_POWER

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
        ArrayLike, Input("y: a vector, or one column per measurement. NaN is missing.", "matrix")
    ] = field(kw_only=False)
    operator: Annotated[Any, Input("A: m by n, real or complex, dense or sparse.", "operator")]
    sigma_map: Annotated[
        ArrayLike | None,
        Input("The noise's standard deviation in each row. NaN leaves a row out.", "matrix"),
    ] = None
    noise_covariance: Annotated[
        ArrayLike | None,
        Input("The covariance of the noise between rows. It may lack full rank.", "matrix"),
    ] = None
    reference: Annotated[
        Literal["auto", "average", "none"],
        Field(
            description="`average` ignores an offset that all rows share, such as that of an EEG "
            "reference. `auto` does so if only the data or only the operator is average-referenced."
        ),
    ] = "auto"
    p: Annotated[
        float | None,
        Field(ge=LEAST_POWER, le=1, description="The diversity's power; by default 0, the log."),
    ] = None
    terms: Annotated[
        Sequence[Term] | None,
        Field(description="In place of `p`: a sum of diversities, each as `[omega, p]`."),
    ] = None
    sigma: Annotated[
        shared.NonNegativePerChannel,
        Field(description="The noise's standard deviation: one value, or one per measurement."),
    ] = None
    weight: Annotated[
        shared.NonNegativePerChannel,
        Field(description="How much the diversity counts; 0 fits exactly. Overrides `sigma`."),
    ] = None
    joint: Annotated[bool, Field(description="All measurements share one support.")] = False
    nonnegative: Annotated[bool, Field(description="Allow no negative entry.")] = False
    group_size: Annotated[
        int, Field(ge=1, description="This many adjacent unknowns switch on together.")
    ] = 1
    normalize_columns: Annotated[
        bool, Field(description="Measure diversity as if each column of A had norm 1.")
    ] = True
    anneal: Annotated[
        bool, Field(description="Smooth the diversity at first, which finds sparser solutions.")
    ] = True
    max_iter: shared.MaxIter = 2000
    tol: Annotated[
        float, Field(ge=0, description="Stop when a step is this small beside the solution.")
    ] = 1e-8
    callback: shared.Callback = None
