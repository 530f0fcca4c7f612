"""The methods and tasks that the service offers."""

import logging
from collections.abc import Mapping

from solvers.declaration import Method
from solvers.methods import METHODS
from solvers.tasks import TASKS

__all__ = ["CATALOG", "TASKS", "offered", "warm_up"]

log = logging.getLogger(__name__)

CATALOG: Mapping[str, Method] = dict(METHODS)


def offered() -> Mapping[str, Method]:
    """Whatever a job can name: a method or a task."""
    return {**CATALOG, **TASKS}


def warm_up() -> None:
    """Compile every kernel, or load it from the cache, so that no job has to."""
    for method in CATALOG.values():
        log.info("Preparing the kernels of %s; a first start compiles them", method.name)
        method.warm_up()
