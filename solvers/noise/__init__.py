"""What noise is like: its model, its likelihoods, and how it is read from a single image."""
