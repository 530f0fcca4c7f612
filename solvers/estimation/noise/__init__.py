"""Reads the noise from the data.

The benchmark `wild.tasks` judges the numbers here, and `noise.cameras` those for colours and
compression.
"""
