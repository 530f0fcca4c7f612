"""Loads `solvers` so that each threshold and cap reports its outcome, and can be overruled.

A threshold is a comparison with a tuned number, and a cap is the `min` or `max` of one.
"""

import ast
import builtins
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any

import numpy as np

SOLVERS = Path(__file__).parents[2] / "solvers"
outcomes: defaultdict[str, set[bool]] = defaultdict(set)
"""What each rule has given so far. That of a cap is whether it took effect."""
overruled: dict[str, bool] = {}


def is_tuned(node: ast.AST) -> bool:
    """Whether this is a fraction that is no half, no whole number and no guard against rounding."""
    value = getattr(node, "value", None)
    return isinstance(value, float) and 1e-5 < value < 1e5 and value not in (0.5, 1, 2)


def named_numbers(tree: ast.Module) -> Iterator[tuple[set[str], int]]:
    """For each assignment of numbers at the top of a module: its names, and how many it has."""
    for statement in tree.body:
        if isinstance(statement, ast.Assign):
            targets = ast.walk(statement.targets[0])
            names = {n.id for n in targets if isinstance(n, ast.Name) and n.id.isupper()}
            values = (getattr(node, "value", None) for node in ast.walk(statement.value))
            if names and (count := sum(type(value) in (int, float) for value in values)):
                yield names, count


def count_numbers(folder: Path = SOLVERS) -> tuple[int, int]:
    """The numbers that have a name, which include sizes of blocks, and those inside functions."""
    trees = [ast.parse(p.read_text()) for p in folder.rglob("*.py") if p.name != "scenes.py"]
    functions = (n for tree in trees for n in ast.walk(tree) if isinstance(n, ast.FunctionDef))
    inline = {node for function in functions for node in ast.walk(function) if is_tuned(node)}
    return sum(count for tree in trees for _, count in named_numbers(tree)), len(inline)


def is_cap(rule: str) -> bool:
    return isinstance(ast.parse(rule.partition(": ")[2], mode="eval").body, ast.Call)


def install() -> None:
    """Call this before `solvers` is imported."""
    vars(builtins).update(_threshold=_threshold, _cap=_cap)
    sys.meta_path.insert(0, _Finder)


def _threshold(rule: str, value: Any) -> Any:
    if rule in overruled:
        return value | True if overruled[rule] else value & False
    outcomes[rule].update([True] * bool(np.any(value)) + [False] * (not np.all(value)))
    return value


def _cap(rule: str, pick: Any, value: Any, limit: Any) -> Any:
    if rule in overruled:
        return limit if overruled[rule] else value
    outcomes[rule].add(bool(pick(value, limit) != value))
    return pick(value, limit)


class _Watcher(ast.NodeTransformer):
    def __init__(self, file: str, tree: ast.Module) -> None:
        self._file, self._names = file, {n for names, _ in named_numbers(tree) for n in names}

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        is_compiled = {"kernel", "inlined"} & set(map(ast.unparse, node.decorator_list))
        return node if is_compiled else self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        name, is_rule = self._name(node), self._is_rule(node)
        self.generic_visit(node)
        return ast.Call(ast.Name("_threshold", ast.Load()), [name, node], []) if is_rule else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name, limits = self._name(node), list(map(self._is_rule, node.args))
        self.generic_visit(node)
        is_plain = not node.keywords and not any(isinstance(a, ast.Starred) for a in node.args)
        if ast.unparse(node.func) in ("min", "max") and is_plain and sorted(limits) == [0, 1]:
            pair = node.args[:: 1 if limits[1] else -1]
            return ast.Call(ast.Name("_cap", ast.Load()), [name, node.func, *pair], [])
        return node

    def _name(self, node: ast.expr) -> ast.Constant:
        return ast.Constant(f"{self._file}: {ast.unparse(node)}")

    def _is_rule(self, node: ast.AST) -> bool:
        return any(is_tuned(n) or getattr(n, "id", None) in self._names for n in ast.walk(node))


class _Loader(SourceFileLoader):
    def get_code(self, fullname: str) -> Any:
        tree = ast.parse(Path(self.path).read_text())
        watched = _Watcher(fullname.removeprefix("solvers."), tree).visit(tree)
        return compile(ast.fix_missing_locations(watched), self.path, "exec")


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, _: Any = None, /) -> ModuleSpec | None:
        layers = (
            "solvers.estimation.",
            "solvers.selection.",
            "solvers.imaging.",
            "solvers.methods.",
        )
        if name.startswith(layers) and (spec := PathFinder.find_spec(name, path)):
            spec.loader = _Loader(name, str(spec.origin))
            return spec
        return None
