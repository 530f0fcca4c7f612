"""The one way that kernels are compiled."""

import contextlib
import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

log = logging.getLogger(__name__)

F = TypeVar("F", bound=Callable[..., Any])

# Everything that lets sums vectorise, but NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    "_nrt": False,
}


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    """Explains the silence, the first time that one of our kernels is not in the cache."""

    has_spoken = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("solvers.") and not self.has_spoken:
            self.has_spoken = True
            log.warning(
                "recon is compiling its numerical code. That takes up to a minute, and happens "
                "only once: later runs use the saved result."
            )

    def on_end(self, ended: Any) -> None:
        """There is nothing to add."""


event.register("numba:compile", _FirstCompilation())


def kernel(function: F) -> F:
    """Compile `function` to run without the GIL, and cache it on disk where that is possible.

    Kernels cannot allocate: their callers own all memory. That takes reference counting, whose
    atomic updates make threads fight over each shared array, out of every slice.
    """
    compiled = numba.njit(**_OPTIONS)(function)
    # Raised when no folder is writable: not the package's, the user's cache, nor NUMBA_CACHE_DIR.
    with contextlib.suppress(RuntimeError):
        compiled.enable_caching()
    return cast(F, compiled)


def inlined(function: F) -> F:
    """Compile `function` into each kernel that calls it, so that loops over it still vectorise."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))
