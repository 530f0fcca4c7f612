"""What made a result, as the files that hold it record that."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from typing import IO, TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    from worker.job import Job

SETTINGS = re.compile(rb"recon-settings-[0-9a-f]{24}")
"""Finds the digest of the settings among the bytes of a file."""


def provenance(job: "Job", array: str) -> dict[str, Any]:
    """With the same inputs and recipe, `method` repeats the result from `params` and `chosen`."""
    report = job.outcome.report
    return {
        "solver": job.solver,
        "method": (report and report.solver) or job.solver,
        "version": job.release,
        "job": job.id,
        "array": array,
        "settings": job.order.settings,
        "inputs": {
            name: {"name": stored.meta.source_name, "sha256": stored.sha256}
            for name, stored in job.order.inputs.items()
        },
        **({"recipe": {"sha256": own}} if (own := job.order.recipe_sha256) else {}),
        "params": job.order.params,
        "chosen": report.chosen if report else {},
    }


def settings_digest(
    solver: str,
    params: Mapping[str, Any],
    read: Mapping[str, Any],
    recipe: Mapping[str, Any] | None,
    digests: Sequence[str],
) -> str:
    """Stands for all that the files of a batch share. `digests` are those of its other inputs."""
    given = {name: value for name, value in params.items() if value is not None}
    fixed = recipe and [recipe.get(member) for member in ("solver", "params", "inputs")]
    # PSFs that were joined have their digests joined.
    files = sorted(",".join(digests).split(","))
    text = json.dumps([solver, given, read.get("data"), fixed, files], sort_keys=True)
    return f"recon-settings-{hashlib.sha256(text.encode()).hexdigest()[:24]}"


def recipe_bytes(recipe: object) -> bytes:
    """The form in which a recipe is stored, saved and hashed."""
    return json.dumps(recipe, sort_keys=True).encode()


def digest_of_recipe(recipe: object) -> str | None:
    return hashlib.sha256(recipe_bytes(recipe)).hexdigest() if recipe else None


def digest_of_file(file: IO[bytes]) -> str:
    file.seek(0)
    digest = hashlib.file_digest(cast(Any, file), "sha256").hexdigest()
    file.seek(0)
    return digest
