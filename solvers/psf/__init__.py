"""Point spread functions: models of them, and how to measure and change their shape."""
