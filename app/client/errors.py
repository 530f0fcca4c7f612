"""The first released names of `recon.client.errors`."""

from recon.client.errors import (
    JobCanceled,
    JobFailed,
    NotFound,
    ReconError,
    Refused,
    Unauthorized,
    Unavailable,
)

__all__ = [
    "JobCanceled",
    "JobFailed",
    "NotFound",
    "ReconError",
    "Refused",
    "Unauthorized",
    "Unavailable",
]
