"""Proposes PSFs: from a bead, from points, from edges, and by fitting a model.

The benchmark `wild.tasks` judges the numbers for round blurs, `blind.shaken` those for shake,
`blind.point_sources` those for points, and `microscopes.generated` those for beads and optics.
"""
