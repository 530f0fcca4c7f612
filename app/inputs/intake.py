"""From a submission to a solver's arguments, with every check on the way. Nothing is stored."""

import contextlib
import hashlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from scipy import sparse

from app.documents.problems import Problem
from app.documents.provenance import settings_digest
from app.inputs import reading
from app.inputs.axes import sampling_warnings, settle_axes
from app.inputs.companions import adopt, join_psfs
from app.inputs.roots import is_in_storage, open_in_storage
from app.inputs.sizing import Room, size_up
from app.inputs.submission import Submission, Upload
from solvers.declaration import Method, suggest
from solvers.declaration.recipes import Recipe
from worker.calling import argument_of, implied_params, in_effect
from worker.catalog import CATALOG, TASKS
from worker.dataset import Dataset
from worker.job import Message, Split, StoredArray
from worker.lazy import slabs
from worker.recipes import with_recipe
from worker.settings import Settings

Follow = Callable[[str, str], tuple[StoredArray, Dataset]]
"""Given an input's name and its `job:` reference, returns the array's entry and its dataset."""


@dataclass(frozen=True)
class Intake:
    """A job that its solver has found nothing wrong with.

    Attributes:
        originals: The blob of each input that is an earlier job's array, unchanged.
        memory: The bytes that solving it is expected to need; if it is `split`, each step.
        digests: The SHA-256 of each input as it was sent.
        settings: The digest of all but the data.
    """

    inputs: dict[str, Dataset]
    originals: dict[str, str]
    memory: int
    warnings: list[Message]
    split: Split | None
    digests: dict[str, str]
    recipe: Recipe | None
    settings: str

    def signed(self, stored: Mapping[str, StoredArray]) -> dict[str, StoredArray]:
        """The entries of the inputs, each with its digest."""
        return {n: stored[n].model_copy(update={"sha256": self.digests[n]}) for n in self.inputs}


def take_in(
    method: Method,
    submission: Submission,
    settings: Settings,
    read: reading.Read,
    follow: Follow,
    room: Room,
) -> Intake:
    """The recipe of the `submission` must be a document by now."""
    _check_names(method, submission.inputs, submission.read)
    # A mistyped parameter should not have to wait for a large file to be decoded.
    method.parse(submission.params)
    recipe = _read_recipe(method, submission.recipe)
    params, digests = with_recipe(submission.params, recipe), dict[str, str]()
    inputs, originals, notes, offered = {}, {}, [], dict[str, tuple[str, Dataset]]()
    restores = method.outputs["result"].kind == "image" and "operator" not in submission.inputs
    for name, source in submission.inputs.items():
        options = reading.parse_options(name, submission.read.get(name, {}))
        selection = options.selection(argument_of(name), settings, restores and name == "data")
        if is_in_storage(source):
            with contextlib.ExitStack() as opened:
                upload = open_in_storage(name, source, settings, opened)
                digests[name] = upload.digests[0]
                blob, dataset = None, reading.decode(name, upload, selection, read)
        elif isinstance(source, str):
            stored, dataset = follow(name, source)
            blob, digests[name] = stored.key, stored.sha256 or _digest(dataset.array)
        else:
            # A reader may close its file, so that is hashed first.
            sent = source.digests[0] if isinstance(source, Upload) else None
            blob, dataset = None, reading.decode(name, source, selection, read)
            digests[name] = sent or _digest(source)
        notes += selection.notes
        offered |= selection.companions
        stays_sparse = method.inputs[argument_of(name)].kind == "operator" and not options.alter
        usable = dataset if stays_sparse else reading.densify(name, dataset, selection)
        if method.name in TASKS and name == "data":
            options = _with_stated_grid(options, dataset, notes)
        inputs[name] = reading.within_limit(
            name, reading.apply_options(name, usable, options), selection
        )
        if blob and inputs[name].array is dataset.array:
            originals[name] = blob
    shared = [digest for name, digest in digests.items() if name != "data"]
    document = cast(Mapping[str, Any] | None, submission.recipe)
    digest = settings_digest(method.name, submission.params, submission.read, document, shared)
    notes += adopt(method, inputs, offered, params)
    # What was found inside the file of the data came with it.
    digests = {name: digests.get(name, digests.get("data", "")) for name in inputs}
    inputs, guesses = settle_axes(method, inputs, params)
    if "psf-2" in inputs:
        digests["psf"] = ",".join(digests[name] for name in inputs if argument_of(name) == "psf")
        join_psfs(inputs)
        originals = {name: blob for name, blob in originals.items() if argument_of(name) != "psf"}
    memory, split = size_up(method, inputs, params, room)
    is_resampled = "psf_spacing" in in_effect(params) | implied_params(method, inputs, params)
    notes += guesses + sampling_warnings(inputs, is_resampled)
    notes += _other_voxel(method, inputs, recipe) if recipe and "spacing" not in params else []
    return Intake(inputs, originals, memory, notes, split, digests, recipe, digest)


def _read_recipe(method: Method, document: object) -> Recipe | None:
    if document is None:
        return None
    if "recipe" not in method.keywords:
        raise Problem("invalid_recipe", f"{method.name} takes no recipe.")
    return Recipe.read(document)


def _other_voxel(method: Method, inputs: Mapping[str, Dataset], recipe: Recipe) -> list[Message]:
    own, usual = implied_params(method, inputs, {}).get("spacing"), recipe.params.get("spacing")
    if not (own and usual) or (
        len(own) == len(usual) and np.allclose(own, usual, rtol=0.02, atol=0)
    ):
        return []
    message = (
        f"The voxel size of 'data' is {own}, but the recipe was made for {usual}. It was "
        "followed, though its PSF probably does not suit these data. Make a new recipe from them."
    )
    return [Message(code="recipe_mismatch", message=message)]


def _digest(array: Any) -> str:
    """An array that came in no file counts as its samples, in C order."""
    digest = hashlib.sha256()
    if sparse.issparse(array):
        array = sparse.csr_array(array)
        for part in (array.data, array.indices, array.indptr):
            digest.update(np.ascontiguousarray(part).data)
        return digest.hexdigest()
    for box in slabs(array, (1,) * array.ndim):
        digest.update(np.ascontiguousarray(array[box]).data)
    return digest.hexdigest()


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
