"""Describes the public surface of the importable code, as a tree of plain data.

Descriptions and annotations are left out, because a release may change them. The keys that
`comparison.py` treats specially are `required`, `always`, `enum` and the bounds of a schema.
"""

import contextlib
import dataclasses
import inspect
import pkgutil
import re
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, get_args, get_origin

import httpx
import typer.main

import app
from app.cli import cli
from app.cli.options import solver_parser, task_parser
from app.stack.cluster import Cluster
from tests.promises.schemas import describe_schema
from worker.settings import Settings


def describe_surface(names):
    """The Python objects called `names`, and all that the service and the command offer."""
    with _api() as api:
        catalog, tasks = api.get("/v1/solvers").json(), api.get("/v1/tasks").json()["tasks"]
        pages = ("/", "/docs", "/openapi.json")
        return {
            "python": describe_names(names),
            "routes": _routes(api.get("/openapi.json").json()),
            "pages": {path: api.get(path).status_code for path in pages},
            "solvers": {entry["name"]: _solver(entry) for entry in catalog["solvers"]},
            "tasks": {entry["name"]: _solver(entry) for entry in tasks},
            "metrics": dict(re.findall(r"^# TYPE (\S+) (\S+)", api.get("/metrics").text, re.M)),
            "commands": _commands(catalog["solvers"], tasks),
            "settings": _settings(),
        }


def describe_names(names):
    """Each name that can be imported. One that cannot is left out, and so counts as removed."""
    described = {}
    for name in names:
        with contextlib.suppress(ImportError, AttributeError):
            described[name] = describe_object(pkgutil.resolve_name(name))
    return described


def describe_object(value):
    if inspect.isclass(value):
        return _class(value)
    if inspect.isroutine(value):
        return _signature(value)
    if isinstance(value, Mapping):
        return {"keys": sorted(value)}
    return {}


def _signature(function):
    arguments, required = {}, []
    for position, (name, given) in enumerate(inspect.signature(function).parameters.items()):
        if given.kind in (given.VAR_POSITIONAL, given.VAR_KEYWORD):
            arguments["*" if given.kind is given.VAR_POSITIONAL else "**"] = {}
            continue
        facts = arguments[name] = {}
        if given.kind is not given.KEYWORD_ONLY:
            facts["position"] = position
        if given.kind is not given.POSITIONAL_ONLY:
            facts["keyword"] = True
        if given.default is given.empty:
            required.append(name)
        else:
            # A function's address differs from one process to the next.
            facts["default"] = re.sub(" at 0x[0-9a-f]+", "", repr(given.default))
    return {"arguments": arguments, "required": required}


def _class(kind):
    """A field and a property are both described as `{}`, so one may replace the other."""
    members = {
        name: _signature(member) if inspect.isfunction(member) else {}
        for name, member in inspect.getmembers(kind)
        if name in ("__enter__", "__exit__")
        or not (name.startswith("_") or hasattr(Exception, name) or hasattr(tuple, name))
    }
    if dataclasses.is_dataclass(kind):
        members |= {field.name: {} for field in dataclasses.fields(kind)}
    described = {"members": members}
    if issubclass(kind, Exception):
        described["caught as"] = sorted(base.__name__ for base in kind.__mro__)
    return described | _signature(kind)


@contextlib.contextmanager
def _api():
    """A real API with no worker, so that no kernel has to be compiled."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.closing(Cluster(Path(folder))) as cluster,
        httpx.Client(base_url=cluster.url(), trust_env=False, timeout=60) as api,
    ):
        cluster.start("redis", "api")
        while all(process.poll() is None for process in cluster.processes.values()):
            with contextlib.suppress(httpx.TransportError):
                if api.get("/metrics").is_success:
                    break
            time.sleep(0.05)
        else:
            raise RuntimeError((Path(folder) / "api.log").read_text())
        yield api


def _routes(document):
    def contents(message, **options):
        return {
            media: describe_schema(body.get("schema", {}), document, **options)
            for media, body in message.get("content", {}).items()
        }

    routes = {}
    for path, operations in document["paths"].items():
        for verb, operation in operations.items():
            parameters = {f"{p['name']} in {p['in']}": p for p in operation.get("parameters", [])}
            routes[f"{verb.upper()} {path}"] = {
                "operation": operation["operationId"],
                "parameters": {
                    name: describe_schema(p["schema"], document) for name, p in parameters.items()
                },
                "required": [name for name, p in parameters.items() if p.get("required")],
                "body": contents(operation.get("requestBody", {})),
                "responses": {
                    status: contents(response, is_response=True)
                    for status, response in operation["responses"].items()
                },
            }
    return routes


def _solver(entry):
    inputs = entry["inputs"]
    return {
        "inputs": {n: {k: i[k] for k in ("kind", "repeatable")} for n, i in inputs.items()},
        "required": [name for name, declared in inputs.items() if declared["required"]],
        "outputs": {name: output["kind"] for name, output in entry["outputs"].items()},
        "params": describe_schema(entry["params"], entry["params"]),
        "tasks": sorted(task["name"] for task in entry["tasks"]),
    }


def _commands(entries, tasks):
    root = typer.main.get_command(cli)
    commands = {f"recon {name}": _typer_command(found) for name, found in root.commands.items()}
    commands["recon"] = _typer_command(root)
    for entry in entries:
        commands[f"recon run {entry['name']}"] = _argparse_command(solver_parser(entry))
    for entry in tasks:
        commands[f"recon {entry['name']} FILE"] = _argparse_command(task_parser(entry))
    makefile = (Path(app.__file__).parents[1] / "Makefile").read_text()
    return commands | {"make": " ".join(re.findall(r"^\.PHONY:(.*)", makefile, re.M)).split()}


def _typer_command(command):
    flags, required = {}, []
    positional = [given for given in command.params if given.param_type_name == "argument"]
    for given in command.params:
        names = [f"argument {positional.index(given)}"] if given in positional else given.opts
        facts = {"takes a value": not getattr(given, "is_flag", False)}
        if given.required:
            required += names
        else:
            facts["default"] = str(given.default)
        if get_origin(annotation := given.type_descriptor.annotation) is Literal:
            facts["enum"] = sorted(get_args(annotation))
        flags |= dict.fromkeys(names, facts)
    return {"flags": flags, "required": required}


def _argparse_command(parser):
    flags, required = {}, []
    for action in parser._actions:
        facts = {"takes a value": action.nargs != 0}
        if action.nargs in ("+", "*"):
            facts["takes several"] = True
        if action.required:
            required += action.option_strings or [action.dest]
        else:
            facts["default"] = str(action.default)
        flags |= dict.fromkeys(action.option_strings, facts)
    return {"flags": flags, "required": required}


def _settings():
    schema = Settings.model_json_schema()
    return {"prefix": Settings.model_config["env_prefix"], **describe_schema(schema, schema)}
