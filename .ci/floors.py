"""Prints pip constraints that hold each runtime dependency at the lowest version it may have."""

import re
import tomllib
from pathlib import Path

_DEVELOPMENT_EXTRAS = {"test", "lint", "bench", "fuzz"}
_REQUIREMENT = re.compile(r"(?P<name>[\w.-]+)(\[.*\])?(?P<versions>[^;]*)(?P<marker>;.*)?")


def lowest(requirement: str) -> str:
    """The constraint for one requirement, such as "redis==6.2" for "redis[hiredis]>=6.2"."""
    parts = _REQUIREMENT.fullmatch(requirement)
    floor = parts and re.search(r"[>=]=\s*([\w.]+)", parts["versions"])
    if not parts or not floor:
        raise SystemExit(f"{requirement!r} in pyproject.toml has no lowest version. Give it one.")
    return f"{parts['name']}=={floor[1]}{parts['marker'] or ''}"


def main() -> None:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    requirements = list(project["dependencies"])
    for extra, members in project["optional-dependencies"].items():
        if extra not in _DEVELOPMENT_EXTRAS:
            requirements += [name for name in members if not name.startswith(project["name"])]
    print("\n".join(map(lowest, requirements)))


if __name__ == "__main__":
    main()
