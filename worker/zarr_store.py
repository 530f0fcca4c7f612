"""Lets zarr keep its chunks wherever two functions can put and get bytes."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Any

from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store, SuffixByteRequest

Get = Callable[[str, int, int | None], bytes | None]
"""The bytes of a key from a start, which may count from the end, to a stop. None if it has none."""


class FunctionStore(Store):
    """Nothing is listed or removed through it. The functions are called from several threads."""

    supports_writes, supports_deletes, supports_listing = True, True, True

    def __init__(self, get: Get, put: Callable[[str, Any], None] | None = None) -> None:
        super().__init__(read_only=put is None)
        self._get, self._put = get, put

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        span: tuple[int, int | None] = 0, None
        match byte_range:
            case RangeByteRequest():
                span = byte_range.start, byte_range.end
            case OffsetByteRequest():
                span = byte_range.offset, None
            case SuffixByteRequest():
                span = -byte_range.suffix, None
        content = await asyncio.to_thread(self._get, key, *span)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> list[Any]:
        return [await self.get(key, prototype, span) for key, span in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._get, key, 0, 1) is not None

    async def set(self, key: str, value: Any) -> None:
        assert self._put is not None
        await asyncio.to_thread(self._put, key, value.as_numpy_array().data)

    async def delete(self, key: str) -> None:
        """Zarr deletes a chunk that holds only the fill value. None is ever written twice."""

    def list(self) -> AsyncIterator[str]:
        return _nothing()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return _nothing()

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return _nothing()


async def _nothing() -> AsyncIterator[str]:
    for key in list[str]():
        yield key
