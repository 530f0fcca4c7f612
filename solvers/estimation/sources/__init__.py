"""Finds points on extended light, and fits their fluxes and their places between samples."""
