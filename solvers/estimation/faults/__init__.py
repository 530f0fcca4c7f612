"""Finds the samples that no scene could have given.

The benchmark `field.with_mm_mg` judges the numbers here, and so does `automatic.damage`.
"""
