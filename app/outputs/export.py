"""From an array of a job to a file."""

from typing import BinaryIO

from app.documents.problems import Problem
from app.formats import WRITERS, FormatError, Selection
from app.formats.format import Remarks, Writer
from app.outputs.mosaic import mosaic
from worker.catalog import offered
from worker.dataset import Dataset
from worker.job import Job

_MOST_DENSIFIED_BYTES = 1 << 28


def find_writer(extension: str) -> Writer:
    if extension not in WRITERS:
        detail = f"There is no format {extension!r:.40}. Choose from: {', '.join(WRITERS)}."
        raise Problem("unknown_format", detail, 404)
    return WRITERS[extension]


def export_output(file: BinaryIO, job: Job, name: str, dataset: Dataset, extension: str) -> Remarks:
    """As `export`, with a record of the run. As a picture, a dictionary is a mosaic."""
    drawn = extension == "png" and offered()[job.solver].outputs[name].kind == "dictionary"
    chosen = job.outcome.report.chosen if job.outcome.report else {}
    record = {
        "solver": job.solver,
        "job": job.id,
        "array": name,
        "params": job.order.params,
        "chosen": chosen,
    }
    return export(
        file, name, (mosaic(dataset) if drawn else dataset).described(provenance=record), extension
    )


def export(file: BinaryIO, name: str, dataset: Dataset, extension: str) -> Remarks:
    writer = find_writer(extension)
    try:
        return writer.write(file, dataset if writer.holds_sparse else _densify(dataset))
    except FormatError as error:
        raise Problem(
            "unsuitable_format", f"{name!r} cannot be sent as {extension}. {error}"
        ) from None


def _densify(dataset: Dataset) -> Dataset:
    try:
        return Selection(_MOST_DENSIFIED_BYTES).densify(dataset)
    except FormatError:
        raise FormatError("It is sparse, and too large to make dense. Ask for npz.") from None
