"""What noise is like, and how that is read from a single image."""
