"""Lets a process with a memory budget hear of a large allocation before it is made.

The check stage runs in the API, where a small request can describe a huge PSF. Outside `under`,
these calls do nothing.
"""

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar


class Allowance:
    """Memory without limit. A subclass refuses by raising an exception."""

    def borrow(self, size: float) -> None:
        """Allow `size` bytes for one step, on top of all that is kept."""

    def keep(self, size: float) -> None:
        """Allow `size` more bytes until the work ends."""

    def most(self) -> float:
        """The most that could be borrowed, if need be after a wait."""
        return math.inf


_UNLIMITED = Allowance()
_current = ContextVar("allowance", default=_UNLIMITED)


@contextlib.contextmanager
def under(allowance: Allowance) -> Iterator[None]:
    token = _current.set(allowance)
    try:
        yield
    finally:
        _current.reset(token)


def borrow(size: float) -> None:
    _current.get().borrow(size)


def keep(size: float) -> None:
    _current.get().keep(size)


def most() -> float:
    return _current.get().most()
