"""Finds the rules in `solvers` that the trials would not miss. Import it before `solvers`."""

from benchmarks.rules import watching

watching.install()
