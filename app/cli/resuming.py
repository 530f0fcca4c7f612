"""Whether a result that is already there was made with the settings of this command.

A result that can hold text has the digest of its settings among its bytes. For the other formats
it is kept as an extended attribute, where the file system has those. No file is added to a folder.
"""

import contextlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from app.documents.provenance import SETTINGS, digest_of_file
from recon.client.uploads import open_source, samples_of

_ATTRIBUTE = "user.recon.settings"
# A format keeps its text before the samples or after them.
_EDGE = 1 << 22


def digests_of(inputs: Mapping[str, Sequence[str]]) -> list[str]:
    """As the service takes them, of the files as they are sent."""
    paths = (Path(samples_of(path)) for own in inputs.values() for path in own)
    with contextlib.ExitStack() as opened:
        return [digest_of_file(open_source(path, opened)) for path in paths]


def note_settings(result: Path, settings: str) -> None:
    with contextlib.suppress(OSError, AttributeError):
        os.setxattr(result, _ATTRIBUTE, settings.encode())


def settings_of(result: Path) -> str | None:
    """None if the result does not say, as those of earlier releases do not."""
    with contextlib.suppress(OSError, AttributeError):
        return os.getxattr(result, _ATTRIBUTE).decode(errors="replace")
    with contextlib.suppress(OSError), result.open("rb") as file:
        for start in (0, max(result.stat().st_size - _EDGE, 0)):
            file.seek(start)
            if found := SETTINGS.search(file.read(_EDGE)):
                return found[0].decode()
    return None
