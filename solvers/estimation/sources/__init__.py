"""Finds points on extended light, and fits their fluxes and their places between samples.

The benchmark `points.generated` judges the numbers here, and so does `points.photometry`.
"""
