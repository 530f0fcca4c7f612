"""How the client commands speak."""

import json

from rich.console import Console

from recon.client import JobFailed, ReconError, Refused
from worker.machine import is_full

errors = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def printable(text: str) -> str:
    """A file's name or text must not be able to command the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def complain(
    error: ReconError | OSError, source: str | None = None, *, as_json: bool = False
) -> int:
    """Say what went wrong, and return the exit code for it."""
    if isinstance(error, OSError):
        cause = "Storage is full" if is_full(error) else error.strerror or error
        error = Refused("file_error", f"{error.filename}: " * bool(error.filename) + f"{cause}.")
    if as_json:
        print(
            json.dumps(
                {
                    "source": source,
                    "status": "failed",
                    "error": {"code": error.code, "message": error.detail},
                }
            )
        )
    hint = " Start it with `recon serve`, or use --local." * (error.code == "unreachable")
    errors.print(printable(f"{source or 'recon'}: {error}{hint}"), style="red")
    return 1 if isinstance(error, JobFailed) else 2 if isinstance(error, Refused) else 3
