"""Labels: the few texts by which a caller finds their jobs again."""

from collections.abc import Mapping
from typing import Any

from app.documents.problems import Problem

MOST_LABELS, LONGEST_KEY, LONGEST_VALUE = 32, 64, 256
LABEL = "Only the jobs with this label, as `KEY:VALUE`. If it is repeated, a job must have all."


def checked_labels(labels: Mapping[str, Any]) -> dict[str, str]:
    if len(labels) > MOST_LABELS:
        raise Problem(
            "invalid_labels", f"A job may have {MOST_LABELS} labels, and not {len(labels)}."
        )
    for key, value in labels.items():
        if not (0 < len(key) <= LONGEST_KEY and key.isprintable()) or ":" in key:
            rule = f"1 to {LONGEST_KEY} printable characters, without a colon"
            raise Problem("invalid_labels", f"The key of the label {key!r:.80} must be {rule}.")
        if not (isinstance(value, str) and len(value) <= LONGEST_VALUE and value.isprintable()):
            rule = f"text in quotes, of up to {LONGEST_VALUE} printable characters"
            raise Problem("invalid_labels", f"The value of the label {key!r} must be {rule}.")
    return dict(labels)


def parsed_label(text: str) -> tuple[str, str]:
    """The key and the value of `?label=KEY:VALUE`. The value may have colons of its own."""
    key, colon, value = text.partition(":")
    if not (key and colon):
        raise Problem("invalid_request", f"The label {text!r:.80} must have the form KEY:VALUE.")
    return key, value
