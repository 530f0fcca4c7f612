"""The `max_entropy` function: its arguments, and their checks."""

from typing import Annotated

from numpy.typing import ArrayLike
from pydantic import Field

from solvers.declaration import Input, validated
from solvers.errors import InputError
from solvers.imaging import arguments as shared
from solvers.imaging.forward import ForwardArguments
from solvers.imaging.noise import NoiseArguments
from solvers.imaging.observation import Channel, Observation
from solvers.imaging.report import ChannelRun, solve_channels
from solvers.methods.max_entropy.channel import HISTORY, Request, reconstruct
from solvers.progress import Callback, Monitor
from solvers.result import Result


@validated
def max_entropy(
    data: shared.Data,
    *,
    psf: shared.Psf = None,
    operator: shared.ExplicitOperator = None,
    missing: shared.Missing = None,
    sigma_map: shared.SigmaMap = None,
    default_model: Annotated[
        ArrayLike | None,
        Input("A positive image to stay close to, in place of a flat one.", "companion"),
    ] = None,
    strength: shared.Strength = 1.0,
    psf_model: shared.PsfModel = None,
    noise: shared.NoiseKind = "auto",
    sigma: shared.Sigma = None,
    gain: shared.Gain = None,
    offset: shared.Offset = None,
    correlation: shared.NoiseCorrelation = None,
    background: shared.Background = None,
    noise_scale: shared.NoiseScale = None,
    total: Annotated[
        shared.PositivePerChannel, Field(description="The sum that the result must have.")
    ] = None,
    screen: shared.Screen = None,
    boundary: shared.Boundary = "unknown",
    normalize_psf: shared.NormalizePsf = True,
    recenter_psf: shared.RecenterPsf = False,
    shape: shared.UnknownShape = None,
    spacing: shared.Spacing = None,
    max_iter: shared.MaxIter = 100,
    tol: Annotated[
        float, Field(gt=0, lt=1, description="Stop when Q is within this share of m / 2.")
    ] = 0.01,
    dtype: shared.Precision = "float32",
    channel_axis: shared.ChannelAxis = None,
    callback: Callback | None = None,
) -> Result:
    """Find the positive image of greatest entropy that fits the data.

    With A the blur and d the m samples seen, this maximises

        -sum f log(f / model) + mu sum f   subject to   Q(f) = sum((Af - d)^2 / sigma^2) / 2 = m / 2

    over f > 0, as Zhuang, Ostevold and Haralick do (IEEE Trans. ASSP, 1987): it follows the
    maximisers of the Lagrangian from the flat image, at lambda = 0, until Q has fallen to m / 2.
    Mu is that of the flat image which fits best, or else the one that gives `total`. Each channel
    along `channel_axis` is reconstructed on its own.

    Returns:
        `result` has the data's shape (with `operator`, the unknown's) and units. `history` has
        lambda, Q and the entropy at each step of the path.

    Raises:
        InputError: If an input or parameter is unusable.
    """
    observation = Observation(
        data,
        ForwardArguments(
            psf, psf_model, operator, boundary, normalize_psf, recenter_psf, shape, spacing
        ),
        NoiseArguments(noise, sigma, gain, offset, correlation, background),
        missing=missing,
        sigma_map=sigma_map,
        screen=screen,
        screen_by_default=sigma is None,
        channel_axis=channel_axis,
        dtype=dtype,
    )
    totals = observation.layout.per_channel("total", total)
    scales = observation.layout.per_channel("noise_scale", noise_scale)
    models = None
    if default_model is not None:
        models = observation.scene_input("default_model", default_model)
        if min(model.min() for model in models) <= 0:
            message = "Input 'default_model' must be positive everywhere. Add a small floor to it."
            raise InputError("bad_values", message)
    monitor = Monitor(callback)

    def solve(index: int, channel: Channel) -> ChannelRun:
        model = None if models is None else models[index]
        request = Request(model, totals[index], scales[index], strength, max_iter, tol)
        return reconstruct(channel, request, monitor)

    return solve_channels(observation, solve, HISTORY, monitor)
