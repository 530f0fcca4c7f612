"""A request for a job, whose files are not yet decoded."""

import functools
import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import numpy as np

from app.documents.provenance import digest_of_file
from app.formats import FormatError
from worker.dataset import Array

_LONGEST_NAME = 150


@dataclass(frozen=True)
class Upload:
    """An input that came as a file, and the part NAME_header if that came too."""

    file: BinaryIO
    header: BinaryIO | None = None
    filename: str | None = None

    @functools.cached_property
    def digests(self) -> list[str]:
        """The SHA-256 of the file, and that of its header."""
        return [digest_of_file(file) for file in (self.file, self.header) if file]


@dataclass(frozen=True)
class Submission:
    """What a client sent.

    Attributes:
        inputs: Each an `Upload`, the text of a `job:` reference, or from a JSON body an array or
            the reason why there is none.
        recipe: A document, or the text `job:ID`.
    """

    inputs: Mapping[str, Any]
    params: Mapping[str, Any]
    read: Mapping[str, Any]
    recipe: Mapping[str, Any] | str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)

    def fingerprint(self, solver: str) -> str:
        """A digest of the content, blind to file names and to the order of parts and keys."""
        content: list[object] = [solver, self.inputs, self.params, self.read]
        # A request with neither has the fingerprint that earlier releases gave it.
        content += [self.recipe, self.labels] if self.recipe or self.labels else []
        text = json.dumps(content, sort_keys=True, default=_digest)
        return hashlib.sha256(text.encode()).hexdigest()


def base_name(sent: str | None) -> str | None:
    """A file's name without its folders, as printable text. Clients' stand-ins count as none."""
    name = "".join(filter(str.isprintable, re.split(r"[/\\]", sent or "")[-1])).strip()
    return None if name in ("", ".", "..", "upload", "blob") else name[-_LONGEST_NAME:]


def _digest(source: Upload | Array | FormatError) -> object:
    if isinstance(source, Upload):
        return source.digests
    if isinstance(source, np.ndarray):
        return [
            source.shape,
            source.dtype.str,
            hashlib.sha256(np.ascontiguousarray(source).data).hexdigest(),
        ]
    return str(source)
