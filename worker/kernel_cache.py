"""Makes sure that numba has somewhere to keep compiled kernels between starts."""

import importlib.util
import os
import sys
from pathlib import Path


def ensure_kernel_cache(data_dir: Path) -> None:
    """Point numba under `data_dir` if it can write neither beside the code nor in a home folder.

    Its own places come first because every data folder shares them. Call this before anything
    imports numba, which reads the variable once.
    """
    if not any(map(_can_write, _usual_places())):
        os.environ.setdefault("NUMBA_CACHE_DIR", str(data_dir.absolute() / "kernels"))


def _usual_places() -> list[Path]:
    # Importing the package to ask where it is would import numba.
    spec = importlib.util.find_spec("solvers")
    places = [Path(spec.origin).parent / "__pycache__"] if spec and spec.origin else []
    home_cache = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    # Unlike Path's, this expanduser does not raise for a user who has no home.
    user_cache = Path(os.getenv("XDG_CACHE_HOME") or os.path.expanduser(home_cache))  # noqa: PTH111
    return [*places, user_cache / "numba"] if user_cache.is_absolute() else places


def _can_write(folder: Path) -> bool:
    """Whether `folder` is writable, or could be created."""
    nearest = next(path for path in (folder, *folder.parents) if os.access(path, os.F_OK))
    return nearest.is_dir() and os.access(nearest, os.W_OK)
