"""Errors as RFC 9457 problem documents. Every error that leaves the API is one."""

from collections.abc import Mapping
from http import HTTPStatus

from pydantic import BaseModel, Field

MEDIA_TYPE = "application/problem+json"


class ProblemDocument(BaseModel):
    """Why a request was refused."""

    type: str = "about:blank"
    title: str
    status: int
    code: str = Field(description="A stable name for this kind of problem.")
    detail: str = Field(description="The field, the cause and the remedy.")


class Problem(Exception):
    """A refusal, with the status that it is sent under."""

    def __init__(
        self, code: str, detail: str, status: int = 422, headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(detail)
        self.code, self.detail, self.status, self.headers = code, detail, status, headers

    def document(self) -> ProblemDocument:
        title = HTTPStatus(self.status).phrase
        # A detail may quote a file's own text, which need not be valid Unicode.
        detail = self.detail.encode(errors="replace").decode()
        return ProblemDocument(title=title, status=self.status, code=self.code, detail=detail)


def busy() -> Problem:
    detail = "The service has no memory to spare for another request now. Try again shortly."
    return Problem("busy", detail, 503, {"Retry-After": "2"})


def amount(size: float) -> str:
    """Bytes, as a message gives them."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e10 else f"{size / 1e6:,.0f} MB"
