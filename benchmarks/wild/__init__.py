"""The wild trial: real recordings of unlike kinds, seen through drawn instruments."""
