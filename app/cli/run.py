"""The tasks and `recon run`: submit, show progress, and save the result."""

import argparse
import collections
import contextlib
import os
import signal
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from app.cli.batch import Item, check_recipe_file, check_targets, is_stray, plan, plan_task
from app.cli.options import EXIT_CODES, common_parser, read_options, solver_parser, task_parser
from app.cli.recipes import Document, learn_recipe, read_recipe
from app.cli.resuming import digests_of, note_settings, settings_of
from app.cli.telling import Teller
from app.cli.terminal import complain, errors, printable
from app.documents.provenance import recipe_bytes, settings_digest
from recon.client import Client, JobFailed, NotFound, ReconError, Refused, Unavailable
from recon.client.job import UNDER_WAY, whole_file
from recon.client.uploads import is_reference

# Enough jobs of a batch are under way to keep workers busy while one is uploaded and one is saved.
_IN_FLIGHT = 16
_QUIET_SECONDS = 5
_FAULTS_OF_THE_COMMAND = ("unknown_parameter", "invalid_recipe", "invalid_labels")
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
        self._teller = Teller(options.json, is_batch)
        self._flying: collections.deque[tuple[Item, Any]] = collections.deque()
        self._at_once = 1 if options.local else _IN_FLIGHT
        self._endings: Iterable[Any] = ()
        self._recipe_file: str | None = options.save_recipe
        self._check(entry["outputs"])
        self._recipe = self._find_recipe(options.recipe) if options.recipe else None
        self._settings = self._digest() if is_batch else None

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
        if self._recipe_file:
            check_recipe_file(Path(self._recipe_file), [*self._items, *extras], files)

    def _find_recipe(self, source: str) -> Document | None:
        if source != "auto":
            return read_recipe(self._client, source)
        saved, is_begun = self._recipe_file, any(item.target.exists() for item in self._items)
        if saved and is_begun and Path(saved).exists() and not self._options.overwrite:
            errors.print(printable(f"The batch goes on with the recipe in {saved}."))
            self._recipe_file = None
            return read_recipe(self._client, saved)
        if len(self._items) < 2:
            return None
        with errors.status("Learning a recipe"):
            learnt = learn_recipe(self._items, self._start, self._at_once)
        if learnt is None:
            return None
        item, recipe = learnt
        errors.print(printable(f"All files get the recipe of {item.source}: {recipe['solver']}."))
        self._save_recipe(lambda: recipe)
        return recipe

    def _save_recipe(self, recipe: Callable[[], Document]) -> None:
        """Only the first is saved."""
        if self._recipe_file:
            with whole_file(Path(self._recipe_file)) as file:
                file.write(recipe_bytes(recipe()))
            self._recipe_file = None

    def _digest(self) -> str | None:
        """That of the settings, as the results will have it. None if an input is not at hand."""
        inputs = {name: own for name, own in self._shared.items() if name != "data_header"}
        if any(is_reference(source) for own in inputs.values() for source in own):
            return None
        params = dict(self._options.param)
        return settings_digest(self._solver, params, self._read, self._recipe, digests_of(inputs))

    def all(self) -> int:
        if self._is_batch and not self._options.local:
            self._endings = self._client.endings("now", timeout=_QUIET_SECONDS)
        try:
            for item in self._items:
                if self._is_batch and item.target.exists() and not self._options.overwrite:
                    earlier = self._settings and settings_of(item.target)
                    self._teller.skipped(item, earlier not in (None, self._settings))
                    continue
                self._attempt(item, self._submit)
                self._land(until=self._at_once - 1)
            self._land(until=0)
        except KeyboardInterrupt:
            for _, job in reversed(self._flying):
                with contextlib.suppress(Unavailable, NotFound):
                    job.cancel()
            errors.print("Canceled.")
            raise
        if self._is_batch:
            self._teller.sum_up(len(self._items), had_recipe=self._recipe is not None)
        return self._teller.exit_code

    def _attempt(self, item: Item, step: Callable[[Item], None]) -> None:
        """One bad file does not stop a batch."""
        try:
            step(item)
        except (Refused, JobFailed, FileNotFoundError) as error:
            if isinstance(error, Refused) and error.code in _FAULTS_OF_THE_COMMAND:
                raise
            if is_stray(item, getattr(error, "code", "")):
                self._teller.ignored(item)
            else:
                self._teller.failed(item, error)

    def _start(self, item: Item, recipe: Document | None, **more: Any) -> Any:
        data = {"data": item.source} if item.source else {}
        options = {"params": dict(self._options.param), "tile": self._options.tile, **more}
        return self._client.submit(
            self._solver, read=self._read, recipe=recipe, **options, **data, **self._shared
        )

    def _submit(self, item: Item) -> None:
        job = self._start(item, self._recipe, labels=dict(self._options.label))
        self._flying.append((item, job))
        if not self._options.local:
            # Later jobs refer to this one's copies, which have had their read options applied.
            for name in self._shared.keys() - {"data_header"}:
                stored = [n for n in job.record["inputs"] if n.partition("-")[0] == name]
                references = [job.reference(f"inputs/{n}") for n in stored]
                self._shared[name] = references
            self._read = {name: value for name, value in self._read.items() if name == "data"}

    def _land(self, until: int) -> None:
        """Save results in the order of the files, until only so many jobs are still under way."""
        while self._flying:
            under_way = {job.id: job for _, job in self._flying if job.status in UNDER_WAY}
            item, first = self._flying[0]
            if first.id in under_way and len(under_way) <= until:
                return
            # One job alone is followed by itself, which shows its progress. So is one of a service
            # from before the feed, which gives its jobs no version.
            may_pass = first.id in under_way and len(under_way) > 1 and "version" in first.record
            if not (may_pass and self._hear_of(under_way, item, first)):
                self._attempt(item, self._finish)
                self._flying.popleft()

    def _hear_of(self, under_way: Mapping[str, Any], item: Item, first: Any) -> bool:
        """Wait for news of these jobs. False if the first is gone, of which the feed is silent."""
        stage = _STAGES.get(first.progress["stage"], first.progress["stage"])
        deadline = time.monotonic() + _QUIET_SECONDS
        with errors.status(Text(f"{printable(item.target.name)}: {stage}")):
            for ended in self._endings:
                if ended.id in under_way:
                    under_way[ended.id].record = ended.record
                    return True
                if time.monotonic() > deadline:
                    break
        try:
            first.refresh()
        except NotFound:
            return False
        return True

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
        if self._settings:
            note_settings(item.target, self._settings)
        for output, path in self._options.save:
            job.save(path, output)
        self._save_recipe(job.recipe)
        self._teller.saved(item, {**job.record, "warnings": job.warnings})
