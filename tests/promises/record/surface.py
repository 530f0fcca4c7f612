"""Records a release's public surface, after finding its exported and documented names."""

import importlib
import inspect
import re

from tests.promises.surface import describe_surface

# Every function and class that these modules define is public.
_MODULES = (
    "recon.client.errors",
    "recon.client.job",
    "solvers.progress",
    "solvers.scenes",
)
# The docs mention these in prose, or they are needed to call something that the docs mention.
_MENTIONED = (
    "app.client:header_beside",
    "app.formats.format:Reader",
    "app.formats.format:Writer",
    "app.stack.local:local_service",
    "benchmarks.measure:Table",
    "solvers.declaration:Input",
    "solvers.errors:InputError",
    "solvers.imaging.arguments:DeconvolutionArguments",
    "solvers.imaging.forward:ForwardArguments",
    "solvers.imaging.noise:NoiseArguments",
    "solvers.imaging.observation:Observation",
    "solvers.imaging.report:ChannelRun",
    "solvers.imaging.report:solve_channels",
    "solvers.parallel:set_thread_count",
    "worker.blobs:Blobs",
    "worker.blobs:open_blobs",
    "worker.catalog:CATALOG",
    "worker.job:FORMAT_VERSION",
)
_PACKAGES = ("app", "recon", "solvers", "worker")


def record(checkout, folder):
    names = {*_MENTIONED, *_defined(), *_exported(checkout), *_imported_by_docs(checkout)}
    surface = describe_surface(sorted(names))
    assert surface["python"].keys() == names, names - surface["python"].keys()
    return surface


def _defined():
    for module in _MODULES:
        for name, value in vars(importlib.import_module(module)).items():
            is_code = inspect.isfunction(value) or inspect.isclass(value)
            if is_code and value.__module__ == module and not name.startswith("_"):
                yield f"{module}:{name}"


def _exported(checkout):
    for path in (path for package in _PACKAGES for path in (checkout / package).rglob("*.py")):
        if re.search(r"^__all__ =", path.read_text(), re.M):
            module = ".".join(path.relative_to(checkout).with_suffix("").parts)
            module = module.removesuffix(".__init__")
            yield from (f"{module}:{name}" for name in importlib.import_module(module).__all__)


def _imported_by_docs(checkout):
    statement = rf"^from ((?:{'|'.join(_PACKAGES)})\b\S*) import (.*)"
    for page in (checkout / "README.md", *(checkout / "docs").rglob("*.md")):
        for module, names in re.findall(statement, page.read_text(), re.M):
            for name in names.split(", "):
                is_module = (checkout / module.replace(".", "/") / f"{name}.py").exists()
                yield f"{module}.{name}" if is_module else f"{module}:{name}"
