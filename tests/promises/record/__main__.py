"""Records what a release promises: `python -m tests.promises.record CHECKOUT`.

CHECKOUT is a checkout of the release. The record goes to `tests/promises/releases/COMMIT`, where
the tests find it. A record is never rewritten, so that folder must not exist yet.
"""

import argparse
import importlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASES = Path(__file__).parents[1] / "releases"


def main():
    parser = argparse.ArgumentParser("python -m tests.promises.record", description=__doc__)
    parser.add_argument("checkout", type=Path)
    checkout = parser.parse_args().checkout.resolve()
    # The first two releases have the same version number.
    commit = subprocess.check_output(["git", "-C", checkout, "rev-parse", "HEAD"], text=True)[:7]
    if (RELEASES / commit).exists():
        parser.error(f"Release {commit} is already recorded.")

    # The release has a recorder too, which must not stand in for this one.
    for package in ("tests", "tests.promises", __package__):
        sys.modules[package].__path__ = list(sys.modules[package].__path__)
    # The release's packages must come first, both here and in the processes of its service.
    sys.path.insert(0, str(checkout))
    os.environ["PYTHONPATH"] = str(checkout)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / commit
        folder.mkdir()
        for part in ("surface", "results", "jobs"):
            document = importlib.import_module(f"{__package__}.{part}").record(checkout, folder)
            (folder / f"{part}.json").write_text(_lines(document) + "\n")
        shutil.copytree(folder, RELEASES / commit)


def _lines(tree, depth=0):
    """JSON with one line for each entry of the fourth level, which keeps it short but legible."""
    if depth == 4 or not isinstance(tree, dict) or not tree:
        return json.dumps(tree)
    indent = " " * depth
    entries = (f"{indent} {json.dumps(k)}: {_lines(v, depth + 1)}" for k, v in tree.items())
    return "{\n" + ",\n".join(entries) + f"\n{indent}}}"


main()
