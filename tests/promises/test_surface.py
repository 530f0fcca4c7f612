"""No release's public names, routes, fields, parameters, flags or settings are ever broken."""

import json
from typing import Literal

import pytest
from pydantic import BaseModel, Field, create_model

from tests.promises.comparison import broken_promises
from tests.promises.schemas import describe_schema
from tests.promises.surface import describe_names, describe_object, describe_surface


def test_all_that_a_release_offered_is_still_offered(release):
    released = json.loads((release / "surface.json").read_text())
    broken = broken_promises(released, describe_surface(released["python"]))
    assert not broken, "\n".join(broken)


def test_a_name_that_cannot_be_imported_is_a_broken_promise():
    released = {"solvers:absent": {}, "solvers.absent:name": {}}
    assert len(broken_promises(released, describe_names(released))) == 2


@pytest.mark.parametrize(
    ("function", "is_kept"),
    [
        (lambda a, b=1, *, d=3, c=2: None, True),
        (lambda a=0, b=1, e=4, *, c=2, d=3, f=5: None, True),
        (lambda a, b=1, c=2, *, d=3: None, True),
        (lambda a, b=1, *, c=2: None, False),
        (lambda a, b=1, *, c=2, d=4: None, False),
        (lambda a, b=1, *, c=2, d: None, False),
        (lambda a, b=1, *, c=2, d=3, e: None, False),
        (lambda a, e=4, b=1, *, c=2, d=3: None, False),
        (lambda a, *, b=1, c=2, d=3: None, False),
        (lambda a, /, b=1, *, c=2, d=3: None, False),
    ],
)
def test_a_signature_may_only_grow(function, is_kept):
    released = describe_object(lambda a, b=1, *, c=2, d=3: None)
    assert (not broken_promises(released, describe_object(function))) == is_kept


class Released(BaseModel):
    size: float = Field(ge=1, le=9)
    edge: Literal["zero", "reflect"] = "zero"


@pytest.mark.parametrize(
    ("fields", "keeps_requests", "keeps_responses"),
    [
        ({"extra": (int, 0)}, True, True),
        ({"edge": (Literal["zero", "reflect", "wrap"], "zero")}, True, True),
        ({"size": (float | None, Field(None, ge=0))}, True, False),
        ({"extra": (int, ...)}, False, True),
        ({"edge": (Literal["zero"], "zero")}, False, False),
        ({"edge": (Literal["zero", "reflect"], "reflect")}, False, False),
        ({"size": (float, Field(ge=2, le=9))}, False, False),
        ({"size": (float, Field(ge=1, lt=9))}, False, False),
        ({"size": (str, ...)}, False, False),
    ],
)
def test_a_schema_may_only_grow(fields, keeps_requests, keeps_responses):
    models = (Released, create_model("Current", __base__=Released, **fields))
    schemas = [model.model_json_schema() for model in models]
    for is_response, is_kept in ((False, keeps_requests), (True, keeps_responses)):
        trees = (describe_schema(schema, schema, is_response=is_response) for schema in schemas)
        assert (not broken_promises(*trees)) == is_kept


@pytest.mark.parametrize(
    ("name", "default", "is_kept"),
    [("max_upload_bytes", 9, True), ("max_upload_bytes", 1, False), ("port", 9, False)],
)
def test_of_the_defaults_only_a_limit_on_size_may_grow(name, default, is_kept):
    trees = ({"members": {name: {"default": value}}} for value in (5, default))
    assert (not broken_promises(*trees)) == is_kept
