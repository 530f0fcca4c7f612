"""The first released names of `recon.client.connection`."""

from recon.client.connection import Connection

__all__ = ["Connection"]
