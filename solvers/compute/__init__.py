"""How the arithmetic is done: compiled kernels, and passes over whole arrays."""
