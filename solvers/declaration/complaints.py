"""Says in a user's words why a value was turned down, and what to send instead."""

from collections.abc import Mapping, Sequence
from typing import Any

Complaint = Mapping[str, Any]
"""One entry of a pydantic `ValidationError`."""

# By the kind of complaint, or by its first word. The fields are those of its context.
_WANTED = {
    "greater_than": "greater than {gt}",
    "greater_than_equal": "greater than or equal to {ge}",
    "less_than": "less than {lt}",
    "less_than_equal": "less than or equal to {le}",
    "too_short": "a list of at least {min_length} value(s)",
    "too_long": "a list of at most {max_length} value(s)",
    "string_too_short": "text of at least {min_length} character(s)",
    "string_too_long": "text of at most {max_length} characters",
    "string_pattern_mismatch": "text that matches {pattern}",
    "literal_error": "{expected}",
    "enum": "{expected}",
    "union_tag_invalid": "of the type {expected_tags}",
    "union_tag_not_found": "an object that names its {discriminator}",
    "finite_number": "a finite number",
    "byte": "a size, such as 8GiB",
    "float": "a number",
    "int": "a whole number",
    "bool": "true or false",
    "string": "text",
    "path": "a path",
    "json": "valid JSON",
    **dict.fromkeys(["list", "tuple", "sequence", "is"], "a list"),
    **dict.fromkeys(["dict", "model"], "an object with named members"),
}


def explain(complaints: Sequence[Complaint]) -> str:
    """The cause behind all the complaints about one value, as a clause without a full stop.

    A value with several allowed forms gets a complaint for each. The form that it came closest to
    has the telling one. If it is like none of them, they are all named.
    """
    close = [complaint for complaint in complaints if not _is_of_form(complaint)]
    if not close:
        deepest = max(len(complaint["loc"]) for complaint in complaints)
        inner = [complaint for complaint in complaints if len(complaint["loc"]) == deepest]
        forms = dict.fromkeys(map(_wanted, inner))
        return f"{_member(inner[0])}it should be {', or '.join(forms)}"
    match (first := close[0])["type"]:
        case "value_error":
            return str(first["ctx"]["error"])
        case "extra_forbidden":
            return f"it has no member {first['loc'][-1]!r:.80}"
        case "missing":
            return f"it needs a value for {first['loc'][-1]!r}"
    return f"{_member(first)}it should be {_wanted(first)}"


def _is_of_form(complaint: Complaint) -> bool:
    return str(complaint["type"]).endswith(("_type", "_parsing", "_of", "_str", "literal_error"))


def _wanted(complaint: Complaint) -> str:
    kind = complaint["type"]
    wanted = _WANTED.get(kind) or _WANTED.get(kind.partition("_")[0], "of another form")
    context = complaint.get("ctx", {})
    return wanted.format_map(
        {k: f"{v:g}" if isinstance(v, float) else v for k, v in context.items()}
    )


def _member(complaint: Complaint) -> str:
    """Names the member of a tagged object that is meant. Its place follows the tag's."""
    names = [name for name in complaint["loc"][1:] if str(name).isidentifier()]
    names = [name for name in names if name not in ("float", "int", "bool", "str")]
    return f"in {names[1]!r}, " if len(names) > 1 else ""
