"""The tasks and `recon run`: submit, show progress, and save the result."""

import argparse
import collections
import contextlib
import json
import os
import signal
import sys
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from app.cli.batch import Item, check_targets, plan, plan_task
from app.cli.options import EXIT_CODES, common_parser, read_options, solver_parser, task_parser
from app.cli.terminal import complain, errors, printable
from recon.client import Client, JobFailed, ReconError, Refused, Unavailable
from recon.client.uploads import is_reference

# Enough jobs of a batch are under way to keep workers busy while one is uploaded and one is saved.
_IN_FLIGHT = 4
_TALLY = {
    "succeeded": "done",
    "skipped": "done earlier",
    "ignored": "passed over",
    "failed": "failed",
}
_STAGES = {"queued": "waiting for a worker (a new one first compiles its code, once)"}


def run(words: list[str]) -> int:
    """Return the exit code."""
    where, rest = common_parser().parse_known_args(words)
    wants_help = bool({"-h", "--help"} & set(rest))
    if not rest or rest[0].startswith("-"):
        _list_solvers()
        return 0 if wants_help else 2

    def start(client: Any) -> "_Run":
        # Help is at hand even when the service is not.
        entry = (_local() if wants_help else client).solver(rest[0])
        options = solver_parser(entry).parse_args(rest[1:], where)
        return _Run(client, entry, options, *plan(options, rest[0]))

    return _execute(where, start)


def run_task(task: str, words: list[str]) -> int:
    """As `run`. It uses a service only if one is named, and never replaces a file unasked."""
    where, rest = common_parser().parse_known_args(words)
    is_named = where.url or os.getenv("RECON_URL")
    where.local = where.local or not is_named or not rest or bool({"-h", "--help"} & set(rest))

    def start(client: Any) -> "_Run":
        entry = client.solver(task)
        options = task_parser(entry).parse_intermixed_args(rest, where)
        items, is_batch = plan_task(options, task)
        targets = (
            [items[0].target, *(Path(path) for _, path in options.save)] if not is_batch else []
        )
        if not options.overwrite and (taken := [path for path in targets if path.exists()]):
            detail = f"{taken[0]} exists. Add --overwrite to replace it, or give -o another name."
            raise Refused("result_exists", detail)
        return _Run(client, entry, options, items, is_batch)

    return _execute(where, start)


def _execute(where: argparse.Namespace, start: Callable[[Any], "_Run"]) -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with contextlib.closing(
            _local() if where.local else Client(where.url, where.api_key)
        ) as client:
            return start(client).all()
    except (ReconError, OSError) as error:
        return complain(error, as_json=where.json)
    except KeyboardInterrupt:
        return 130


def _local() -> Any:
    from app.cli.local import LocalClient

    return LocalClient()


def _list_solvers() -> None:
    from worker.catalog import CATALOG

    print("usage: recon run SOLVER --data FILE [--psf FILE ...] [-p NAME=VALUE ...] [-o OUT]\n")
    for name, method in CATALOG.items():
        print(f"  {name:<13}{method.summary}")
    print(f"\n`recon run SOLVER --help` lists its inputs and parameters.\n{EXIT_CODES}")


