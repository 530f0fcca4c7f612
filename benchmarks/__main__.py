"""Runs the benchmarks: `python -m benchmarks [SUITE[.TABLE] ...] [--data FOLDER] [--write]`."""

import argparse
import importlib
import pkgutil
import re
import sys
from pathlib import Path

import psutil

from benchmarks import suites
from benchmarks.datasets import Datasets, MissingData

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
# In per cent. A virtual machine that waits longer for its cores gives times that are too long.
_MOST_STOLEN = 3


def main() -> None:
    names = [module.name for module in pkgutil.iter_modules(suites.__path__)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("only", nargs="*", default=names, help=f"from: {', '.join(names)}")
    parser.add_argument("--data", type=Path, help="the folder of public data sets")
    parser.add_argument("--write", action="store_true", help=f"update the tables in {PAGE.name}")
    options = parser.parse_args()

    for choice in options.only:
        suite, _, only = choice.partition(".")
        if suite not in names:
            parser.error(f"there is no suite {suite!r}")
        for measure in importlib.import_module(f"{suites.__name__}.{suite}").TABLES:
            if only not in ("", measure.__name__):
                continue
            name = f"{suite}.{measure.__name__}"
            psutil.cpu_times_percent()
            try:
                text = measure(Datasets(options.data)).markdown()
            except MissingData as missing:
                print(f"Left out {name}: it needs {missing} under --data.\n", file=sys.stderr)
                continue
            if (stolen := getattr(psutil.cpu_times_percent(), "steal", 0)) > _MOST_STOLEN:
                print(f"The host withheld {stolen:.0f} % of the time in {name}.", file=sys.stderr)
            print(text, flush=True)
            if options.write:
                _publish(name, text)


def _publish(name: str, text: str) -> None:
    """Replace the table between its markers on the page, or add it at the end."""
    page, section = PAGE.read_text(), f"<!-- {name} -->\n{text}<!-- end -->\n"
    pattern = re.compile(rf"<!-- {re.escape(name)} -->\n.*?<!-- end -->\n", re.DOTALL)
    page, found = pattern.subn(lambda _: section, page)
    PAGE.write_text(page if found else f"{page}\n{section}")


if __name__ == "__main__":
    main()
