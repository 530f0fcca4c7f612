"""Finds the blur from the data, for those who have no PSF."""
