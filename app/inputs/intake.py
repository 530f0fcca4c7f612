"""From a submission to a solver's arguments, with every check on the way. Nothing is stored."""

import contextlib
from collections.abc import Callable, Collection
from dataclasses import dataclass

from app.documents.problems import Problem
from app.inputs import reading
from app.inputs.axes import sampling_warnings, settle_axes
from app.inputs.companions import adopt, join_psfs
from app.inputs.roots import is_in_storage, open_in_storage
from app.inputs.sizing import Room, size_up
from app.inputs.submission import Submission
from solvers.declaration import Method, suggest
from worker.calling import argument_of, implied_params
from worker.catalog import CATALOG, TASKS
from worker.dataset import Dataset
from worker.job import Message, Split
from worker.settings import Settings

Follow = Callable[[str, str], tuple[str, Dataset]]
"""Given an input's name and its `job:` reference, returns the blob's key and its dataset."""


@dataclass(frozen=True)
class Intake:
    """A job that its solver has found nothing wrong with.

    Attributes:
        originals: The blob of each input that is an earlier job's array, unchanged.
        memory: The bytes that solving it is expected to need; if it is `split`, each step.
    """

    inputs: dict[str, Dataset]
    originals: dict[str, str]
    memory: int
    warnings: list[Message]
    split: Split | None


def take_in(
    method: Method,
    submission: Submission,
    settings: Settings,
    read: reading.Read,
    follow: Follow,
    room: Room,
) -> Intake:
    _check_names(method, submission.inputs, submission.read)
    # A mistyped parameter should not have to wait for a large file to be decoded.
    method.parse(submission.params)
    inputs, originals, notes, offered = {}, {}, [], dict[str, tuple[str, Dataset]]()
    restores = method.outputs["result"].kind == "image" and "operator" not in submission.inputs
    for name, source in submission.inputs.items():
        options = reading.parse_options(name, submission.read.get(name, {}))
        selection = options.selection(argument_of(name), settings, restores and name == "data")
        if is_in_storage(source):
            with contextlib.ExitStack() as opened:
                upload = open_in_storage(name, source, settings, opened)
                blob, dataset = None, reading.decode(name, upload, selection, read)
        elif isinstance(source, str):
            blob, dataset = follow(name, source)
        else:
            blob, dataset = None, reading.decode(name, source, selection, read)
        notes += selection.notes
        offered |= selection.companions
        stays_sparse = method.inputs[argument_of(name)].kind == "operator" and not options.alter
        usable = dataset if stays_sparse else reading.densify(name, dataset, selection)
        if method.name in TASKS and name == "data":
            options = _with_stated_grid(options, dataset, notes)
        inputs[name] = reading.apply_options(name, usable, options)
        if blob and inputs[name].array is dataset.array:
            originals[name] = blob
    notes += adopt(method, inputs, offered, submission.params)
    inputs, guesses = settle_axes(method, inputs, submission.params)
    if "psf-2" in inputs:
        join_psfs(inputs)
        originals = {name: blob for name, blob in originals.items() if argument_of(name) != "psf"}
    memory, split = size_up(method, inputs, submission.params, room)
    given = {name: value for name, value in submission.params.items() if value is not None}
    is_resampled = "psf_spacing" in given | implied_params(method, inputs, submission.params)
    notes += guesses + sampling_warnings(inputs, is_resampled)
    return Intake(inputs, originals, memory, notes, split)


def find_method(name: str, status: int = 404) -> Method:
    """The catalog's entry for a solver that a client named."""
    if name not in CATALOG:
        detail = f"There is no solver {name!r:.80}. {suggest(name, CATALOG)}"
        raise Problem("unknown_solver", detail, status)
    return CATALOG[name]


def find_task(name: str) -> Method:
    if name not in TASKS:
        raise Problem("unknown_task", f"There is no task {name!r:.80}. {suggest(name, TASKS)}", 404)
    return TASKS[name]


def _with_stated_grid(
    options: reading.ReadOptions, dataset: Dataset, notes: list[Message]
) -> reading.ReadOptions:
    """Fold a list of pixels into the images that its file describes, unless told otherwise."""
    if not (grid := dataset.meta.grid) or dataset.array.ndim != 2 or options.shape or options.axes:
        return options
    message = (
        f"The pixels of 'data' were folded into the {grid[0]} by {grid[1]} that the file gives."
    )
    notes.append(Message(code="pixels_folded", message=message))
    return options.model_copy(update={"shape": list(grid), "order": "F"})


def _check_names(method: Method, inputs: Collection[str], read: Collection[str]) -> None:
    for name in inputs:
        argument = argument_of(name)
        if argument not in method.inputs:
            is_parameter = name in method.parameters.model_fields
            advice = "Put it in 'params'." if is_parameter else suggest(name, method.inputs)
            raise Problem("unknown_input", f"{method.name} has no input {name!r:.80}. {advice}")
        if argument not in (name, "psf") and not method.inputs[argument].repeatable:
            detail = f"The part {argument!r} is given twice. Send each file as a job of its own."
            raise Problem("repeated_part", detail)
    for name in method.required_inputs or ([] if inputs else list(method.inputs)[:1]):
        if name not in inputs:
            detail = f"Input {name!r} is required. {method.inputs[name].description}"
            raise Problem("missing_input", detail)
    for name in read:
        if name not in inputs:
            detail = f"'read' names {name!r:.80}, which was not sent. {suggest(name, inputs)}"
            raise Problem("invalid_read_option", detail)
