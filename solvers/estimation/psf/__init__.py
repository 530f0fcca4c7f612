"""Proposes PSFs: from a bead, from points, from edges, and by fitting a model."""
