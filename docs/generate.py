"""Writes the pages that follow from the code's declarations. Run it with `make docs`."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from pydantic import ByteSize

from app.documents.schemas import describe_default, describe_type
from solvers.declaration import Method
from worker.catalog import CATALOG, TASKS
from worker.settings import Settings

_NOTE = "<!-- Written by `make docs`. Change the declarations in the code, not this page. -->"


def pages() -> dict[Path, str]:
    """The text that each generated page should have."""
    folder = Path(__file__).parent
    return {folder / "parameters.md": _parameters(), folder / "settings.md": _settings()}


def _parameters() -> str:
    opening = (
        "# Inputs, parameters and outputs\n\nThe names are the same over HTTP and in Python. A "
        "parameter with no default is chosen from the data,\nor else not used."
    )
    entries = [*TASKS.values(), *CATALOG.values()]
    return "\n\n".join([_NOTE, opening, *map(_method, entries)]) + "\n"


def _method(method: Method) -> str:
    schema = method.parameters.model_json_schema()
    inputs = [
        (f"`{name}`", "yes" * (name in method.required_inputs), declared.description)
        for name, declared in method.inputs.items()
    ]
    params = [
        (f"`{name}`", describe_type(field, schema), describe_default(field), field["description"])
        for name, field in schema["properties"].items()
    ]
    outputs = [(f"`{name}`", output.description) for name, output in method.outputs.items()]
    tables = [
        _table(("Input", "Required", "Meaning"), inputs),
        _table(("Parameter", "Type", "Default", "Meaning"), params),
        _table(("Output", "Meaning"), outputs),
    ]
    return "\n\n".join([f"## {method.name}", method.summary, *tables])


def _settings() -> str:
    def show(default: object) -> str:
        if isinstance(default, ByteSize):
            return f"`{default.human_readable()}`"
        return "" if default in (None, "") else f"`{str(default).lower()}`"

    rows = [
        (f"`RECON_{name.upper()}`", show(field.default), field.description or "")
        for name, field in Settings.model_fields.items()
    ]
    opening = (
        "# Settings\n\nThe service reads these from its environment. A command-line option "
        "overrides its variable. Sizes\nmay have a unit, as in `8GiB`."
    )
    return "\n\n".join([_NOTE, opening, _table(("Variable", "Default", "Meaning"), rows)]) + "\n"


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join(f"| {' | '.join(c.replace('|', '&#124;') for c in line)} |" for line in lines)


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text)
