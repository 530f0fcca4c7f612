"""Requests that are repeated until the service takes them."""

import contextlib
import itertools
import random
import time
from collections.abc import Callable
from typing import IO, Any, TypeVar

import httpx

from recon.client.errors import NotFound, ReconError, Refused, Unauthorized, Unavailable

T = TypeVar("T")

_PASSING = (429, 502, 503, 504)
# An address that has never answered is more likely wrong than restarting.
_FIRST_CONTACT = 2.0
_LONGEST_PAUSE = 5.0
_LONGEST_CODING = 6 * 3600
_ERRORS: dict[int, type[ReconError]] = {401: Unauthorized, 403: Unauthorized, 404: NotFound}


class Connection:
    """Every request sent through here must be safe to repeat. Threads may share it."""

    def __init__(self, url: str, api_key: str | None, patience: float) -> None:
        try:
            base = httpx.URL(url if "://" in url else f"http://{url}")
            self._http = httpx.Client(
                base_url=base,
                headers={"Authorization": f"Bearer {api_key.strip()}"} if api_key else {},
                timeout=httpx.Timeout(600, connect=10),
                trust_env=base.host not in ("127.0.0.1", "localhost", "::1"),
            )
        except (httpx.InvalidURL, UnicodeError) as error:
            raise Refused(
                "invalid_address", f"The service's URL or key is unusable: {error}"
            ) from None
        self._patience, self._reached = patience, False

    def close(self) -> None:
        self._http.close()

    def json(self, method: str, path: str, **options: Any) -> Any:
        def parse(response: httpx.Response) -> Any:
            try:
                return response.json() if response.read() else None
            except ValueError:
                raise Unavailable(
                    "not_recon", f"{self._http.base_url} is no recon service."
                ) from None

        return self.request(parse, method, path, **options)

    def download(self, path: str, file: IO[bytes], **options: Any) -> httpx.Headers:
        def copy(response: httpx.Response) -> httpx.Headers:
            file.seek(0)
            file.truncate()
            file.writelines(response.iter_bytes())
            return response.headers

        return self.request(copy, "GET", path, **options)

    def request(
        self, consume: Callable[[httpx.Response], T], method: str, path: str, **options: Any
    ) -> T:
        """Return what `consume` makes of the streamed answer. It starts over if that breaks off."""
        troubled_since = None
        if "files" in options or "/outputs/" in path or path.endswith(".zip"):
            # The answer waits until a file has been decoded or encoded, however large it is.
            options["timeout"] = httpx.Timeout(600, connect=10, read=_LONGEST_CODING)
        for attempt in itertools.count():
            pause = min(0.1 * 2 ** min(attempt, 10), _LONGEST_PAUSE) * random.uniform(0.5, 1)
            try:
                with self._http.stream(method, path, **options) as response:
                    self._reached = True
                    if response.is_success:
                        return consume(response)
                    error = _error_of(response)
                    if response.status_code not in _PASSING:
                        raise error
                    with contextlib.suppress(KeyError, ValueError):
                        pause = max(pause, float(response.headers["Retry-After"]))
            except httpx.TransportError as cause:
                detail = f"The service at {self._http.base_url} cannot be reached: {cause}."
                error = Unavailable("unreachable", detail)
            troubled_since = troubled_since or time.monotonic()
            patience = self._patience if self._reached else min(self._patience, _FIRST_CONTACT)
            if time.monotonic() + pause > troubled_since + patience:
                break
            time.sleep(pause)
        raise error


def _error_of(response: httpx.Response) -> ReconError:
    status = response.status_code
    kind = _ERRORS.get(status, Unavailable if status >= 500 or status == 429 else Refused)
    try:
        response.read()
        return kind(response.json()["code"], response.json()["detail"], status)
    except (ValueError, KeyError, TypeError):
        return kind("http_error", f"The answer was {status} {response.reason_phrase}.", status)
