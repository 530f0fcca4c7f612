"""Reads the noise from the data."""
