"""What can go wrong for a client."""


class ReconError(Exception):
    """Anything that the client raises.

    Attributes:
        code: The service's stable name for the problem.
        detail: Its message.
        status: The HTTP status, if a request was answered with one.
    """

    def __init__(self, code: str, detail: str, status: int | None = None) -> None:
        super().__init__(code, detail, status)
        self.code, self.detail, self.status = code, detail, status

    def __str__(self) -> str:
        return self.detail


class Refused(ReconError):
    """The request is at fault: an input, a parameter or a size. Repeating it will not help."""


class NotFound(Refused):
    """There is no such solver, job or output."""


class Unauthorized(ReconError):
    """The API key is absent or wrong."""


class Unavailable(ReconError):
    """The service could not be reached, or stayed too busy."""


class JobFailed(ReconError):
    """The job was accepted, but ended without a result."""


class JobCanceled(JobFailed):
    """Somebody canceled it."""