class _Run:
    """One file or a batch, on a service or here."""

    def __init__(
        self,
        client: Any,
        entry: dict[str, Any],
        options: argparse.Namespace,
        items: list[Item],
        is_batch: bool,
    ) -> None:
        self._client, self._solver, self._options = client, entry["name"], options
        names = [name for name in (*entry["inputs"], "data_header") if name != "data"]
        self._shared = {name: getattr(options, name) for name in names if getattr(options, name)}
        self._read = read_options(options)
        self._items, self._is_batch = items, is_batch
        self._tally = collections.Counter[str]()
        self._flying: collections.deque[tuple[Item, Any]] = collections.deque()
        self._worst = 0
        self._check(entry["outputs"])

    def _check(self, outputs: Collection[str]) -> None:
        groups = (value if isinstance(value, list) else [value] for value in self._shared.values())
        files = [name for group in groups for name in group if not is_reference(name)]
        for name in files:
            Path(name).stat()
        for name, _ in self._options.save:
            if name not in outputs:
                detail = f"There is no output {name!r}. Choose from: {', '.join(outputs)}."
                raise Refused("output_not_found", detail)
        extras = [Item(None, Path(path)) for _, path in self._options.save]
        check_targets([*self._items, *extras], files, self._client.formats())

    def all(self) -> int:
        try:
            for item in self._items:
                if self._is_batch and item.target.exists() and not self._options.overwrite:
                    self._tell(item, {"status": "skipped"})
                    continue
                self._attempt(item, self._submit)
                if len(self._flying) >= (1 if self._options.local else _IN_FLIGHT):
                    self._land()
            while self._flying:
                self._land()
        except KeyboardInterrupt:
            for _, job in self._flying:
                with contextlib.suppress(Unavailable):
                    job.cancel()
            errors.print("Canceled.")
            raise
        if self._is_batch:
            counts = [
                f"{self._tally[key]} {words}" for key, words in _TALLY.items() if self._tally[key]
            ]
            summary = f"{len(self._items)} file(s): {', '.join(counts) or 'nothing to do'}."
            print(summary, file=sys.stderr if self._options.json else sys.stdout)
        return self._worst

    def _attempt(self, item: Item, step: Any) -> None:
        """One bad file does not stop a batch."""
        try:
            step(item)
        except (Refused, JobFailed, FileNotFoundError) as error:
            if isinstance(error, Refused) and error.code == "unknown_parameter":
                raise
            if item.is_found and _is_stray(item, error):
                self._tell(item, {"status": "ignored"})
                return
            self._tally["failed"] += 1
            code = complain(
                error, item.source if self._is_batch else None, as_json=self._options.json
            )
            self._worst = 1 if self._is_batch else code

    def _submit(self, item: Item) -> None:
        data = {"data": item.source} if item.source else {}
        job = self._client.submit(
            self._solver,
            params=dict(self._options.param),
            read=self._read,
            tile=self._options.tile,
            **data,
            **self._shared,
        )
        self._flying.append((item, job))
        if not self._options.local:
            # Later jobs refer to this one's copies, which have had their read options applied.
            for name in self._shared.keys() - {"data_header"}:
                stored = [n for n in job.record["inputs"] if n.partition("-")[0] == name]
                references = [job.reference(f"inputs/{n}") for n in stored]
                self._shared[name] = references
            self._read = {name: value for name, value in self._read.items() if name == "data"}

    def _land(self) -> None:
        self._attempt(self._flying[0][0], self._finish)
        self._flying.popleft()

    def _finish(self, item: Item) -> None:
        job = self._flying[0][1]
        columns = (
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
        )
        with Progress(
            *columns, console=errors, transient=True, disable=not errors.is_terminal
        ) as bar:
            task, name = bar.add_task("queued", total=1), printable(item.target.name)
            job.wait(
                on_progress=lambda p: bar.update(
                    task,
                    completed=p["fraction"],
                    description=f"{name}: {_STAGES.get(p['stage'], p['stage'])}",
                )
            )
        job.save(item.target)
        for output, path in self._options.save:
            job.save(path, output)
        self._tell(item, job.record)

    def _tell(self, item: Item, record: dict[str, Any]) -> None:
        self._tally[record["status"]] += 1
        if self._options.json:
            print(
                json.dumps({**record, "source": item.source, "saved": str(item.target)}), flush=True
            )
            return
        if record["status"] == "skipped":
            print(printable(f"{item.target}: skipped, since it exists"))
            return
        if record["status"] == "ignored":
            print(printable(f"{item.source}: passed over, since it holds no data that recon reads"))
            return
        report = record["report"]
        print(
            printable(
                f"{item.target}: {report['iterations']} iterations in {report['seconds']:.2g} s"
            )
        )
        if report.get("reason"):
            print(printable(f"  {report['reason']}"), flush=True)
        elif report["chosen"]:
            print(
                "  chosen: "
                + " ".join(f"{name}={_brief(value)}" for name, value in report["chosen"].items()),
                flush=True,
            )
        for warning in record["warnings"]:
            errors.print(printable(f"  warning: {warning['message']}"), style="yellow")
        is_photograph = Path(item.source or "").suffix.lower() in (".jpg", ".jpeg")
        if is_photograph and item.target.suffix == ".tif" and not report.get("reason"):
            errors.print("  This TIFF has floating-point values. For a picture, add --format jpg.")


def _is_stray(item: Item, error: Exception) -> bool:
    """Whether a file was refused for being no data at all, as notes and settings are."""
    code, suffix = getattr(error, "code", ""), Path(item.source or "").suffix.lower()
    is_text = suffix in (".txt", ".md", ".log", ".xml", ".json", ".ini", ".yaml", ".yml", ".html")
    return code == "unknown_format" or (is_text and code in ("unreadable_file", "invalid_input"))


def _brief(value: Any) -> str:
    if isinstance(value, list):
        return (
            "[...]"
            if len(value) > 6 or isinstance(value[0], list)
            else f"[{','.join(map(_brief, value))}]"
        )
    if isinstance(value, dict):
        return json.dumps(value, separators=(",", ":"))
    return f"{value:.4g}" if isinstance(value, float) else str(value)
