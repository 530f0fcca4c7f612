"""`recon run`: submit, show progress, and save the result."""

import argparse
import collections
import contextlib
import json
import signal
from collections.abc import Collection
from pathlib import Path
from typing import Any

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from app.cli.batch import Item, check_targets, plan
from app.cli.options import EXIT_CODES, common_parser, solver_parser
from app.cli.terminal import complain, errors, printable
from recon.client import Client, JobFailed, ReconError, Refused, Unavailable

# Enough jobs of a batch are under way to keep workers busy while one is uploaded and one is saved.
_IN_FLIGHT = 4


def run(words: list[str]) -> int:
    """Return the exit code."""
    where, rest = common_parser().parse_known_args(words)
    wants_help = bool({"-h", "--help"} & set(rest))
    if not rest or rest[0].startswith("-"):
        _list_solvers()
        return 0 if wants_help else 2
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with contextlib.closing(
            _local() if where.local else Client(where.url, where.api_key)
        ) as client:
            # Help is at hand even when the service is not.
            entry = (_local() if wants_help else client).solver(rest[0])
            options = solver_parser(entry).parse_args(rest[1:], where)
            return _Run(client, entry, options).all()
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

    def __init__(self, client: Any, entry: dict[str, Any], options: argparse.Namespace) -> None:
        self._client, self._solver, self._options = client, entry["name"], options
        names = [name for name in (*entry["inputs"], "data_header") if name != "data"]
        self._shared = {name: getattr(options, name) for name in names if getattr(options, name)}
        self._read = dict(options.read)
        self._items, self._is_batch = plan(options, self._solver)
        self._flying: collections.deque[tuple[Item, Any]] = collections.deque()
        self._worst = 0
        self._check(entry["outputs"])

    def _check(self, outputs: Collection[str]) -> None:
        groups = (value if isinstance(value, list) else [value] for value in self._shared.values())
        files = [name for group in groups for name in group if not name.startswith("job:")]
        for name in files:
            Path(name).open("rb").close()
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
        return self._worst

    def _attempt(self, item: Item, step: Any) -> None:
        """One bad file does not stop a batch."""
        try:
            step(item)
        except (Refused, JobFailed, FileNotFoundError) as error:
            if isinstance(error, Refused) and error.code == "unknown_parameter":
                raise
            code = complain(
                error, item.source if self._is_batch else None, as_json=self._options.json
            )
            self._worst = 1 if self._is_batch else code

    def _submit(self, item: Item) -> None:
        data = {"data": item.source} if item.source else {}
        job = self._client.submit(
            self._solver, params=dict(self._options.param), read=self._read, **data, **self._shared
        )
        self._flying.append((item, job))
        if not self._options.local:
            # Later jobs refer to this one's copies, which have had their read options applied.
            for name in self._shared.keys() - {"data_header"}:
                stored = [n for n in job.record["inputs"] if n.partition("-")[0] == name]
                references = [job.reference(f"inputs/{n}") for n in stored]
                self._shared[name] = (
                    references if isinstance(self._shared[name], list) else references[0]
                )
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
                    task, completed=p["fraction"], description=f"{name}: {p['stage']}"
                )
            )
        job.save(item.target)
        for output, path in self._options.save:
            job.save(path, output)
        self._tell(item, job.record)

    def _tell(self, item: Item, record: dict[str, Any]) -> None:
        if self._options.json:
            print(
                json.dumps({**record, "source": item.source, "saved": str(item.target)}), flush=True
            )
            return
        if record["status"] == "skipped":
            print(printable(f"{item.target}: skipped, since it exists"))
            return
        report = record["report"]
        print(
            printable(
                f"{item.target}: {report['iterations']} iterations in {report['seconds']:.2g} s"
            )
        )
        if report["chosen"]:
            print(
                "  chosen: "
                + " ".join(f"{name}={_brief(value)}" for name, value in report["chosen"].items()),
                flush=True,
            )
        for warning in record["warnings"]:
            errors.print(printable(f"  warning: {warning['message']}"), style="yellow")


def _brief(value: Any) -> str:
    if isinstance(value, list):
        return (
            "[...]"
            if len(value) > 6 or isinstance(value[0], list)
            else f"[{','.join(map(_brief, value))}]"
        )
    return f"{value:.4g}" if isinstance(value, float) else str(value)
