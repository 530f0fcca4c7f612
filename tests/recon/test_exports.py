"""What `import recon` offers, and what it loads."""

import ast
import inspect
import subprocess
import sys
import tomllib

import pytest

import app.client
import recon
import solvers
from app.stack.serve import RECON


def packages_loaded_by(code):
    code += "; import sys; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    return {module.partition(".")[0] for module in modules} - sys.stdlib_module_names


def test_it_exports_the_very_objects_of_the_client_and_the_solvers():
    sources = (solvers, recon.client, app.client)
    assert set(recon.__all__) == {name for source in sources for name in source.__all__}
    for source in sources:
        assert all(getattr(recon, name) is getattr(source, name) for name in source.__all__)


def test_type_checkers_and_completion_see_every_name():
    nodes = ast.walk(ast.parse(inspect.getsource(recon)))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    assert {alias.name for node in imports for alias in node.names} >= set(recon.__all__)
    assert [name for name in dir(recon) if not name.startswith("_")] == sorted(recon.__all__)


def test_a_misspelt_name_is_an_ordinary_error():
    with pytest.raises(AttributeError, match="no attribute 'mmmg'"):
        recon.mmmg  # noqa: B018


def test_importing_it_loads_no_other_package():
    assert packages_loaded_by("import recon; dir(recon)") - packages_loaded_by("pass") == {"recon"}


def test_the_client_loads_only_httpx_and_numpy():
    needed = packages_loaded_by("import httpx, numpy.typing; httpx.Client()")
    loaded = packages_loaded_by("import recon; recon.Client(); recon.ReconError; recon.__version__")
    assert loaded - needed == {"recon"}
    assert not loaded & {"numba", "scipy", "solvers", "app", "worker"}


def test_the_package_and_the_command_state_the_version(pytestconfig):
    project = tomllib.loads((pytestconfig.rootpath / "pyproject.toml").read_text())["project"]
    assert recon.__version__ == project["version"]
    printed = subprocess.check_output([*RECON, "--version"], text=True)
    assert printed == f"recon {project['version']}\n"


@pytest.mark.parametrize("kind", [recon.Client, recon.Job])
def test_the_help_of_each_method_has_its_arguments(kind):
    for name, member in vars(kind).items():
        if not name.startswith("_"):
            assert member.__doc__, name
            arguments = inspect.signature(member).parameters if callable(member) else ()
            assert all(f"{a}: " in member.__doc__ for a in arguments if a != "self"), name
