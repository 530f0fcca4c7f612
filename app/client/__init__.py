"""The client under its first released names. It lives in `recon.client`."""

from app.client import connection as connection
from app.client import errors as errors
from app.client import job as job
from recon.client import (
    Client,
    Job,
    JobCanceled,
    JobFailed,
    NotFound,
    ReconError,
    Refused,
    Unauthorized,
    Unavailable,
)
from recon.client.uploads import header_beside as header_beside

__all__ = [
    "Client",
    "Job",
    "JobCanceled",
    "JobFailed",
    "NotFound",
    "ReconError",
    "Refused",
    "Unauthorized",
    "Unavailable",
]
