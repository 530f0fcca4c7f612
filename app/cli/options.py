"""The options of a task or of `recon run`, and their help, from its entry in the catalog."""

import argparse
import json
import re
import shutil
import textwrap
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from app.documents.schemas import describe_default, describe_type

EXIT_CODES = (
    "Exit codes: 0 done, 1 a job failed, 2 refused, 3 no service or no access, 130 interrupted."
)


def common_parser() -> argparse.ArgumentParser:
    """The options that do not depend on the solver."""
    parser = argparse.ArgumentParser("recon run", add_help=False, allow_abbrev=False)
    group = parser.add_argument_group("where to run")
    group.add_argument("--url", help="the service (RECON_URL). With none, a task runs here")
    group.add_argument("--api-key", metavar="KEY", help="its key (RECON_API_KEY)")
    group.add_argument("--local", action="store_true", help="run here, with no service")
    group.add_argument(
        "--tile", type=int, metavar="N", help="solve it in tiles of about N samples a side"
    )
    group.add_argument("--json", action="store_true", help="print each job as one line of JSON")
    return parser


def solver_parser(entry: Mapping[str, Any]) -> argparse.ArgumentParser:
    usage = "%(prog)s --data FILE [--INPUT FILE ...] [-p NAME=VALUE ...] [-o OUT]"
    parser = _parser(entry, f"recon run {entry['name']}", usage)
    inputs = parser.add_argument_group("inputs, each a file or job:ID/NAME")
    for name, declared in entry["inputs"].items():
        _add_input(inputs, name, declared)
    parser.add_argument(
        "--overwrite", action="store_true", help="in a batch, also redo finished files"
    )
    return parser


def task_parser(entry: Mapping[str, Any]) -> argparse.ArgumentParser:
    usage = "%(prog)s FILE... [-o OUT] [--strength X] [--effort E] [more options]"
    parser = _parser(entry, f"recon {entry['name']}", usage)
    inputs = parser.add_argument_group("inputs")
    inputs.add_argument("data", metavar="FILE", nargs="+", help="files, folders or patterns")
    for name, declared in entry["inputs"].items():
        if name != "data":
            _add_input(inputs, name, declared)
    parser.add_argument("--overwrite", action="store_true", help="replace a result that exists")
    return parser


def read_options(options: argparse.Namespace) -> dict[str, Any]:
    """The part `read`, from `--read` and the options that stand for its members."""
    read = dict(options.read)
    for name, member, value in options.reading:
        read[name] = {**own, member: value} if isinstance(own := read.get(name, {}), dict) else own
    return read


def _parser(entry: Mapping[str, Any], program: str, usage: str) -> argparse.ArgumentParser:
    parameters = _parameters(entry["params"])
    heading = "optional parameters, as --NAME VALUE or -p NAME=VALUE"
    parser = argparse.ArgumentParser(
        program,
        usage=usage,
        description=entry["summary"],
        epilog=f"{heading}:\n{parameters}\n\n{EXIT_CODES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        parents=[common_parser()],
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("-o", "--output", metavar="OUT", help="the result's file, or a folder")
    add("--format", metavar="EXT", help="the format of results that -o does not name")
    others = ", ".join(name for name in entry["outputs"] if name != "result")
    add(
        "--save",
        metavar="NAME=FILE",
        type=_pair,
        action="append",
        default=[],
        help=f"another output: {others}",
    )
    add(
        "-p",
        "--param",
        metavar="NAME=VALUE",
        type=_assignment,
        action="append",
        default=[],
        help="a parameter; the value is JSON, or else text",
    )
    add(
        "--recipe",
        metavar="FILE",
        help="treat the data as a saved recipe or job:ID says; auto learns one from a batch",
    )
    add("--save-recipe", metavar="FILE", help="save the recipe that was learnt, or the first job's")
    add(
        "--label",
        metavar="KEY=VALUE",
        type=_pair,
        action="append",
        default=[],
        help="a label for each job, by which the service finds it again",
    )
    for name in entry["params"]["properties"]:
        add(
            *_flags(name),
            dest="param",
            type=partial(_named, name),
            action="append",
            help=argparse.SUPPRESS,
        )

    group = parser.add_argument_group("what a file does not say")

    def reading(
        flag: str, name: str, member: str, parse: Callable[[str], Any], **more: Any
    ) -> None:
        def entry(text: str) -> tuple[str, str, Any]:
            return name, member, parse(text)

        group.add_argument(flag, dest="reading", type=entry, action="append", default=[], **more)

    reading(
        "--key",
        "data",
        "key",
        _key,
        metavar="NAME",
        help="which of its arrays to read; for another input, as in --psf-key",
    )
    for name in entry["inputs"]:
        reading(f"--{name.replace('_', '-')}-key", name, "key", _key, help=argparse.SUPPRESS)
    reading("--axes", "data", "axes", str, metavar="LETTERS", help="its axes, such as ZYX or TCYX")
    reading("--voxel-size", "data", "voxel_size", _voxel, metavar="X,Y[,Z]", help="its voxel size")
    reading(
        "--stack",
        "data",
        "stack",
        str.upper,
        metavar="AXIS",
        help="read a folder of planes as one stack along Z, T or C",
    )
    reading("--unit", "data", "unit", str, metavar="UNIT", help="the unit of that; um by default")
    group.add_argument(
        "--data-header",
        "--data_header",
        metavar="FILE",
        help="an ENVI header that does not lie beside it",
    )
    group.add_argument(
        "--read",
        metavar="JSON",
        type=_object,
        default={},
        help='any read option, as in \'{"data": {"nodata": -9999}}\'',
    )
    return parser


def _add_input(group: Any, name: str, declared: Mapping[str, Any]) -> None:
    batch = " A folder, a pattern or several files run as a batch." * (name == "data")
    many = (
        {"nargs": "+", "action": "extend"}
        if batch or declared["repeatable"]
        else {"action": "append"}
    )
    batch += " Give it once, or once for each channel." * (name == "psf")
    text = declared["description"].replace("%", "%%") + batch
    group.add_argument(
        *_flags(name), dest=name, metavar="FILE", required=declared["required"], help=text, **many
    )


def _flags(name: str) -> list[str]:
    return list(dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"]))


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
    return _named(*_pair(text))


def _named(name: str, value: str) -> tuple[str, Any]:
    try:
        return name, json.loads(value)
    except ValueError:
        return name, value


def _key(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _voxel(text: str) -> dict[str, float]:
    try:
        steps = [float(step) for step in re.split(r"[,x ]+", text.strip())]
        return dict(zip("XYZ"[: len(steps)], steps, strict=True))
    except ValueError:
        message = "give the steps along X, Y and perhaps Z, as in 0.13,0.13,0.3"
        raise argparse.ArgumentTypeError(message) from None


def _object(text: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text).items())
    except (ValueError, AttributeError):
        raise argparse.ArgumentTypeError("it must be a JSON object") from None
