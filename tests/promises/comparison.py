"""Finds what a release offered and the current code does not. Additions are not reported."""

from tests.promises.schemas import LOWER_BOUNDS, UPPER_BOUNDS

_RESTRICTIONS = (*LOWER_BOUNDS, *UPPER_BOUNDS, "enum", "pattern")
# The keys of these are chosen by the code that is described, so none of them is special.
_LISTINGS = ("arguments", "members", "inputs", "outputs")
# The defaults of these settings are upper bounds on what may be sent, so they may grow.
_SIZES, _LIMIT = ("max_upload_bytes", "max_decoded_bytes"), "maximum"


def broken_promises(released, current, path=()):
    """One line for each removal, change or new restriction between two trees from `surface.py`."""
    broken, is_listing = [], bool(path) and path[-1] in _LISTINGS
    for key in {**released, **current}:
        old, new, where = released.get(key), current.get(key), " > ".join((*path, key))
        rule = None if is_listing else key
        if key not in current:
            if rule not in _RESTRICTIONS and not _is_the_same_on_the_wire(path, key, current):
                broken.append(f"{where} is gone")
        elif key not in released:
            if rule in _RESTRICTIONS:
                broken.append(f"{where} is a new restriction: {new!r}")
        elif rule == "required":
            broken += [f"{where} now includes {name!r}" for name in new if name not in old]
        elif rule != "default" and isinstance(old, dict):
            broken += broken_promises(old, new, (*path, key))
        # The catalog's list of formats is a default only in form, and may grow as any list may.
        elif (rule != "default" or path[-1] == "formats") and isinstance(old, list):
            broken += [f"{where} has lost {item!r}" for item in old if item not in new]
        elif not _allows_as_much(
            _LIMIT if rule == "default" and path[-1] in _SIZES else rule, old, new
        ):
            broken.append(f"{where} was {old!r}, and is now {new!r}")
    return broken


def _is_the_same_on_the_wire(path, kind, current):
    """A header is text even if it may be repeated, and a download that had no type is bytes."""
    is_header = kind == "array" and path[-1].endswith(" in header")
    is_download = kind == "any" and path[-3:-1] == ("responses", "200")
    return (is_header or is_download) and "string" in current


def _allows_as_much(rule, old, new):
    if rule in LOWER_BOUNDS:
        return new <= old
    return new >= old if rule in UPPER_BOUNDS else new == old


def changed_values(released, current, path=()):
    """One line for each value of a served document that differs. It may have gained members."""
    if isinstance(released, dict) and isinstance(current, dict):
        return [
            line
            for key, value in released.items()
            for line in changed_values(value, current.get(key, "<absent>"), (*path, key))
        ]
    return [] if current == released else [f"{' > '.join(path)}: {released!r} is now {current!r}"]
