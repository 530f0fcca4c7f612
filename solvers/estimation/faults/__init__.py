"""Finds the samples that no scene could have given."""
