"""The `mm_mg` function: its arguments, and their checks."""

from collections.abc import Sequence
from typing import Annotated, Literal

from numpy.typing import ArrayLike
from pydantic import Field

from solvers.bounds import Bounds, clip_exactly, interval
from solvers.declaration import Input, validated
from solvers.errors import InputError
from solvers.imaging import arguments as shared
from solvers.imaging.forward import ForwardArguments
from solvers.imaging.noise import NoiseArguments
from solvers.imaging.observation import Channel, Observation
from solvers.imaging.report import ChannelRun, solve_channels
from solvers.methods.mm_mg.channel import restore
from solvers.methods.mm_mg.descent import Step
from solvers.methods.mm_mg.penalty import Transform
from solvers.methods.mm_mg.potentials import Potential
from solvers.methods.mm_mg.request import Request, Wish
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
    strength: shared.Strength = 1.0,
    psf_model: shared.PsfModel = None,
    noise: shared.NoiseKind = "auto",
    sigma: shared.Sigma = None,
    gain: shared.Gain = None,
    offset: shared.Offset = None,
    correlation: shared.NoiseCorrelation = None,
    background: shared.Background = None,
    weight: Annotated[
        shared.NonNegativePerChannel,
        Field(description="How much the penalty counts; larger is smoother. The paper's lambda."),
    ] = None,
    delta: Annotated[
        shared.PositivePerChannel,
        Field(description="The size of difference beyond which the potential keeps an edge."),
    ] = None,
    potential: Annotated[
        Potential | Sequence[Potential] | None,
        Field(description="The penalty on each difference. Only `hyperbolic` is convex."),
    ] = None,
    transform: Annotated[
        Transform | Sequence[Transform] | None,
        Field(description="The differences that the potential is applied to."),
    ] = None,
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
    screen: shared.Screen = None,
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
        float | None,
        Field(ge=0, description="Stop when the gradient is this small beside its data term."),
    ] = None,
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
    own. Under poisson noise the misfit is the deviance, and the penalty is on the root of x. Each
    channel along `channel_axis` is restored on its own.

    Returns:
        `result` has the data's shape (with `operator`, the unknown's) and units. `history` has the
        cost at each iteration, which never rises.

    Raises:
        InputError: If an input or parameter is unusable.
    """
    prior_given = weight is not None and delta is not None
    # Photon noise changes the objective, so it is never presumed where the user has written it out.
    if noise == "auto" and not gain and (prior_given or fidelity == "huber" or ridge > 0):
        noise = "gaussian"
    # Gaussian noise only serves to choose the prior, so with none to choose it is not measured.
    complete = not any(
        v is None or (isinstance(v, Sequence) and None in v) for v in (weight, delta)
    )
    if complete and noise == "gaussian" and fidelity != "huber" and sigma_map is None:
        sigma, correlation = sigma or 0.0, correlation or 0.0
    observation = Observation(
        data,
        ForwardArguments(
            psf, psf_model, operator, boundary, normalize_psf, recenter_psf, shape, spacing
        ),
        NoiseArguments(noise, sigma, gain, offset, correlation, background),
        missing=missing,
        sigma_map=sigma_map,
        screen=screen,
        screen_by_default=sigma is None and weight is None,
        channel_axis=channel_axis,
        dtype=dtype,
    )
    if (fidelity == "huber" or ridge) and any(n.kind == "poisson" for n in observation.noises):
        raise InputError("conflict", "Poisson noise excludes 'ridge' and the huber 'fidelity'.")
    layout = observation.layout
    given = {"potential": potential, "transform": transform, "weight": weight, "delta": delta}
    columns = [layout.per_channel(name, value) for name, value in given.items()]
    wishes = [Wish(*row) for row in zip(*columns, strict=True)]
    thresholds = layout.per_channel("huber_delta", huber_delta)
    starts = None if start is None else observation.scene_input("start", start)
    limits = interval(bounds)
    monitor = Monitor(callback)

    def solve(index: int, channel: Channel) -> ChannelRun:
        request = Request(
            wish=wishes[index],
            strength=strength,
            huber=fidelity == "huber",
            huber_delta=thresholds[index],
            ridge=ridge,
            bounds=limits,
            steps=observation.forward.steps,
            boundary=boundary,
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
