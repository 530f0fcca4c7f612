"""Reads files only to say what they hold."""

from pydantic import BaseModel, Field

from app.documents.problems import Problem
from app.inputs import reading
from app.inputs.submission import Submission
from worker.dataset import Metadata
from worker.settings import Settings

_MOST_LISTED = 200


class Contents(BaseModel):
    """A file's arrays, and what it says of the one that would be read, if that is plain."""

    arrays: dict[str, tuple[int, ...]] = Field(description="The shape of each, by its `key`.")
    shape: tuple[int, ...] | None = None
    dtype: str | None = None
    format: str | None = Field(None, description="The kind of file, such as `csv` or `tiff`.")
    axes: str | None = Field(None, description="As the file names them, with `?` for none.")
    voxel_size: dict[str, float] = {}
    unit: str | None = None
    grid: tuple[int, int] | None = Field(None, description="Of a list of pixels, by columns.")


def inspect_files(
    submission: Submission, settings: Settings, read: reading.Read
) -> dict[str, Contents]:
    found = {}
    for name, source in submission.inputs.items():
        if isinstance(source, str):
            raise Problem(
                "invalid_body", f"Send {name!r:.80} as a file (with curl: -F NAME=@FILE)."
            )
        selection = reading.parse_options(name, submission.read.get(name, {})).selection(
            name, settings
        )
        try:
            dataset = reading.decode(name, source, selection, read)
        except Problem:
            if selection.key is not None or len(selection.arrays) < 2:
                raise
            facts = {}
        else:
            meta = Metadata() if dataset.meta.is_for_print else dataset.meta
            facts = meta.model_dump(include={"voxel_size", "unit", "grid"})
            facts |= {
                "shape": dataset.array.shape,
                "dtype": dataset.array.dtype.name,
                "format": dataset.meta.source_format,
                "axes": dataset.meta.axes,
            }
        found[name] = Contents(arrays=dict(list(selection.arrays.items())[:_MOST_LISTED]), **facts)
    return found
