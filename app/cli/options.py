"""The options of `recon run`, and its help, from a solver's entry in the catalog."""

import argparse
import json
import shutil
import textwrap
from collections.abc import Mapping
from typing import Any

from app.documents.schemas import describe_default, describe_type

EXIT_CODES = (
    "Exit codes: 0 done, 1 a job failed, 2 refused, 3 no service or no access, 130 interrupted."
)


def common_parser() -> argparse.ArgumentParser:
    """The options that do not depend on the solver."""
    parser = argparse.ArgumentParser("recon run", add_help=False, allow_abbrev=False)
    group = parser.add_argument_group("where to run")
    group.add_argument("--url", help="the service (RECON_URL, or http://127.0.0.1:8000)")
    group.add_argument("--api-key", metavar="KEY", help="its key (RECON_API_KEY)")
    group.add_argument("--local", action="store_true", help="run here, with no service")
    group.add_argument("--json", action="store_true", help="print each job as one line of JSON")
    return parser


def solver_parser(entry: Mapping[str, Any]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        f"recon run {entry['name']}",
        usage="%(prog)s --data FILE [--INPUT FILE ...] [-p NAME=VALUE ...] [-o OUT]",
        description=entry["summary"],
        epilog=f"optional parameters, for -p:\n{_parameters(entry['params'])}\n\n{EXIT_CODES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        parents=[common_parser()],
        allow_abbrev=False,
    )
    inputs = parser.add_argument_group("inputs, each a file or job:ID/NAME")
    for name, declared in entry["inputs"].items():
        batch = " A folder, a pattern or several files run as a batch." * (name == "data")
        many: dict[str, Any] = (
            {"nargs": "+", "action": "extend"} if batch or declared["repeatable"] else {}
        )
        flags = dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"])
        help_text = declared["description"].replace("%", "%%") + batch
        inputs.add_argument(
            *flags, dest=name, metavar="FILE", required=declared["required"], help=help_text, **many
        )
    inputs.add_argument(
        "--data-header",
        "--data_header",
        metavar="FILE",
        help="An ENVI header that does not lie beside its file.",
    )
    parser.add_argument(
        "-p",
        "--param",
        metavar="NAME=VALUE",
        type=_assignment,
        action="append",
        default=[],
        help="a parameter; the value is JSON, or else text",
    )
    parser.add_argument(
        "--read",
        metavar="JSON",
        type=_object,
        default={},
        help='what files cannot say, as in \'{"data": {"axes": "CYX"}}\'',
    )
    parser.add_argument(
        "-o", "--output", metavar="OUT", help="the result's file, or a batch's folder"
    )
    parser.add_argument(
        "--format",
        metavar="EXT",
        help="the format of results that -o does not name; by default the input's",
    )
    others = ", ".join(name for name in entry["outputs"] if name != "result")
    parser.add_argument(
        "--save",
        metavar="NAME=FILE",
        type=_pair,
        action="append",
        default=[],
        help=f"another output: {others}",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="in a batch, also redo finished files"
    )
    return parser


def _parameters(schema: Mapping[str, Any]) -> str:
    width, lines = min(shutil.get_terminal_size().columns, 100) - 2, []
    for name, field in schema["properties"].items():
        default = describe_default(field)
        facts = describe_type(field, schema) + f"; default {default}" * bool(default)
        text = f"{name} ({facts}): {field['description']}"
        lines += textwrap.wrap(
            text.replace("`", ""), width, initial_indent="  ", subsequent_indent=" " * 6
        )
    return "\n".join(lines)


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} needs the form NAME=VALUE")
    return name.strip(), value


def _assignment(text: str) -> tuple[str, Any]:
    name, value = _pair(text)
    try:
        return name, json.loads(value)
    except ValueError:
        return name, value


def _object(text: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text).items())
    except (ValueError, AttributeError):
        raise argparse.ArgumentTypeError("it must be a JSON object") from None
