"""The `mm_mg` function: its arguments, and their checks."""

from collections.abc import Sequence
from typing import Annotated, Literal

from numpy.typing import ArrayLike
from pydantic import Field

from solvers.bounds import Bounds, clip_exactly, interval
from solvers.declaration import Input, validated
from solvers.errors import InputError
from solvers.imaging import arguments as shared
from solvers.imaging.observation import Channel, Observation
from solvers.imaging.report import ChannelRun, solve_channels
from solvers.methods.mm_mg.channel import Request, restore
from solvers.methods.mm_mg.descent import Step
from solvers.methods.mm_mg.penalty import Transform
from solvers.methods.mm_mg.potentials import Potential
from solvers.progress import Callback, Monitor
from solvers.result import Result


@validated
def mm_mg(
    data: shared.Data,
    *,
    psf: shared.Psf = None,
    operator: shared.ExplicitOperator = None,
    missing: shared.Missing = None,
    sigma_map: shared.SigmaMap = None,
    start: Annotated[
        ArrayLike | None, Input("A first guess, shaped like the result.", "companion")
    ] = None,
    sigma: shared.Sigma = None,
    weight: Annotated[
        shared.NonNegativePerChannel,
        Field(description="How much the penalty counts; larger is smoother. The paper's lambda."),
    ] = None,
    delta: Annotated[
        shared.PositivePerChannel,
        Field(description="The size of difference beyond which the potential keeps an edge."),
    ] = None,
    potential: Annotated[
        Potential, Field(description="The penalty on each difference. Only `hyperbolic` is convex.")
    ] = "hyperbolic",
    transform: Annotated[
        Transform, Field(description="The differences that the potential is applied to.")
    ] = "isotropic",
    fidelity: Annotated[
        Literal["quadratic", "huber"],
        Field(description="The misfit. `huber` resists outliers such as hot pixels."),
    ] = "quadratic",
    huber_delta: Annotated[
        shared.PositivePerChannel,
        Field(description="The residual beyond which the `huber` misfit grows only linearly."),
    ] = None,
    ridge: Annotated[
        float, Field(ge=0, le=1e15, description="Adds ridge^2 |x|^2 to the cost. The paper's tau.")
    ] = 0.0,
    bounds: Bounds = None,
    boundary: shared.Boundary = "unknown",
    normalize_psf: shared.NormalizePsf = True,
    recenter_psf: shared.RecenterPsf = False,
    shape: shared.UnknownShape = None,
    spacing: shared.Spacing = None,
    inner_iter: Annotated[
        int, Field(ge=1, le=100, description="Majorants minimised per iteration. The paper's J.")
    ] = 1,
    max_iter: shared.MaxIter = 1000,
    tol: Annotated[
        float,
        Field(ge=0, description="Stop when the gradient is this small beside its data term."),
    ] = 0.01,
    dtype: shared.Precision = "float32",
    channel_axis: shared.ChannelAxis = None,
    callback: Callback | None = None,
) -> Result:
    """Deblur, denoise or fill in an image, keeping its edges.

    With H the blur, y the data, V_c the differences that `transform` names and psi the
    `potential`, this minimises

        F(x) = |Hx - y|^2 + weight * sum_c psi(|V_c x|) + ridge^2 |x|^2

    by the majorize-minimize memory gradient method of Chouzenoux, Pesquet, Talbot and Jezierska
    (ICIP 2011). Under `sigma_map`, each squared residual is weighted by the mean variance over its
    own. Each channel along `channel_axis` is restored on its own.

    Returns:
        `result` has the data's shape (with `operator`, the unknown's) and units. `history` has the
        cost at each iteration, which never rises.

    Raises:
        InputError: If an input or parameter is unusable.
    """
    observation = Observation(
        data,
        psf=psf,
        operator=operator,
        missing=missing,
        sigma_map=sigma_map,
        sigma=sigma,
        shape=shape,
        boundary=boundary,
        normalize_psf=normalize_psf,
        recenter_psf=recenter_psf,
        channel_axis=channel_axis,
        dtype=dtype,
    )
    layout = observation.result_layout
    weights, deltas = layout.per_channel("weight", weight), layout.per_channel("delta", delta)
    thresholds = layout.per_channel("huber_delta", huber_delta)
    starts = None if start is None else observation.scene_input("start", start)
    limits = interval(bounds)
    steps = _steps(spacing, len(layout.spatial_shape))
    monitor = Monitor(callback)

    def solve(index: int, channel: Channel) -> ChannelRun:
        request = Request(
            potential=potential,
            transform=transform,
            weight=weights[index],
            delta=deltas[index],
            huber=fidelity == "huber",
            huber_delta=thresholds[index],
            ridge=ridge,
            bounds=limits,
            steps=steps,
            periodic=boundary == "periodic",
            start=None if starts is None else starts[index],
            inner_iter=inner_iter,
            max_iter=max_iter,
            tol=tol,
        )
        return restore(channel, request, monitor)

    result = solve_channels(observation, solve, Step._fields, monitor)
    if limits is not None:
        clip_exactly(result.result, *limits)
    return result


def _steps(spacing: Sequence[float] | None, ndim: int) -> tuple[float, ...]:
    """The finest spacing over that of each axis, Z, Y and X."""
    spacing = spacing or [1.0] * ndim
    if len(spacing) != ndim:
        message = f"Parameter 'spacing' has {len(spacing)} values, for {ndim} spatial axes."
        raise InputError("invalid_parameter", message)
    return (1.0,) * (3 - ndim) + tuple(min(spacing) / length for length in spacing)
