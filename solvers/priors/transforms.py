"""The kernels that serve each transform."""

from collections.abc import Callable

from solvers.priors.first_order import FirstOrderPenalty
from solvers.priors.local_dct import LocalDctPenalty
from solvers.priors.penalty import EdgePrior, Penalty, Transform
from solvers.priors.second_order import SecondOrderPenalty
from solvers.result import Array, Shape

_PENALTIES: dict[Transform, Callable[[EdgePrior, Shape, str], Penalty]] = {
    "gradient": FirstOrderPenalty,
    "isotropic": FirstOrderPenalty,
    "hessian": SecondOrderPenalty,
    "frame": LocalDctPenalty,
}


def penalty_for(prior: EdgePrior, scene: Array) -> Penalty:
    """The implementation of `prior` for scenes like this one."""
    return _PENALTIES[prior.transform](prior, scene.shape, scene.dtype.name)
