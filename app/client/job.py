"""The first released names of `recon.client.job`."""

from recon.client.job import Job, extension_of, whole_file

__all__ = ["Job", "extension_of", "whole_file"]
