"""Keeps an API process and its decoders within one amount of memory.

The amount has three shares: what the idle processes take, the buffers of open requests (see
`lobby.py`), and heavy work, such as decoding a file or encoding a download.
"""

import asyncio
import ctypes
import sys
import threading
import traceback
from collections.abc import Callable
from typing import TypeVar

from anyio import CapacityLimiter, to_thread

from app.documents.problems import Problem, amount, busy
from app.formats.sandbox import IDLE_BYTES
from solvers.compute import allowance

T = TypeVar("T")

# An API process with every solver and writer loaded was measured at 260 MB.
_OWN_BYTES = 300e6
_LOBBY_SHARE = 0.08
_THREADS = 8
# Work that announces nothing may take this much.
_LEAST_BYTES = 8e6
# Work that needs less than this share of the budget may pass work that waits.
_SMALL_SHARE = 0.2
_PATIENCE, _PAUSE = 120.0, 0.01
_M_MMAP_THRESHOLD = -3


class Budget:
    """Runs heavy work on threads set aside for it, so that polls never queue behind it.

    Work announces its large allocations through `allowance`. If one does not fit now, the
    work is given up, and begun again once there is room. So nothing holds memory or a thread
    while it waits, and no two requests can wait for each other.

    Attributes:
        lobby: The bytes for the buffers of open requests.
        capacity: The bytes for heavy work.
    """

    def __init__(self, total: int) -> None:
        self.total, self.lobby = total, _LOBBY_SHARE * total
        self.capacity = self._free = total - _OWN_BYTES - IDLE_BYTES - self.lobby
        self._lock, self._waiting = threading.Lock(), list[_Claim]()
        self._threads = CapacityLimiter(_THREADS)
        if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
            # Otherwise glibc keeps freed blocks of up to 32 MB, for each thread on its own.
            libc.mallopt(_M_MMAP_THRESHOLD, 1 << 20)

    async def run(self, work: Callable[[], T]) -> T:
        """What `work` returns. It must change nothing until it has announced all that it needs."""
        claim, need = _Claim(self), _LEAST_BYTES
        try:
            while True:
                await self._wait(claim, need)
                try:
                    return await to_thread.run_sync(claim.carry_out, work, limiter=self._threads)
                except _NoRoom as shortage:
                    need = shortage.need
                self.resize(claim, 0)
        finally:
            self.resize(claim, 0)

    def resize(self, claim: "_Claim", size: float) -> bool:
        """Set what `claim` holds, unless that takes more than is free, or another's turn."""
        with self._lock:
            growth = size - claim.size
            is_its_turn = self._waiting[:1] in ([], [claim]) or size < _SMALL_SHARE * self.capacity
            if growth > 0 and not (growth <= self._free and is_its_turn):
                return False
            self._free, claim.size = self._free - growth, size
            return True

    async def _wait(self, claim: "_Claim", need: float) -> None:
        self._waiting.append(claim)
        try:
            async with asyncio.timeout(_PATIENCE):
                while not self.resize(claim, need):
                    await asyncio.sleep(_PAUSE)
        except TimeoutError:
            raise busy() from None
        finally:
            self._waiting.remove(claim)


class _NoRoom(BaseException):
    """Leaves work that has to wait, past any handler that takes an error for bad input."""

    def __init__(self, need: float) -> None:
        self.need = need


class _Claim(allowance.Allowance):
    """The memory of one piece of work, which grows to its peak and is given back at its end."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self.size, self._kept = budget, 0.0, _LEAST_BYTES

    def carry_out(self, work: Callable[[], T]) -> T:
        self._kept = _LEAST_BYTES
        try:
            with allowance.under(self):
                return work()
        except BaseException as error:
            # A traceback would keep every array alive after its memory has been given back.
            cause: BaseException | None = error
            while cause:
                traceback.clear_frames(cause.__traceback__)
                cause = cause.__context__
            raise

    def borrow(self, size: float) -> None:
        need = self._kept + size
        if size > self.most():
            spare = self._budget.total - self._budget.capacity
            detail = (
                f"This request needs about {amount(need + spare)} of the API's memory, and the "
                f"limit is {amount(self._budget.total)}. Use a smaller array, or a format such "
                "as NPY, or raise RECON_API_MEMORY_BYTES."
            )
            raise Problem("input_too_large", detail)
        if need > self.size and not self._budget.resize(self, min(need, self._budget.capacity)):
            raise _NoRoom(min(need, self._budget.capacity))

    def keep(self, size: float) -> None:
        self.borrow(size)
        self._kept += size

    def most(self) -> float:
        return self._budget.capacity - self._kept
